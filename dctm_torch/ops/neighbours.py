"""The cells that the smoothness term ties each cell to."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ..geometry import Size
from .fields import at_cells, position_at


class Neighbours:
    """K neighbours of each cell of a grid. The first should be the cell itself.

    Args:
        size: the grid's (H, W).
        offsets: the x and y of each neighbour, in cells.
        device: where the fields are.

    Attributes:
        exists: (K, H, W) bool: whether the neighbour lies on the grid.
        distances: (K, 1, 1), in cells.
    """

    def __init__(
        self, size: Size, offsets: Sequence[tuple[int, int]], device: torch.device | None = None
    ) -> None:
        height, width = size
        steps = torch.tensor(offsets, device="cpu").to(device).T[..., None, None]
        x = steps[0] + torch.arange(width, device=device)
        y = steps[1] + torch.arange(height, device=device)[:, None]
        column, row = x.clamp(0, width - 1), y.clamp(0, height - 1)
        self.index = (row * width + column)[None]
        self.exists = (column == x) & (row == y)
        self.distances = steps.float().norm(dim=0)
        self._offsets = steps[0].float() * (2 / width), steps[1].float() * (2 / height)

        # A map's three vectors are fitted with lengths in cells, which keeps the 3x3 systems well scaled.
        self.basis = torch.cat([torch.ones_like(steps[:1]), steps]).flatten(1).float()  # (3, K)
        self.moments = (self.basis[:, None] * self.basis).flatten(0, 1)  # (9, K)
        cell = torch.tensor([1, 2 / width, 2 / height], dtype=torch.float32, device="cpu")
        self.per_cell = cell.to(device).view(3, 1, 1, 1)  # from a field's vectors to that scale

    @classmethod
    def square(cls, size: Size, radius: int, device: torch.device | None = None) -> Self:
        """Take all cells of a window.

        Args:
            size: the grid's (H, W).
            radius: cells each way.
            device: where the fields are.

        Returns:
            (2 radius + 1)^2 neighbours.
        """
        steps = sorted(range(-radius, radius + 1), key=abs)
        return cls(size, [(x, y) for y in steps for x in steps], device)

    @classmethod
    def rings(cls, size: Size, radii: Sequence[float], device: torch.device | None = None) -> Self:
        """Reach far with few cells.

        Args:
            size: the grid's (H, W).
            radii: of each ring of eight, in cells.
            device: where the fields are.

        Returns:
            The cell itself, and the rings.
        """
        offsets = [(0, 0)]
        for number, radius in enumerate(radii):
            angles = ((spoke + number / 2) * math.pi / 4 for spoke in range(8))
            offsets += [(round(radius * math.cos(a)), round(radius * math.sin(a))) for a in angles]
        return cls(size, offsets, device)

    def __call__(self, values: Tensor) -> Tensor:
        """Values (B, C, H, W) at each cell's neighbours, as (B, C, K, H, W)."""
        return at_cells(values, self.index)

    def residuals(self, field: Tensor) -> Tensor:
        """(B, 2, K, H, W): from where each cell's map takes a neighbour, to that neighbour's own position."""
        return self(field[:, 0]) - position_at(field[:, :, :, None], *self._offsets)

    def normal_matrix(self, weights: Tensor) -> Tensor:
        """The paper's U (B, 3, 3, H, W): the sum over neighbours of weight [1, x, y] [1, x, y]^T."""
        return (self.moments.to(weights.dtype) @ weights.flatten(2)).view(-1, 3, 3, *weights.shape[2:])
