"""The last level of the piecewise-affine solver, where parts may break away from the smooth field.

The paper's smoothness term is a square, which no evidence can outweigh. Here it is truncated: a cell
gains by landing where a neighbour's map or the smooth field would take it, and pays a fixed price for
landing anywhere else. So the discrete step has to weigh the whole target, and the continuous step
averages only cells that move together.

The constants were chosen together on the tuning pairs, and lengths are in cells. Two values stand for
a loose pair and a rigid one: each pair gets a value between them, by its `rigidity`.
"""

from typing import cast

import torch
from torch import Tensor

from .. import geometry
from ..config import Config
from ..runtime.compiling import repeated
from ..runtime.constants import constant
from . import consistency
from .algorithm import Observer
from .cost import Cost
from .discrete import plausible
from .neighbours import neighbours_of, planar

MOST_TARGET_CELLS = 48  # along a side: the table of costs has this many squared for each cell
_RINGS = 3

# The data term.
TEMPERATURE = 0.05  # a cost higher by this much makes a match e times less likely
EXACT_COST = 0.05  # under it the temperature falls, so that a cell stays on its exact copy
CROWDING = (0.73, 2.1)  # the power by which a place is marked down for the cells that want it
PEAK_WIDTH = 1.5  # of the window in which the best match is averaged with those around it

# The smoothness term. A bonus is how many times likelier a match is for landing where it is expected.
EXPLAINED = 1.2  # how near to the smooth field a nearest neighbour counts as explained by it
RIGID_SHARE = 0.5  # the share of them that is explained in a rigid pair
SMOOTH_BONUS, SMOOTH_WIDTH = (0.0094, 3.5), 0.21
VOTE_BONUS, VOTE_WIDTH = (34.0, 36.0), 1.3
VOTE_REACH = 1.8  # the distance at which a neighbour's vote has fallen by e
FIT_REACH = (0.75, 1.5)  # the same, for the continuous step
BREAK = (1.2, 1.1)  # the miss at which a neighbour stops pulling
STIFFNESS = 0.023  # see `Neighbours.fit`
GUIDE_WEIGHT = 2.7  # neighbours that look different count less

# How far each cell is believed: by its peak's share of the odds, its least cost and its round trip.
PEAK_POWER, COST_SCALE, ROUND_TRIP_POWER = 0.93, 0.68, 0.37
GIVE_UP = (0.006, 0.047)  # the trust under which a cell returns to the smooth field
LIKENESS_POWER = 2.0  # on one less the least cost, which also counts in that
GIVE_UP_OUTSIDE = 4.0  # how many times higher that is, where the smooth field leaves the target

# The refinement.
FINE_TEMPERATURE = 0.041
FINE_BONUS, FINE_WIDTH, FINE_REACH = (17.0, 83.0), 0.48, 0.77
FINE_OWN_WEIGHT = (1.1, 0.1)  # of a cell's own match, against all the votes that agree with it


