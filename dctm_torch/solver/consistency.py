"""A two-way batch holds all forward problems, and then all backward ones."""

from torch import Tensor


def opposite(values: Tensor) -> Tensor:
    """A two-way batch with its directions exchanged."""
    return values.roll(len(values) // 2, 0)
