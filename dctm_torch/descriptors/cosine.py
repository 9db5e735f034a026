"""The cosine distance between upright feature vectors."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..runtime.constants import constant
from ..solver.consistency import opposite
from ..solver.cost import Cost

_TRANSPORT_CELLS = 24
TRANSPORT_TEMPERATURE = 0.03
TRANSPORT_STRENGTH = 0.7  # under 1, as some of the target has no counterpart
TRANSPORT_ROUNDS = 3


class Cosines:
    """Two batches of features (B, C, h, w). What several stages need of them is computed once.

    With `two_way`, `target` is `source` with its halves exchanged, so half of the products are not needed.
    """

    def __init__(self, source: Tensor, target: Tensor, two_way: bool = False) -> None:
        self.source = source
        self.target = target
        self.two_way = two_way
        self._vectors: dict[tuple[bool, int], Tensor] = {}
        self._tables: dict[tuple[int, int], Tensor] = {}

    def vectors(self, side: int, of_target: bool = False) -> Tensor:
        """Of unit length, as (B, C, side, side)."""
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
            if self.two_way and cells == side:
                sources, targets = ours.chunk(2)
                forward = sources.mT @ targets
                self._tables[cells, side] = torch.cat([forward, forward.mT])
            else:
                self._tables[cells, side] = ours.mT @ self.vectors(side, of_target=True).flatten(2)
        return self._tables[cells, side]

    @cached_property
    def crowding(self) -> Tensor:
        """A surcharge (B, 1, s, s) on the target's places that many source cells want.

        It is the target's potential in unbalanced optimal transport, after a few Sinkhorn rounds.
        """
        side = min(_TRANSPORT_CELLS, max(self.target.shape[-2:]))
        similarity = self.table(side, side).detach()
        affinity = (similarity - similarity.amax(2, keepdim=True)).div_(TRANSPORT_TEMPERATURE)
        affinity, scale = affinity.clamp_(min=-30).exp_(), torch.ones_like(affinity[:, :1])
        for _ in range(TRANSPORT_ROUNDS):
            demand = (affinity @ scale.mT).reciprocal().mT @ affinity
            scale = scale * (demand * scale + 1e-4) ** -TRANSPORT_STRENGTH
        surcharge = -TRANSPORT_TEMPERATURE * scale.log()
        return (surcharge - surcharge.mean(2, keepdim=True)).unflatten(2, (side, side))

    def forget_graphless(self) -> None:
        """What was computed under `no_grad` would keep a later stage's gradient from the features."""
        if self.source.requires_grad or self.target.requires_grad:
            self._vectors.clear()
            self._tables.clear()


class CosineCost(Cost):
    """A dot product is linear, so at a fractional position it is a bilinear read of a table of them.

    That table, the `volume`, grows with the square of the grid. Past the budget, the features are read.

    Args:
        cosines: the two images' features.
        cells: along a side of the source's lattice.
        budget: bytes for each pair.
        balanced: add `Cosines.crowding` to the cost.
    """

    def __init__(self, cosines: Cosines, cells: int, budget: int, balanced: bool = False) -> None:
        self.cosines = cosines
        self.budget = budget
        self.cells = cells
        self.balanced = balanced
        # A cell averages the source, and detail far finer than that in the target would not compare.
        self.side = min(max(cosines.target.shape[-2:]), 2 * cells)

    @cached_property
    def volume(self) -> Tensor | None:
        """(B, N, side^2), less any surcharge."""
        if 4 * (self.cells * self.side) ** 2 > self.budget:
            return None
        table = self.cosines.table(self.cells, self.side)
        if not self.balanced:
            return table
        return table - geometry.resize(self.cosines.crowding, self.side).flatten(2)

    @cached_property
    def source(self) -> Tensor:
        """(B, N, C). One more channel carries any surcharge through the dot product."""
        vectors = self.cosines.vectors(self.cells).flatten(2).mT
        return F.pad(vectors, (0, 1), value=-1.0) if self.balanced else vectors

    @cached_property
    def target(self) -> Tensor:
        vectors = self.cosines.vectors(self.side, of_target=True)
        if not self.balanced:
            return vectors
        return torch.cat([vectors, geometry.resize(self.cosines.crowding, self.side)], 1)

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

    def nearest(self) -> tuple[Tensor, Tensor]:
        """Nearest neighbours, weighted by how near they are to being mutual."""
        if self.volume is None:
            best, index, rival = self._nearest_in_chunks()
        else:
            best, index = self.volume.max(2)
            rival = self.volume.amax(1)  # each place's best cosine with any cell
        weight = best.clamp(min=0).square() * ((best - rival.gather(1, index)) / 0.05).exp()
        return geometry.centres(self.side, index.device).flatten(0, 1)[index], weight

    def table(self, centres: Tensor, places: Tensor, linear: Tensor) -> Tensor:
        """Without the surcharge, which is the solver's to add once it has the whole table."""
        return 1 - self.cosines.table(self.cells, len(places))

    def _nearest_in_chunks(self) -> tuple[Tensor, Tensor, Tensor]:
        """The maxima of the volume along both axes, from a few of its rows at a time."""
        bests, indices, rivals = [], [], []
        for cells in self.source.split(max(1, self.budget // (4 * self.side**2)), 1):
            rows = cells @ self.target.flatten(2)
            best, index = rows.max(2)
            bests.append(best)
            indices.append(index)
            rivals.append(rows.amax(1))
        return torch.cat(bests, 1), torch.cat(indices, 1), torch.stack(rivals).amax(0)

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