class PiecewiseLevel:
    """One lattice, given its guide (B, G, n, n) and the smooth field of the coarser levels."""

    def __init__(self, cost: Cost, guide: Tensor, smooth: Tensor, config: Config) -> None:
        self.config, self.cells = config, guide.shape[-1]
        self.unit = 2 / self.cells
        self._values: dict[tuple[float, float], Tensor] = {}
        self.smooth = geometry.resize_field(smooth, self.cells)
        self.centres = geometry.centres(self.cells, guide.device)
        self.places = geometry.centres(min(self.cells, MOST_TARGET_CELLS), guide.device)
        self.anchor = geometry.positions(self.smooth).flatten(1, 2)
        self.neighbours = neighbours_of(self.cells, _RINGS, guide.device)
        self.affinity = (-GUIDE_WEIGHT * self.neighbours.unlikeness(guide)).exp() * self.neighbours.exists
        self.costs = cost.table(self.centres, self.places, smooth[..., :2].mean((1, 2)))  # (B, N, M)

        least, nearest = self.costs.min(2, keepdim=True)
        self.inexactness = (least.detach() / EXACT_COST).clamp(0.02, 1.0)
        likelihood = _likelihood(self.costs, TEMPERATURE * self.inexactness)
        best_share = likelihood.sum(2, keepdim=True).reciprocal()
        demand = best_share.mT @ likelihood + 0.3
        likeness = (1 - least).clamp(min=0.01)
        distinct = best_share / demand.mT.gather(1, nearest) * likeness**2
        self.rigidity = self._rigidity(nearest[..., 0], distinct[..., 0])
        self.vacancy = demand ** -self._for_pair(CROWDING)
        self.likelihood = likelihood * self.vacancy
        leaves = ~geometry.inside(self.anchor)[:, None]
        give_up = self._for_pair(GIVE_UP) * (1 + (GIVE_UP_OUTSIDE - 1) * leaves.to(least.dtype))
        self.least_trust = give_up / likeness.mT**LIKENESS_POWER  # (B, 1, N)
        self.fitness = ((least.amin(1, keepdim=True) - least) / COST_SCALE).exp().mT  # (B, 1, N)

    def solve(
        self, iterations: int, start: tuple[Tensor, Tensor] | None = None, observe: Observer | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field and each cell's trust (B, 1, N). `start` is the same from another lattice."""
        field, trust = self.smooth, None
        if start is not None:
            field = geometry.nearest_cells(start[0], self.cells)
            trust = geometry.nearest_cells(start[1].view(start[0].shape[:3]), self.cells).flatten(1)[:, None]
        for iteration in range(iterations):
            labels, trust = self.search(field, trust)
            field = self.regularise(labels, trust)
            if observe is not None:
                observe(self, iteration, "discrete", labels)
                observe(self, iteration, "continuous", field)
        return field, cast(Tensor, trust)

    def search(self, field: Tensor, trust: Tensor | None) -> tuple[Tensor, Tensor]:
        """The discrete step: each cell's best map, and its trust (B, 1, N). Without trust, no cell votes."""
        bumps = self._bumps(self.anchor[:, :, None], SMOOTH_WIDTH)
        bonus = self._for_pair(SMOOTH_BONUS).expand_as(bumps[..., 0, 0])
        if trust is not None:
            weights = self._weights(VOTE_REACH)
            votes = weights * self.neighbours(trust)[:, 0]
            votes = votes / (votes + 0.04 * weights).sum(1, keepdim=True)
            bonus = torch.cat([bonus, votes.mT * self._for_pair(VOTE_BONUS)], 2)
            wanted = self.neighbours.predictions(field).permute(0, 3, 2, 1).contiguous()
            bumps = torch.cat([bumps, self._bumps(wanted, VOTE_WIDTH)], 2)
        positions, share = self._best(self.likelihood, bumps, bonus)

        labels = geometry.through(self.smooth[..., :2], self.centres, positions.view_as(self.smooth[..., 2]))
        trust = share[:, None] ** PEAK_POWER * self.fitness
        if self.config.bidirectional:
            miss = consistency.round_trip_error(labels).flatten(2) / (2 * self.config.round_trip_tolerance)
            trust = trust * (1 + miss.square()) ** -ROUND_TRIP_POWER
        return labels, trust + 1e-6

    def regularise(self, labels: Tensor, trust: Tensor) -> Tensor:
        """The continuous step. A cell that found nothing to trust first returns to the smooth field."""
        if not self.config.continuous:
            return labels
        fitted = self.neighbours.fit(
            self.smooth.lerp(labels, self._kept(trust).view(-1, self.cells, self.cells, 1, 1)),
            self._weights(self._for_pair(FIT_REACH)) * self.neighbours(trust)[:, 0],
            self._for_pair(BREAK) + 0.3 * self.neighbours.distance,
            STIFFNESS,
        )
        sound = plausible(geometry.compose(geometry.invert(self.smooth), fitted), self.config)
        linear = fitted[..., :2].where((sound & self.config.affine)[..., None, None], self.smooth[..., :2])
        return geometry.through(linear, self.centres, geometry.positions(fitted))

    def refine(self, field: Tensor, trust: Tensor) -> Tensor:
        """The field on a lattice twice as fine. Each quarter of a cell chooses among the maps around it."""
        cells = 2 * self.cells
        points = geometry.centres(cells, field.device).flatten(0, 1)
        # The places are the channels, and lie last in memory before and after.
        costs = geometry.resize(self.costs.unflatten(1, (self.cells, -1)).movedim(3, 1), cells).flatten(2).mT
        maps = self._refine_at(field, trust, points, *_quarters(self.cells, field.device), costs)
        return maps.unflatten(1, (cells, cells))

    def _refine_at(
        self,
        field: Tensor,
        trust: Tensor,
        points: Tensor,
        parents: Tensor,
        voters: Tensor,
        distance: Tensor,
        costs: Tensor,
    ) -> Tensor:
        """Maps (B, P, 2, 3) for points (P, 2), given their `_quarters` and their costs (B, P, M)."""
        maps = field.flatten(1, 2)[:, voters]
        wanted = geometry.apply(maps, points[:, None])
        votes = (distance / (-2 * (FINE_REACH * self.unit) ** 2)).exp() * trust[:, 0, voters]
        votes = votes * self.affinity[:, :9, parents].mT
        votes = votes / votes.sum(2, keepdim=True)
        likelihood = _likelihood(costs.contiguous(), FINE_TEMPERATURE) * self.vacancy
        found, _ = self._best(likelihood, self._bumps(wanted, FINE_WIDTH), votes * self._for_pair(FINE_BONUS))
        found = wanted[:, :, 0].lerp(found, self._kept(trust)[:, 0, parents, None])

        misses = wanted - found[:, :, None]
        votes = votes * (1 + misses.square().sum(3) / (self._for_pair(BREAK) * self.unit) ** 2) ** -2
        total = votes.sum(2, keepdim=True)
        own = self._for_pair(FINE_OWN_WEIGHT) * self.inexactness[:, parents]
        found = found + (votes[..., None] * misses).sum(2) / (total + own)
        linear = ((votes / total)[..., None, None] * maps[..., :2]).sum(2)
        return geometry.through(linear, points, found)

    @property
    def segment_labels(self) -> Tensor:
        """(B, n, n). On this level each cell is a segment of its own."""
        return self.neighbours.index[0].view(self.cells, -1).expand(len(self.smooth), -1, -1)

    def own_cost(self, field: Tensor) -> Tensor:
        """Each cell's truncated cost (B, N) under its own map."""
        positions, most = geometry.positions(field).flatten(1, 2), self.config.truncation
        rows = self.costs.reshape(-1, 1, *self.places.shape[:2])
        costs = geometry.sample(rows, positions.reshape(-1, 1, 1, 2)).view(len(field), -1)
        return costs.clamp(max=most).where(geometry.inside(positions), most)

    def energy(self, field: Tensor) -> Tensor:
        """(B,), averaged over the cells: the cost, and the price of disagreeing with the neighbours."""
        gaps = self.neighbours.predictions(field) - planar(geometry.positions(field))[:, :, None]
        agrees = (gaps.square().sum(1) / (-2 * (VOTE_WIDTH * self.unit) ** 2)).exp()
        weights, bonus = self._weights(VOTE_REACH), self._for_pair(VOTE_BONUS)[:, 0]
        roughness = ((1 + bonus) / (1 + bonus * (weights * agrees).sum(1) / weights.sum(1))).log()
        return self.config.data_weight * (self.own_cost(field) + TEMPERATURE * roughness).mean(1)

    def _rigidity(self, nearest: Tensor, weights: Tensor) -> Tensor:
        """(B, 1, 1) in [0, 1]: how well the smooth field explains the nearest neighbours (B, N)."""
        gaps = (self.places.flatten(0, 1)[nearest] - self.anchor).square().sum(2)
        explained = (weights / (1 + gaps / (EXPLAINED * self.unit) ** 2) ** 2).sum(1) / weights.sum(1)
        if self.config.bidirectional:
            explained = (explained + consistency.opposite(explained)) / 2
        return (explained.detach() / RIGID_SHARE).clamp(max=1).view(-1, 1, 1)

    def _for_pair(self, ends: tuple[float, float]) -> Tensor:
        loose, rigid = ends
        if ends not in self._values:
            self._values[ends] = loose * (rigid / loose) ** self.rigidity
        return self._values[ends]

    def _weights(self, reach: Tensor | float) -> Tensor:
        return self.affinity * (-self.neighbours.distance / reach).exp()

    def _kept(self, trust: Tensor) -> Tensor:
        """(B, 1, N): near 1 where a cell keeps its own match, and near 0 where it gives up."""
        return (4 * (trust / self.least_trust).log()).sigmoid()

    def _bumps(self, points: Tensor, width: float) -> Tensor:
        """Gaussians around points (..., 2), as their factors (..., 2, m) along x and y of the target."""
        width = width * 2 / len(self.places)
        return _gaussians(points, self.places[0, :, 0], width)

    def _best(self, likelihood: Tensor, bumps: Tensor, bonus: Tensor) -> tuple[Tensor, Tensor]:
        """The centre (B, P, 2) of the highest peak in the odds, and its share (B, P) of them all.

        The odds are the likelihood (B, P, M), raised by `bonus` (B, P, K) at `bumps` (B, P, K, 2, m).
        """
        return _highest_peak(likelihood, bumps, bonus, self.places, PEAK_WIDTH * 2 / len(self.places))


@repeated
def _highest_peak(
    likelihood: Tensor, bumps: Tensor, bonus: Tensor, places: Tensor, width: float
) -> tuple[Tensor, Tensor]:
    # A bump is a product of one along x and one along y, so their sum is one matrix product.
    prior = (bumps[..., 1, :] * bonus[..., None]).mT @ bumps[..., 0, :]
    odds, axis = prior.add_(1).mul_(likelihood.view_as(prior)), places[0, :, 0]
    across, down = _gaussians(places.flatten(0, 1)[odds.flatten(2).max(2).indices], axis, width).unbind(2)
    rows = (odds @ across[..., None])[..., 0] * down
    columns = (down[:, :, None] @ odds)[:, :, 0] * across
    mass = rows.sum(2)
    return (torch.stack([columns, rows], 2) * axis).sum(3) / mass[..., None], mass / odds.sum((2, 3))


def _gaussians(points: Tensor, axis: Tensor, width: float) -> Tensor:
    gaps = points[..., None] - axis
    return (gaps * gaps).mul_(-0.5 / width**2).clamp_(min=-20).exp_()


@constant
def _quarters(cells: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For each quarter of a cell: its cell, the nine around that, and its squared distances to those."""
    points = geometry.centres(2 * cells, device).flatten(0, 1)
    x, y = (geometry.pixel_grid((2 * cells, 2 * cells), device).flatten(0, 1).long() // 2).unbind(1)
    voters = neighbours_of(cells, _RINGS, device).index[:9, y * cells + x].T
    distance = (geometry.centres(cells, device).flatten(0, 1)[voters] - points[:, None]).square().sum(2)
    return y * cells + x, voters, distance


def _likelihood(costs: Tensor, temperature: Tensor | float) -> Tensor:
    """Of each place (B, P, M), against the cell's best."""
    return (costs.amin(2, keepdim=True) - costs).div_(temperature).clamp_(min=-30).exp_()
