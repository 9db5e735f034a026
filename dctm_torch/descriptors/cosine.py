"""The cosine distance between upright feature vectors."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..solver.cost import Cost

_TRANSPORT_CELLS = 24
TRANSPORT_TEMPERATURE = 0.03
TRANSPORT_STRENGTH = 0.7  # under 1, as some of the target has no counterpart
TRANSPORT_ROUNDS = 3


class CosineCost(Cost):
    """A dot product is linear, so at a fractional position it is a bilinear read of the correlation volume.

    The volume grows with the square of the grid. Past the budget, the features are read instead.
    """

    def __init__(
        self, source: Tensor, target: Tensor, cells: int, budget: int, balanced: bool = False
    ) -> None:
        self.budget, self.cells, self.balanced, self.maps = budget, cells, balanced, (source, target)
        # A cell averages the source, and detail far finer than that in the target would not compare.
        self.side = min(max(target.shape[-2:]), 2 * cells)
        self._is_prepared = False

    def _prepare(self) -> None:
        """On first use, since `table` needs none of it."""
        if self._is_prepared:
            return
        self._is_prepared, (source, target) = True, self.maps
        self.source = _unit_vectors(source, self.cells).flatten(2).mT  # (B, N, C)
        self.target = _unit_vectors(target, self.side)
        if self.balanced:  # one more channel carries the surcharge through the dot product
            self.source = F.pad(self.source, (0, 1), value=-1.0)
            self.target = torch.cat([self.target, geometry.resize(crowding(source, target), self.side)], 1)
        fits = 4 * (self.cells * self.side) ** 2 <= self.budget
        self.volume = self.source @ self.target.flatten(2) if fits else None

    def __call__(self, maps: Tensor, cells: Tensor, positions: Tensor) -> Tensor:
        self._prepare()
        if self.volume is None:
            return 1 - self._read_features(cells, positions)
        # The cells' correlation maps, stacked into one tall picture.
        count, limit = self.volume.shape[1], 1 - 1 / self.side
        grid = positions.mT.clamp(-limit, limit)
        grid[..., 1, :].div_(count).add_(((2 * cells + 1).to(grid.dtype) / count - 1)[:, None])
        tall = self.volume.view(len(maps), 1, -1, self.side)
        return 1 - geometry.sample(tall, grid.flatten(1, 2).mT).view(positions.shape[:4])

    def nearest(self) -> tuple[Tensor, Tensor]:
        """Nearest neighbours, weighted by how near they are to being mutual."""
        self._prepare()
        if self.volume is None:
            rows = max(1, self.budget // (4 * self.side**2))
            volumes = (part @ self.target.flatten(2) for part in self.source.split(rows, 1))
            parts = [(*volume.max(2), volume.amax(1)) for volume in volumes]
            best, index = (torch.cat([part[k] for part in parts], 1) for k in (0, 1))
            rival = torch.stack([part[2] for part in parts]).amax(0)
        else:
            (best, index), rival = self.volume.max(2), self.volume.amax(1)
        weight = best.clamp(min=0).square() * ((best - rival.gather(1, index)) / 0.05).exp()
        return geometry.centres(self.side, index.device).flatten(0, 1)[index], weight

    def table(self, centres: Tensor, places: Tensor, linear: Tensor) -> Tensor:
        """Without the surcharge, which is the solver's to add once it has the whole table."""
        ours, theirs = map(_unit_vectors, self.maps, (self.cells, len(places)))
        return 1 - ours.flatten(2).mT @ theirs.flatten(2)

    def _read_features(self, cells: Tensor, positions: Tensor) -> Tensor:
        per_segment = 8 * self.target.shape[1] * positions.shape[2] * positions.shape[3]
        rows = max(1, self.budget // per_segment)
        parts = []
        for some_cells, points in zip(cells.split(rows), positions.split(rows, 1), strict=True):
            theirs = geometry.sample(self.target, points.flatten(1, 2)).unflatten(2, points.shape[1:3])
            parts.append((theirs * self.source[:, some_cells].movedim(3, 1)[:, :, :, None]).sum(1))
        return torch.cat(parts, 1)


def _unit_vectors(features: Tensor, side: int) -> Tensor:
    return F.normalize(geometry.resize(features, side), dim=1)


@torch.no_grad()
def crowding(source: Tensor, target: Tensor) -> Tensor:
    """A surcharge (B, 1, s, s) on the target's places that many source cells want.

    It is the target's potential in unbalanced optimal transport, after a few Sinkhorn rounds.
    """
    side = min(_TRANSPORT_CELLS, max(target.shape[-2:]))
    ours, theirs = (_unit_vectors(x, side).flatten(2) for x in (source, target))
    similarity = ours.mT @ theirs
    affinity = (
        ((similarity - similarity.amax(2, keepdim=True)) / TRANSPORT_TEMPERATURE).clamp_(min=-30).exp_()
    )
    scale = torch.ones_like(affinity[:, :1])
    for _ in range(TRANSPORT_ROUNDS):
        demand = (affinity @ scale.mT).reciprocal().mT @ affinity
        scale = scale * (demand * scale + 1e-4) ** -TRANSPORT_STRENGTH
    surcharge = -TRANSPORT_TEMPERATURE * scale.log()
    return (surcharge - surcharge.mean(2, keepdim=True)).unflatten(2, (side, side))
