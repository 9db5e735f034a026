"""The last level of the piecewise-affine solver, where parts may break away from the smooth field.

The paper's smoothness term is a square, which no evidence can outweigh. Here it is truncated: a cell
gains by landing where a neighbour's map or the smooth field would take it, and pays a fixed price for
landing anywhere else. So the discrete step has to weigh the whole target, and the continuous step
averages only cells that move together. The odds that a cell i goes to a place p are

    exp(-cost(i, p) / temperature) * vacancy(p) * (1 + sum over k of bonus(i, k) * bump(p - expected(i, k)))

where k runs over the smooth field and the cell's neighbours. Shapes have N = n x n cells, K neighbours
of a cell, and M places of the target.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .. import geometry
from ..config import Config
from ..runtime.constants import constant
from . import consistency
from .algorithm import Observer
from .cost import Cost
from .discrete import plausible
from .neighbours import neighbours_of, planar
from .odds import bumps_at, centre_around, highest_peak, likelihood_of
from .pins import PIECEWISE_REACH, Pins
from .preferences import Rigidity, explained_share, fitness_of, weigh
from .tuning import TUNING, Tuning, Value

MOST_TARGET_CELLS = 48  # along a side: the table of costs has this many squared for each cell
STIFFNESS = 0.023  # see `Neighbours.fit`
GIVE_UP_OUTSIDE = 4.0  # how many times sooner a cell gives up where the smooth field leaves the target
_RINGS = 3
_NEAREST = 9  # of a cell's neighbours: itself, and the first ring
_ABSTAINING = 0.04  # the reliability of all neighbours at which their votes count half
_BREAK_GROWTH = 0.3  # how much further a neighbour may miss, for each cell that it is away
_GIVE_UP_STEEPNESS = 4


class PiecewiseLevel:
    """One lattice of n x n cells.

    Args:
        cost: prices every cell at every place.
        guide: (B, G, n, n). Neighbours that differ in it have less to say to each other.
        smooth: the field of the coarser levels, on any lattice.
        config: the matcher's settings.
        tuning: the level's own constants.
        pins: pairs that are known to match.
    """

    def __init__(
        self,
        cost: Cost,
        guide: Tensor,
        smooth: Tensor,
        config: Config,
        tuning: Tuning = TUNING,
        pins: Pins | None = None,
    ) -> None:
        self.config = config
        self.pins = pins
        self.cells = guide.shape[-1]
        self.cell_width = 2 / self.cells
        self.tuning = tuning.for_lattice(self.cells)
        self.centres = geometry.centres(self.cells, guide.device)
        self.places = geometry.centres(min(self.cells, MOST_TARGET_CELLS), guide.device)

        # The smoothness term: where the smooth field expects each cell, and who its neighbours are.
        self.smooth = self._pulled_to_pins(geometry.resize_field(smooth, self.cells))
        self.expected = geometry.positions(self.smooth).flatten(1, 2)  # (B, N, 2)
        self.neighbours = neighbours_of(self.cells, _RINGS, guide.device)
        self.affinity = self._affinity(guide)

        # The data term.
        self.costs = self._costs(cost, self.smooth)
        likelihood, self.preferences = weigh(self.costs, self.tuning)
        self.rigidity = self._rigidity()
        self.vacancy = self.preferences.demand ** -self.rigidity.between(self.tuning.crowding)  # (B, 1, M)
        self.likelihood = likelihood * self.vacancy

        # How far each cell is believed.
        self.least_reliability = self._least_reliability()
        self.fitness = fitness_of(self.preferences, self.tuning)

    def solve(
        self, iterations: int, start: tuple[Tensor, Tensor] | None = None, observe: Observer | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field and each cell's reliability (B, 1, N). `start` is the same from another lattice."""
        field, reliability = (self.smooth, None) if start is None else self._from_other_lattice(*start)
        for iteration in range(iterations):
            labels, reliability = self.search(field, reliability)
            field = self._pulled_to_pins(self.regularise(labels, reliability))
            if observe is not None:
                observe(self, iteration, "discrete", labels)
                observe(self, iteration, "continuous", field)
        return field, cast(Tensor, reliability)

    def search(self, field: Tensor, reliability: Tensor | None) -> tuple[Tensor, Tensor]:
        """The discrete step: each cell's best map, and its reliability (B, 1, N). Without one, none votes."""
        bumps = self._bumps(self.expected[:, :, None], self.tuning.smooth_width)
        bonus = self.rigidity.between(self.tuning.smooth_bonus).expand_as(bumps[..., 0, 0])
        if reliability is not None:
            voted_for = self.neighbours.predictions(field).permute(0, 3, 2, 1).contiguous()  # (B, N, K, 2)
            bumps = torch.cat([bumps, self._bumps(voted_for, self.tuning.vote_width)], 2)
            bonus = torch.cat([bonus, self._votes(reliability)], 2)
        positions, peak_share = self._best(self.likelihood, bumps, bonus)
        labels = geometry.through(self.smooth[..., :2], self.centres, positions.view_as(self.smooth[..., 2]))
        return labels, self._reliability(labels, peak_share)

    def regularise(self, labels: Tensor, reliability: Tensor) -> Tensor:
        """The continuous step. A cell that found nothing reliable first returns to the smooth field."""
        if not self.config.continuous:
            return labels
        kept = self._kept(reliability).view(-1, self.cells, self.cells, 1, 1)
        reach = self.rigidity.between(self.tuning.fit_reach)
        weights = self._weights(reach) * self.neighbours(reliability)[:, 0]
        tolerance = self.rigidity.between(self.tuning.break_at) + _BREAK_GROWTH * self.neighbours.distance
        fitted = self.neighbours.fit(self.smooth.lerp(labels, kept), weights, tolerance, STIFFNESS)

        against_smooth = geometry.compose(geometry.invert(self.smooth), fitted)
        is_sound = plausible(against_smooth, self.config) & self.config.affine
        linear = fitted[..., :2].where(is_sound[..., None, None], self.smooth[..., :2])
        return geometry.through(linear, self.centres, geometry.positions(fitted))

    def refine(self, field: Tensor, reliability: Tensor, cost: Cost) -> Tensor:
        """The field on a lattice twice as fine, whose `cost` this is.

        Each quarter of a cell chooses among the maps around it, by its own features.
        """
        quarters = _quarters(self.cells, field.device)
        maps = field.flatten(1, 2)[:, quarters.voters]  # (B, 4N, 9, 2, 3)
        voted_for = geometry.apply(maps, quarters.centres[:, None])
        votes = self._votes_of_quarters(quarters, reliability)
        costs = self._costs(cost, geometry.resize_field(self.smooth, 2 * self.cells))
        likelihood = likelihood_of(costs, self.tuning.fine_temperature)

        # The discrete step. A quarter of an unreliable cell stays with that cell's map.
        bumps = self._bumps(voted_for, self.tuning.fine_width)
        bonus = votes * self.rigidity.between(self.tuning.fine_bonus)
        found, _ = self._best(likelihood * self.vacancy, bumps, bonus)
        kept = self._kept(reliability)[:, 0, quarters.parents, None]
        found = voted_for[:, :, 0].lerp(found, kept)

        # The continuous step: a weighted mean of its own match and of the votes that agree with it.
        misses = voted_for - found[:, :, None]
        tolerance = self.rigidity.between(self.tuning.break_at) * self.cell_width
        votes = votes * (1 + misses.square().sum(3) / tolerance**2) ** -2
        total = votes.sum(2, keepdim=True)
        inexactness = self.preferences.inexactness[:, quarters.parents]
        own_weight = self.rigidity.between(self.tuning.fine_own_weight) * inexactness
        found = found + (votes[..., None] * misses).sum(2) / (total + own_weight)
        linear = ((votes / total)[..., None, None] * maps[..., :2]).sum(2)

        found = self._towards_own_peaks(found, likelihood, kept)
        fine = geometry.through(linear, quarters.centres, found)
        return self._pulled_to_pins(fine.unflatten(1, (2 * self.cells, 2 * self.cells)))

    @property
    def segment_labels(self) -> Tensor:
        """(B, n, n). On this level each cell is a segment of its own."""
        return self.neighbours.index[0].view(self.cells, -1).expand(len(self.smooth), -1, -1)

    def own_cost(self, field: Tensor) -> Tensor:
        """Each cell's truncated cost (B, N) under its own map."""
        positions = geometry.positions(field).flatten(1, 2)
        costs = geometry.sample_rows(self.costs, positions).clamp(max=self.config.truncation)
        return costs.where(geometry.inside(positions), self.config.truncation)

    def energy(self, field: Tensor) -> Tensor:
        """(B,), averaged over the cells: the cost, and the price of disagreeing with the neighbours."""
        gaps = self.neighbours.predictions(field) - planar(geometry.positions(field))[:, :, None]
        agrees = (gaps.square().sum(1) / (-2 * (self.tuning.vote_width * self.cell_width) ** 2)).exp()
        weights = self._weights(self.tuning.vote_reach)
        bonus = self.rigidity.between(self.tuning.vote_bonus)[:, 0]
        roughness = ((1 + bonus) / (1 + bonus * (weights * agrees).sum(1) / weights.sum(1))).log()
        price = self.own_cost(field)[:, None] + self.tuning.temperature * roughness[:, None]
        return self.config.data_weight * price.mean((1, 2))

    def _costs(self, cost: Cost, smooth: Tensor) -> Tensor:
        """(B, N, M), for the cells of `smooth`. Near a pin, a cell also pays for leaving that field."""
        centres = geometry.centres(smooth.shape[1], smooth.device)
        costs = cost.table(centres, self.places, smooth[..., :2].mean((1, 2)))
        if self.pins is None:
            return costs
        return costs + self.pins.surcharge(geometry.positions(smooth), self.places)

    def _affinity(self, guide: Tensor) -> Tensor:
        """(B, K, N): exp(-guide_weight * the squared distance to each neighbour in the guide)."""
        return (-self.tuning.guide_weight * self.neighbours.unlikeness(guide)).exp() * self.neighbours.exists

    def _rigidity(self) -> Rigidity:
        within = self.tuning.explained_within * self.cell_width
        explained = explained_share(self.preferences, self.expected, self.places, within)
        return Rigidity(explained, self.tuning, self.config.bidirectional)

    def _weights(self, reach: Value) -> Tensor:
        """(B, K, N): each neighbour's affinity, times exp(-distance / reach)."""
        return self.affinity * (-self.neighbours.distance / reach).exp()

    def _votes(self, reliability: Tensor) -> Tensor:
        """The bonus (B, N, K) for landing where each neighbour's map leads. Reliable neighbours give more."""
        weights = self._weights(self.tuning.vote_reach)
        votes = weights * self.neighbours(reliability)[:, 0]
        shares = votes / (votes + _ABSTAINING * weights).sum(1, keepdim=True)
        return shares.mT * self.rigidity.between(self.tuning.vote_bonus)

    def _votes_of_quarters(self, quarters: "_Quarters", reliability: Tensor) -> Tensor:
        """(B, 4N, 9), summing to one: of the cells that are near, reliable, and like the quarter's own."""
        nearness = (quarters.squared_distances / (-2 * (self.tuning.fine_reach * self.cell_width) ** 2)).exp()
        votes = nearness * reliability[:, 0, quarters.voters]
        votes = votes * self.affinity[:, :_NEAREST, quarters.parents].mT
        return votes / votes.sum(2, keepdim=True)

    def _reliability(self, labels: Tensor, peak_share: Tensor) -> Tensor:
        """(B, 1, N): high for a clear peak with a low cost, from which the way back leads home."""
        reliability = peak_share[:, None] ** self.tuning.peak_power * self.fitness
        if self.config.bidirectional:
            miss = consistency.round_trip_error(labels).flatten(2) / (2 * self.config.round_trip_tolerance)
            reliability = reliability * (1 + miss.square()) ** -self.tuning.round_trip_power
        return reliability + 1e-6

    def _least_reliability(self) -> Tensor:
        """(B, 1, N), under which a cell gives up. More is asked of one that nothing in the target is like."""
        leaves_target = ~geometry.inside(self.expected)[:, None]
        sooner = 1 + (GIVE_UP_OUTSIDE - 1) * leaves_target.to(self.costs.dtype)
        give_up = self.rigidity.between(self.tuning.give_up) * sooner
        return give_up / self.preferences.likeness.mT**self.tuning.likeness_power

    def _kept(self, reliability: Tensor) -> Tensor:
        """(B, 1, N): near 1 where a cell keeps its own match, and near 0 where it gives up."""
        return (_GIVE_UP_STEEPNESS * (reliability / self.least_reliability).log()).sigmoid()

    def _towards_own_peaks(self, found: Tensor, likelihood: Tensor, kept: Tensor) -> Tensor:
        """In a loose pair, the features are more exact by themselves than with the neighbours' help."""
        if not self.config.own_peaks:
            return found
        peak, _ = centre_around(found, likelihood, self.places, self._in_units(self.tuning.own_peak_width))
        return found.lerp(peak, kept * (1 - self.rigidity.value))

    def _from_other_lattice(self, field: Tensor, reliability: Tensor) -> tuple[Tensor, Tensor]:
        reliability = geometry.nearest_cells(reliability.view(field.shape[:3]), self.cells)
        return geometry.nearest_cells(field, self.cells), reliability.flatten(1)[:, None]

    def _pulled_to_pins(self, field: Tensor) -> Tensor:
        return field if self.pins is None else self.pins.pulled(field, PIECEWISE_REACH)

    def _bumps(self, points: Tensor, width: Value) -> Tensor:
        return bumps_at(points, self.places, self._in_units(width))

    def _best(self, likelihood: Tensor, bumps: Tensor, bonus: Tensor) -> tuple[Tensor, Tensor]:
        return highest_peak(likelihood, bumps, bonus, self.places, self._in_units(self.tuning.peak_width))

    def _in_units(self, width: Value) -> Value:
        """From a number of the target's places to unit coordinates."""
        return width * 2 / len(self.places)


class _Quarters(NamedTuple):
    """The cells of a lattice twice as fine."""

    centres: Tensor  # (4N, 2)
    parents: Tensor  # (4N,): the cell that each lies in
    voters: Tensor  # (4N, 9): that cell, and the eight around it
    squared_distances: Tensor  # (4N, 9), to those


@constant
def _quarters(cells: int, device: torch.device) -> _Quarters:
    centres = geometry.centres(2 * cells, device).flatten(0, 1)
    x, y = (geometry.pixel_grid((2 * cells, 2 * cells), device).flatten(0, 1).long() // 2).unbind(1)
    parents = y * cells + x
    voters = neighbours_of(cells, _RINGS, device).index[:_NEAREST, parents].T
    offsets = geometry.centres(cells, device).flatten(0, 1)[voters] - centres[:, None]
    return _Quarters(centres, parents, voters, offsets.square().sum(2))
