"""The last level of the piecewise-affine solver, where parts may break away from the smooth field.

The paper's smoothness term is a square, which no evidence can outweigh. Here it is truncated: a cell
gains by landing where a neighbour's map or the smooth field would take it, and pays a fixed price for
landing anywhere else. So the discrete step has to weigh the whole target, and the continuous step
averages only cells that move together.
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
from .linalg import ramp
from .neighbours import neighbours_of, planar
from .pins import PIECEWISE_REACH, Pins
from .tuning import GENERAL, Ends, Tuning, Value

MOST_TARGET_CELLS = 48  # along a side: the table of costs has this many squared for each cell
_RINGS = 3
EXACT_COST = 0.05  # under it the temperature falls, so that a cell stays on its exact copy
STIFFNESS = 0.023  # see `Neighbours.fit`
GIVE_UP_OUTSIDE = 4.0  # how many times sooner a cell gives up where the smooth field leaves the target


class PiecewiseLevel:
    """One lattice, given its guide (B, G, n, n) and the smooth field of the coarser levels."""

    def __init__(
        self,
        cost: Cost,
        guide: Tensor,
        smooth: Tensor,
        config: Config,
        tuning: Tuning = GENERAL,
        pins: Pins | None = None,
    ) -> None:
        self.config, self.cells = config, guide.shape[-1]
        self.tuning = tuning.for_lattice(self.cells)
        self.unit = 2 / self.cells
        self._values: dict[Ends, Tensor] = {}
        self.pins = pins
        self.smooth = self._pulled(geometry.resize_field(smooth, self.cells))
        self.centres = geometry.centres(self.cells, guide.device)
        self.places = geometry.centres(min(self.cells, MOST_TARGET_CELLS), guide.device)
        self.anchor = geometry.positions(self.smooth).flatten(1, 2)
        self.neighbours = neighbours_of(self.cells, _RINGS, guide.device)
        self.affinity = (
            -self.tuning.guide_weight * self.neighbours.unlikeness(guide)
        ).exp() * self.neighbours.exists
        self.costs = cost.table(self.centres, self.places, smooth[..., :2].mean((1, 2)))  # (B, N, M)
        if pins is not None:
            self.costs = self.costs + pins.surcharge(geometry.positions(self.smooth), self.places)

        least, nearest = self.costs.min(2, keepdim=True)
        self.inexactness = (least.detach() / EXACT_COST).clamp(0.02, 1.0)
        likelihood = _likelihood(self.costs, self.tuning.temperature * self.inexactness)
        best_share = likelihood.sum(2, keepdim=True).reciprocal()
        demand = best_share.mT @ likelihood + 0.3
        likeness = (1 - least).clamp(min=0.01)
        distinct = best_share / demand.mT.gather(1, nearest) * likeness**2
        self.rigidity = self._rigidity(nearest[..., 0], distinct[..., 0])
        self.vacancy = demand ** -self._for_pair(self.tuning.crowding)
        self.likelihood = likelihood * self.vacancy
        leaves = ~geometry.inside(self.anchor)[:, None]
        give_up = self._for_pair(self.tuning.give_up) * (1 + (GIVE_UP_OUTSIDE - 1) * leaves.to(least.dtype))
        self.least_reliability = give_up / likeness.mT**self.tuning.likeness_power  # (B, 1, N)
        self.fitness = ((least.amin(1, keepdim=True) - least) / self.tuning.cost_scale).exp().mT  # (B, 1, N)

    def solve(
        self, iterations: int, start: tuple[Tensor, Tensor] | None = None, observe: Observer | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field and each cell's reliability (B, 1, N). `start` is the same from another lattice."""
        field, reliability = self.smooth, None
        if start is not None:
            field = geometry.nearest_cells(start[0], self.cells)
            reliability = geometry.nearest_cells(start[1].view(start[0].shape[:3]), self.cells).flatten(1)[
                :, None
            ]
        for iteration in range(iterations):
            labels, reliability = self.search(field, reliability)
            field = self._pulled(self.regularise(labels, reliability))
            if observe is not None:
                observe(self, iteration, "discrete", labels)
                observe(self, iteration, "continuous", field)
        return field, cast(Tensor, reliability)

    def search(self, field: Tensor, reliability: Tensor | None) -> tuple[Tensor, Tensor]:
        """The discrete step: each cell's best map, and its reliability (B, 1, N). Without one, none votes."""
        bumps = self._bumps(self.anchor[:, :, None], self.tuning.smooth_width)
        bonus = self._for_pair(self.tuning.smooth_bonus).expand_as(bumps[..., 0, 0])
        if reliability is not None:
            weights = self._weights(self.tuning.vote_reach)
            votes = weights * self.neighbours(reliability)[:, 0]
            votes = votes / (votes + 0.04 * weights).sum(1, keepdim=True)
            bonus = torch.cat([bonus, votes.mT * self._for_pair(self.tuning.vote_bonus)], 2)
            wanted = self.neighbours.predictions(field).permute(0, 3, 2, 1).contiguous()
            bumps = torch.cat([bumps, self._bumps(wanted, self.tuning.vote_width)], 2)
        positions, share = self._best(self.likelihood, bumps, bonus)

        labels = geometry.through(self.smooth[..., :2], self.centres, positions.view_as(self.smooth[..., 2]))
        reliability = share[:, None] ** self.tuning.peak_power * self.fitness
        if self.config.bidirectional:
            miss = consistency.round_trip_error(labels).flatten(2) / (2 * self.config.round_trip_tolerance)
            reliability = reliability * (1 + miss.square()) ** -self.tuning.round_trip_power
        return labels, reliability + 1e-6

    def regularise(self, labels: Tensor, reliability: Tensor) -> Tensor:
        """The continuous step. A cell that found nothing reliable first returns to the smooth field."""
        if not self.config.continuous:
            return labels
        fitted = self.neighbours.fit(
            self.smooth.lerp(labels, self._kept(reliability).view(-1, self.cells, self.cells, 1, 1)),
            self._weights(self._for_pair(self.tuning.fit_reach)) * self.neighbours(reliability)[:, 0],
            self._for_pair(self.tuning.break_at) + 0.3 * self.neighbours.distance,
            STIFFNESS,
        )
        sound = plausible(geometry.compose(geometry.invert(self.smooth), fitted), self.config)
        linear = fitted[..., :2].where((sound & self.config.affine)[..., None, None], self.smooth[..., :2])
        return geometry.through(linear, self.centres, geometry.positions(fitted))

    def refine(self, field: Tensor, reliability: Tensor) -> Tensor:
        """The field on a lattice twice as fine. Each quarter of a cell chooses among the maps around it."""
        cells = 2 * self.cells
        points = geometry.centres(cells, field.device).flatten(0, 1)
        # The places are the channels, and lie last in memory before and after.
        costs = geometry.resize(self.costs.unflatten(1, (self.cells, -1)).movedim(3, 1), cells).flatten(2).mT
        parents, voters, distance = _quarters(self.cells, field.device)
        maps = field.flatten(1, 2)[:, voters]
        wanted = geometry.apply(maps, points[:, None])
        votes = (distance / (-2 * (self.tuning.fine_reach * self.unit) ** 2)).exp() * reliability[
            :, 0, voters
        ]
        votes = votes * self.affinity[:, :9, parents].mT
        votes = votes / votes.sum(2, keepdim=True)
        likelihood = _likelihood(costs.contiguous(), self.tuning.fine_temperature)
        found, _ = self._best(
            likelihood * self.vacancy,
            self._bumps(wanted, self.tuning.fine_width),
            votes * self._for_pair(self.tuning.fine_bonus),
        )
        kept = self._kept(reliability)[:, 0, parents, None]
        found = wanted[:, :, 0].lerp(found, kept)

        misses = wanted - found[:, :, None]
        votes = (
            votes
            * (1 + misses.square().sum(3) / (self._for_pair(self.tuning.break_at) * self.unit) ** 2) ** -2
        )
        total = votes.sum(2, keepdim=True)
        own = self._for_pair(self.tuning.fine_own_weight) * self.inexactness[:, parents]
        found = found + (votes[..., None] * misses).sum(2) / (total + own)
        if self.config.own_peaks and isinstance(self.tuning.own_peak_share, Tensor):  # a head has a say
            width = self.tuning.own_peak_width * 2 / len(self.places)
            peak, _ = _centre_around(found, likelihood, self.places, width)
            found = found.lerp(peak, kept * self.tuning.own_peak_share * (1 - self.rigidity))
        linear = ((votes / total)[..., None, None] * maps[..., :2]).sum(2)
        return self._pulled(geometry.through(linear, points, found).unflatten(1, (cells, cells)))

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
        agrees = (gaps.square().sum(1) / (-2 * (self.tuning.vote_width * self.unit) ** 2)).exp()
        weights, bonus = self._weights(self.tuning.vote_reach), self._for_pair(self.tuning.vote_bonus)[:, 0]
        roughness = ((1 + bonus) / (1 + bonus * (weights * agrees).sum(1) / weights.sum(1))).log()
        price = self.own_cost(field)[:, None] + self.tuning.temperature * roughness[:, None]
        return self.config.data_weight * price.mean((1, 2))

    def _pulled(self, field: Tensor) -> Tensor:
        return field if self.pins is None else self.pins.pulled(field, PIECEWISE_REACH)

    def _rigidity(self, nearest: Tensor, weights: Tensor) -> Tensor:
        """(B, 1, 1) in [0, 1]: how well the smooth field explains the nearest neighbours (B, N)."""
        gaps = (self.places.flatten(0, 1)[nearest] - self.anchor).square().sum(2)
        explained = (weights / (1 + gaps / (self.tuning.explained_within * self.unit) ** 2) ** 2).sum(
            1
        ) / weights.sum(1)
        if self.config.bidirectional:
            explained = (explained + consistency.opposite(explained)) / 2
        return ramp(explained.detach().view(-1, 1, 1), self.tuning.explained_share)

    def _for_pair(self, ends: Ends) -> Tensor:
        loose, rigid = ends
        if ends not in self._values:
            self._values[ends] = loose * (rigid / loose) ** self.rigidity
        return self._values[ends]

    def _weights(self, reach: Value) -> Tensor:
        return self.affinity * (-self.neighbours.distance / reach).exp()

    def _kept(self, reliability: Tensor) -> Tensor:
        """(B, 1, N): near 1 where a cell keeps its own match, and near 0 where it gives up."""
        return (4 * (reliability / self.least_reliability).log()).sigmoid()

    def _bumps(self, points: Tensor, width: Value) -> Tensor:
        """Gaussians around points (B, P, K, 2), as factors (B, P, K, 2, m) along the target's x and y."""
        width = width * 2 / len(self.places)
        return _gaussians(points, self.places[0, :, 0], width)

    def _best(self, likelihood: Tensor, bumps: Tensor, bonus: Tensor) -> tuple[Tensor, Tensor]:
        """The centre (B, P, 2) of the highest peak in the odds, and its share (B, P) of them all.

        The odds are the likelihood (B, P, M), raised by `bonus` (B, P, K) at `bumps` (B, P, K, 2, m).
        """
        return _highest_peak(
            likelihood, bumps, bonus, self.places, self.tuning.peak_width * 2 / len(self.places)
        )


