"""What the solver hands over: a small field with its confidence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .. import geometry
from ..geometry import Size
from ..solver.breaks import BrokenField

_PIXELS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Solution:
    """One direction of a batch of pairs."""

    field: Tensor  # (B, n, n, 2, 3), in unit coordinates
    confidence: Tensor  # (B, 1, m, m), in [0, 1]
    owners: Tensor | None = None  # (B, 1, 4n, 4n): where breaks run between the cells. None: there are none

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
        if self.owners is None:
            return geometry.flow_from_field(self.field, source, target)
        broken, parts = BrokenField(self.field, self.owners), []
        for pixels in self._strips(source):
            points = geometry.to_unit(pixels, source)
            moved = points + broken.moves_at(points.expand(len(self), -1, -1, -1)).movedim(1, 3)
            parts.append((geometry.to_pixels(moved, target) - pixels).movedim(3, 1).contiguous())
        return torch.cat(parts, 2)

    def linear(self, source: Size, target: Size) -> Tensor:
        """(B, H, W, 2, 2): the linear part of each pixel's map, in pixels."""
        if self.owners is None:
            linear = geometry.linear_to_pixels(self.field[..., :2], source, target)
            return geometry.resize(linear.flatten(3).movedim(3, 1), source).movedim(1, 3).unflatten(3, (2, 2))
        broken = BrokenField(self.field, self.owners)
        strips = (
            geometry.to_unit(pixels, source).expand(len(self), -1, -1, -1) for pixels in self._strips(source)
        )
        return torch.cat([geometry.linear_to_pixels(broken.linear_at(s), source, target) for s in strips], 1)

    def transfer(self, points: Tensor) -> Tensor:
        """Where unit coordinates (B, N, 2) land. A batch of one broadcasts."""
        batch = max(len(self), len(points))
        # One field takes every batch's points at once.
        points = points.reshape(1, -1, 2) if len(self) == 1 else points.expand(batch, -1, -1)
        if self.owners is None:
            moved = geometry.transfer(self.field, points)
        else:
            moved = points + BrokenField(self.field, self.owners).moves_at(points[:, None])[:, :, 0].mT
        return moved.reshape(batch, moved.shape[:2].numel() // batch, 2)

    def field_on(self, cells: int) -> Tensor:
        """The field on another lattice."""
        if self.owners is None:
            return geometry.resize_field(self.field, cells)
        return BrokenField(self.field, self.owners).resized(cells)

    def grid(self, size: Size) -> Tensor:
        """(B, H, W, 2): where the pixels of a source of `size` land, in unit coordinates."""
        flow = self.flow(size, size)
        return geometry.to_unit(geometry.pixel_grid(size, flow.device) + flow.movedim(1, 3), size)

    def _strips(self, size: Size) -> Iterator[Tensor]:
        """An image's pixels (h, W, 2) a few rows at a time, so that temporaries stay small."""
        rows = max(1, _PIXELS_AT_ONCE // size[1])
        for top in range(0, size[0], rows):
            pixels = geometry.pixel_grid((min(rows, size[0] - top), size[1]), self.field.device)
            pixels[..., 1].add_(top)
            yield pixels
