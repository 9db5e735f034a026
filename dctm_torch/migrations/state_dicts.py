"""The matcher's `state_dict`, which users save inside their own networks'."""

from collections.abc import Callable, Mapping

from torch import Tensor


def add_confidence(
    state: dict[str, Tensor], prefix: str, shipped: Callable[[], Mapping[str, Tensor]]
) -> None:
    """Up to 0.2 it lacked the confidence's network, and so gets the `shipped` one."""
    head = f"{prefix}confidence_head."
    if f"{prefix}_noise" in state and not any(name.startswith(head) for name in state):
        state.update({head + name: values for name, values in shipped().items()})
