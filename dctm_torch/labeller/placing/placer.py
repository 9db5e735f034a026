"""Placing an object's points in its frame, and sharpening them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import geometry, transforms
from ..views.batches import chosen, joined
from ..views.networks import Networks, Projection
from ..views.pictures import Picture, Window
from ..views.shape import Framing, ShapePrior
from . import posterior
from .filters import PointFilters
from .heatmaps import HeatmapNetwork
from .patches import REACH, Patches

STRIDE = 4  # pixels of a view between the places that are tried first
FINE = Window.square(25, REACH / 12)  # the places that are tried next, around the best of those
_FINEST = Window.square(17, 0.001)  # and last, for points less uncertain than about `_SHARP`
_SHARP = 0.009
# The weights are fitted to labels with errors of their own, which are wider than a correlation's peak. Once
# the right peak is known, it is more exact than they say.
_FILTERS_BOOST, _PATCHES_BOOST = 2, 16
_AT_ONCE = 4  # objects
_SURE = 0.05  # the uncertainty at which a point counts half towards the frame
_MOST_SHRUNK = 0.9  # an upright frame in one look, as the sure points may be those of the head alone
_POOR_FRAME, _LOST = 0.05, 1.0  # between these gaps to the points' own frame, a second look is taken


@dataclass(frozen=True)
class PlacedPoints:
    """K points of N objects, in their own coordinates."""

    frames: Tensor  # (N, 2, 3)
    places: Tensor  # (N, K, 2)
    uncertainties: Tensor  # (N, K): the error that the evidence leads one to expect
    presence: Tensor  # (N, K): how much each place looks like its point, about 1 in the references


@dataclass(frozen=True)
class CoarsePoints:
    """What `Placer.place` finds, and `Placer.sharpen` reads."""

    responses: list[Tensor]  # (N, K, h, w) for each of the filters
    expected: posterior.ConditionalPrior
    places: Tensor  # (N, K, 2)
    uncertainties: Tensor  # (N, K)


@dataclass(frozen=True)
class Placer:
    window: Window
    projections: dict[str, Projection]  # by the name of the map
    filters: tuple[PointFilters, ...]
    patches: tuple[Patches, ...]
    prior: ShapePrior
    coarse_weights: Tensor  # (K, filters)
    fine_weights: Tensor  # (K, filters + patches)
    framing: Framing
    heatmaps: HeatmapNetwork | None = None  # with many references

    def __call__(self, networks: Networks, photo: Picture, frames: Tensor) -> "PlacedPoints":
        """The points of the objects in frames (N, 2, 3). Where they show a poor frame, it looks again."""
        return joined([self._twice(networks, photo, some) for some in frames.split(_AT_ONCE)])

    def own_frames(self, placed: PlacedPoints) -> Tensor:
        """(N, 2, 3): the frames that the points show their objects to have."""
        if self.framing is Framing.RIG:
            return placed.frames
        weights = 1 / (1 + (placed.uncertainties / _SURE).square())
        if self.framing is Framing.UPRIGHT:
            is_sure = (weights >= weights.amax(1, keepdim=True) / 10)[..., None]
            around = transforms.upright_around(placed.places.where(is_sure, torch.nan), _MOST_SHRUNK)
            return geometry.compose(placed.frames, around)
        return geometry.compose(
            placed.frames, transforms.fit_similarity(self.prior.mean, placed.places, weights)
        )

    def _twice(self, networks: Networks, photo: Picture, frames: Tensor) -> "PlacedPoints":
        first = self._once(networks, photo, frames)
        better = self.own_frames(first)
        gaps = transforms.gap(frames, better)
        again = (gaps > _POOR_FRAME) & (gaps < _LOST) & (self.framing is Framing.POSE)
        if not again.any():
            return first
        both = joined([first, self._once(networks, photo, better[again])])
        order = torch.arange(len(frames), device=frames.device)
        return chosen(both, (len(frames) + again.cumsum(0) - 1).where(again, order))

    def _once(self, networks: Networks, photo: Picture, frames: Tensor) -> "PlacedPoints":
        maps = projected(networks.maps(photo.cut(frames, self.window), self.projections), self.projections)
        coarse = self.place(maps)
        placed = self.sharpen(frames, coarse, self.correlate(photo, frames, coarse))
        if self.heatmaps is None:
            return placed
        shared = self._with_one_more_response()
        coarse = shared.place_by([*coarse.responses, self.heatmaps(maps)])
        places = shared.sharpen(frames, coarse, self.correlate(photo, frames, coarse)).places
        # The uncertainties stay the filters' own: the radii were fitted to those, on held-out references.
        presence = self.evidence_at((places - coarse.places)[:, :, None], coarse, ())[:, :, 0, :-1].mean(2)
        return replace(placed, places=places, presence=presence)

    def _with_one_more_response(self) -> "Placer":
        """The placer in which a last response has half the weight. Fitting that share does no better."""
        of_filters, of_patches = self.fine_weights.tensor_split([len(self.filters)], 1)
        coarse, fine = (
            F.pad(weights, (0, 1), value=1.0) / 2 for weights in (self.coarse_weights, of_filters)
        )
        return replace(self, coarse_weights=coarse, fine_weights=torch.cat([fine, of_patches], 1))

    def place(self, maps: dict[str, Tensor]) -> CoarsePoints:
        """Place every point by the filters, to within a few pixels of the view."""
        return self.place_by([filters(maps[filters.source]) for filters in self.filters])

    def place_by(self, responses: list[Tensor]) -> CoarsePoints:
        """Place every point by responses (N, K, h, w), one for each of the coarse weights."""
        places = self.window.places(responses[0].device, STRIDE)
        weighed = (
            on_grid(response * weights[:, None, None], places.shape[:2])
            for response, weights in zip(responses, self.coarse_weights.T, strict=True)
        )
        evidence = reduce(torch.add, weighed)
        places = places.flatten(0, 1)
        expected = posterior.conditional_prior(evidence, places, self.prior)
        probabilities = (evidence + expected.log_odds(places)).softmax(2)
        return CoarsePoints(
            responses, expected, *posterior.geometric_median(probabilities, places, STRIDE * self.window.step)
        )

    def correlate(self, photo: Picture, frames: Tensor, coarse: CoarsePoints) -> list[Tensor]:
        return [patches(photo, frames, coarse.places) for patches in self.patches]

    def sharpen(self, frames: Tensor, coarse: CoarsePoints, correlations: Sequence[Tensor]) -> PlacedPoints:
        """The points, moved to where the filters and the photo's own pixels agree best."""
        moves, uncertainties = self._best_in(
            FINE, torch.zeros_like(coarse.places), coarse, correlations, self.fine_weights
        )
        boosts = moves.new_tensor(
            [_FILTERS_BOOST] * len(coarse.responses) + [_PATCHES_BOOST] * len(self.patches)
        )
        peaks, _ = self._best_in(_FINEST, moves, coarse, correlations, self.fine_weights * boosts)
        moves = moves.lerp(peaks, 1 / (1 + (uncertainties[..., None] / _SHARP).pow(4)))
        responses = self.evidence_at(moves[:, :, None], coarse, ())[:, :, 0]
        # The small window cannot know of uncertainties that are wider than it.
        uncertainties = uncertainties.lerp(coarse.uncertainties, (coarse.uncertainties / REACH).clamp(0.5, 1))
        return PlacedPoints(frames, coarse.places + moves, uncertainties, responses.mean(2))

    def evidence_at(self, moves: Tensor, coarse: CoarsePoints, correlations: Sequence[Tensor]) -> Tensor:
        """(N, K, G, L): what each filter, and then each correlation, says of moves (N, K, G, 2)."""
        places = self.window.to_normalised(coarse.places[:, :, None] + moves)
        columns = [read(response, places) for response in coarse.responses]
        for patches, correlation in zip(self.patches, correlations, strict=False):
            columns.append(read(correlation, patches.window.to_normalised(moves)))
        return torch.stack(columns, 3)

    def _best_in(
        self,
        window: Window,
        centres: Tensor,
        coarse: CoarsePoints,
        correlations: Sequence[Tensor],
        weights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        offsets = window.places(centres.device).flatten(0, 1)
        moves = centres[:, :, None] + offsets
        evidence = (self.evidence_at(moves, coarse, correlations) * weights[:, None]).sum(3)
        probabilities = (evidence + coarse.expected.log_odds(coarse.places[:, :, None] + moves)).softmax(2)
        best, uncertainties = posterior.geometric_median(probabilities, offsets, window.step)
        return centres + best, uncertainties


def projected(maps: dict[str, Tensor], projections: dict[str, Projection]) -> dict[str, Tensor]:
    return {name: projection(maps[name]) for name, projection in projections.items()}


def on_grid(responses: Tensor, grid: Sequence[int]) -> Tensor:
    """Responses (N, K, h, w) -> (N, K, G), on the grid of the places that are tried first."""
    return F.interpolate(responses, tuple(grid), mode="bicubic").flatten(2)


def read(maps: Tensor, places: Tensor) -> Tensor:
    """Each point's map (N, K, h, w) at its own normalised coordinates (N, K, G, 2), as (N, K, G)."""
    values = geometry.sample_bicubic(maps.flatten(0, 1)[:, None], places.flatten(0, 1)[:, None])
    return values.view(places.shape[:3])
