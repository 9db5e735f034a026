"""What the solver hands over: a small field with its confidence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .. import geometry
from ..geometry import Size


@dataclass(frozen=True, eq=False)
class Solution:
    """One direction of a batch of pairs."""

    field: Tensor  # (B, n, n, 2, 3), in unit coordinates
    confidence: Tensor  # (B, 1, m, m), in [0, 1]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = [part.tensors() for part in parts]
        return cls(**{name: torch.cat([column[name] for column in columns]) for name in columns[0]})

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**{name: change(value) for name, value in self.tensors().items()})

    def __len__(self) -> int:
        return len(self.field)

    def __getitem__(self, part: slice) -> Self:
        return self.map(lambda values: values[part])

    def split(self, size: int) -> list[Self]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    def flow(self, source: Size, target: Size) -> Tensor:
        """(B, 2, H, W) in pixels, between images of these sizes."""
        return geometry.flow_from_field(self.field, source, target)

    def linear(self, source: Size, target: Size) -> Tensor:
        """(B, H, W, 2, 2): the linear part of each pixel's map, in pixels."""
        linear = geometry.linear_to_pixels(self.field[..., :2], source, target)
        return geometry.resize(linear.flatten(3).movedim(3, 1), source).movedim(1, 3).unflatten(3, (2, 2))

    def transfer(self, points: Tensor) -> Tensor:
        """Where unit coordinates (B, N, 2) land. A batch of one broadcasts."""
        batch = max(len(self), len(points))
        return geometry.transfer(self.field.expand(batch, -1, -1, -1, -1), points.expand(batch, -1, -1))

    def grid(self, size: Size) -> Tensor:
        """(B, H, W, 2): where the pixels of a source of `size` land, in unit coordinates."""
        flow = self.flow(size, size)
        return geometry.to_unit(geometry.pixel_grid(size, flow.device) + flow.movedim(1, 3), size)