@repeated
def _highest_peak(
    likelihood: Tensor, bumps: Tensor, bonus: Tensor, places: Tensor, width: Value
) -> tuple[Tensor, Tensor]:
    # A bump is a product of one along x and one along y, so their sum is one matrix product.
    prior = (bumps[..., 1, :] * bonus[..., None]).mT @ bumps[..., 0, :]
    odds = prior.add_(1).mul_(likelihood.view_as(prior)).flatten(2)
    centre, mass = _centre_around(places.flatten(0, 1)[odds.max(2).indices], odds, places, width)
    return centre, mass / odds.sum(2)


def _centre_around(points: Tensor, odds: Tensor, places: Tensor, width: Value) -> tuple[Tensor, Tensor]:
    """The centre (B, P, 2) and the mass (B, P) of the odds (B, P, M) under a Gaussian at each point."""
    odds, axis = odds.unflatten(2, places.shape[:2]), places[0, :, 0]
    across, down = _gaussians(points, axis, width).unbind(2)
    rows = (odds @ across[..., None])[..., 0] * down
    columns = (down[:, :, None] @ odds)[:, :, 0] * across
    mass = rows.sum(2)
    return (torch.stack([columns, rows], 2) * axis).sum(3) / mass[..., None], mass


def _gaussians(points: Tensor, axis: Tensor, width: Value) -> Tensor:
    gaps = points[..., None] - axis
    exponents = (gaps * gaps).flatten(2).mul_(-0.5 / width**2)
    return exponents.clamp_(min=-20).exp_().view_as(gaps)


@constant
def _quarters(cells: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """For each quarter of a cell: its cell, the nine around that, and its squared distances to those."""
    points = geometry.centres(2 * cells, device).flatten(0, 1)
    x, y = (geometry.pixel_grid((2 * cells, 2 * cells), device).flatten(0, 1).long() // 2).unbind(1)
    voters = neighbours_of(cells, _RINGS, device).index[:9, y * cells + x].T
    distance = (geometry.centres(cells, device).flatten(0, 1)[voters] - points[:, None]).square().sum(2)
    return y * cells + x, voters, distance


def _likelihood(costs: Tensor, temperature: Value) -> Tensor:
    """Of each place (B, P, M), against the cell's best."""
    return (costs.amin(2, keepdim=True) - costs).div_(temperature).clamp_(min=-30).exp_()
