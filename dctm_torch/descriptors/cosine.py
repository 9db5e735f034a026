"""The cosine distance between upright feature vectors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..runtime.constants import constant
from ..solver.consistency import opposite
from ..solver.cost import Cost


class Cosines:
    """The cosines between two batches of features (B, C, h, w), computed once for all stages.

    With `two_way`, `target` is `source` with its halves exchanged.
    """

    def __init__(self, source: Tensor, target: Tensor, two_way: bool = False) -> None:
        self.source = source
        self.target = target
        self.two_way = two_way
        self._vectors: dict[tuple[bool, int], Tensor] = {}
        self._tables: dict[tuple[int, int], Tensor] = {}

    def vectors(self, side: int, of_target: bool = False) -> Tensor:
        """The source's or the target's features at unit length, as (B, C, side, side)."""
        if (key := (of_target, side)) not in self._vectors:
            if of_target and self.two_way:
                self._vectors[key] = opposite(self.vectors(side))
            else:
                features = self.target if of_target else self.source
                self._vectors[key] = F.normalize(geometry.resize(features, side), dim=1)
        return self._vectors[key]

    def table(self, cells: int, side: int) -> Tensor:
        """(B, cells^2, side^2): every source cell's cosine with every target cell."""
        if (cells, side) not in self._tables:
            ours = self.vectors(cells).flatten(2)
            self._tables[cells, side] = ours.mT @ self.vectors(side, of_target=True).flatten(2)
        return self._tables[cells, side]


class CosineCost(Cost):
    """One less the cosine. As that is linear, a fractional position is a bilinear read of a table.

    That table, the `volume`, grows with the square of the grid. Past the budget, the features are read.

    Args:
        cosines: the two images' features.
        cells: along a side of the source's grid.
        budget: bytes for each pair.
    """

    def __init__(self, cosines: Cosines, cells: int, budget: int) -> None:
        self.cosines = cosines
        self.budget = budget
        self.cells = cells
        self.side = min(max(cosines.target.shape[-2:]), cells)

    @property
    def volume(self) -> Tensor | None:
        """The table (B, N, side^2) of all cosines, or None if it exceeds the budget."""
        fits = 4 * (self.cells * self.side) ** 2 <= self.budget
        return self.cosines.table(self.cells, self.side) if fits else None

    @property
    def source(self) -> Tensor:
        """The source's features (B, N, C) at the cells."""
        return self.cosines.vectors(self.cells).flatten(2).mT

    @property
    def target(self) -> Tensor:
        return self.cosines.vectors(self.side, of_target=True)

    def __call__(self, maps: Tensor, cells: Tensor, positions: Tensor) -> Tensor:
        if self.volume is None:
            return 1 - self._read_features(cells, positions)
        # The cells' correlation maps, stacked into one tall picture.
        count = self.volume.shape[1]
        limit = 1 - 1 / self.side
        shrink, shifts = _rows_of_tall(count, positions.device)
        grid = shifts[cells][:, None].addcmul(positions.clamp(-limit, limit), shrink)
        tall = self.volume.reshape(len(maps), 1, -1, self.side)
        return 1 - geometry.sample(tall, grid.flatten(1, 2), "zeros").view(positions.shape[:4])

    def table(self, centres: Tensor, places: Tensor, linear: Tensor) -> Tensor:
        return 1 - self.cosines.table(self.cells, len(places))

    def _read_features(self, cells: Tensor, positions: Tensor) -> Tensor:
        per_segment = 8 * self.target.shape[1] * positions.shape[2] * positions.shape[3]
        rows = max(1, self.budget // per_segment)
        parts = []
        for some_cells, points in zip(cells.split(rows), positions.split(rows, 1), strict=True):
            theirs = geometry.sample(self.target, points.flatten(1, 2)).unflatten(2, points.shape[1:3])
            parts.append((theirs * self.source[:, some_cells].movedim(3, 1)[:, :, :, None]).sum(1))
        return torch.cat(parts, 1)


@constant
def _rows_of_tall(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The scale (2,) and shifts (count, 2) from a point to its place in each of `count` stacked pictures."""
    middles = (2 * torch.arange(count, dtype=torch.float32, device=device) + 1) / count - 1
    return F.pad(torch.full_like(middles[:1], 1 / count), (1, 0), value=1.0), F.pad(middles[:, None], (1, 0))
