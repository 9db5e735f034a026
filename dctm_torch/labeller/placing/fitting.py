"""Fitting a placer, and trying it on references that it did not learn from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import geometry, transforms
from ..views.batches import joined
from ..views.networks import TOKEN, Networks, Projection, as_rows
from ..views.pictures import Picture, Window
from ..views.shape import Framing, ShapePrior
from ..views.specimens import Specimens, Views
from .filters import RIGID_FILTERS, FilterSettings, PatchStatistics
from .heatmaps import HeatmapNetwork
from .patches import REACH, Patches, described
from .placer import FINE, STRIDE, CoarsePoints, PlacedPoints, Placer, on_grid, projected
from .weighing import Evidence, fit_weights

_MARGIN, _WIDE_MARGIN, _FEW_POINTS = 0.35, 0.5, 6  # a few points say little of how far the object reaches
_MOST_ENLARGED = 1.6  # of the photos' pixels, in a view
_VIEWS, _MOST_ROUNDS = 30, 10  # in all, and of one reference
_VIEWS_FOR_HEATMAPS = 100
_VIEWS_AT_ONCE = 10
_TRIED_VIEWS = 15
_RIVALS = 200  # the wrong places against which the true one is weighed
_PATCH_STEPS = {1 / 120: 3.0, 1 / 300: 4.0, 1 / 750: 4.0}  # each with its usual weight
_LEAST_PATCH_PIXEL = 0.4  # in the photos' pixels. A finer patch would show nothing new


ProgressCallback = Callable[[float], object]  # is told how much of the work is done, from 0 to 1


@dataclass(frozen=True)
class HeldOut:
    """Views of references, labelled from the other references."""

    views: Views
    placed: PlacedPoints


@dataclass(frozen=True)
class _ReferenceStatistics:
    """All that was learned of each reference, from which a placer for any choice of them follows."""

    specimens: Specimens
    window: Window
    projections: dict[str, Projection]
    statistics: list[PatchStatistics]
    patches: dict[float, Tensor]  # (R, K, s, s) by step, 0 where a point is not shown
    coarse_weights: Tensor
    fine_weights: Tensor

    def placer(self, references: Tensor) -> Placer:
        """The placer of the references that a mask (R,) marks."""
        alignment = self.specimens.alignment
        points, is_upright = alignment.points[references], alignment.framing is Framing.UPRIGHT
        return Placer(
            self.window,
            self.projections,
            tuple(statistics.filters_of(references) for statistics in self.statistics),
            tuple(Patches(step, _mean_of_shown(each[references])) for step, each in self.patches.items()),
            ShapePrior.anywhere(points) if is_upright else ShapePrior.fit(points, alignment.mean),
            self.coarse_weights,
            self.fine_weights,
            alignment.framing,
        )

    def attempts(self, views: Views, maps: dict[str, Tensor]) -> Iterator["_HeldOutTrial"]:
        """Each reference's views, placed by a placer that has not seen it."""
        folds = self.specimens.folds
        for picture, numbers in self.specimens.pictures(views):
            placer = self.placer(folds != folds[views.owners[numbers[0]]])
            coarse = placer.place({name: values[numbers] for name, values in maps.items()})
            yield _HeldOutTrial(placer, views[numbers], picture, coarse)


@dataclass(frozen=True)
class _HeldOutTrial:
    placer: Placer
    views: Views
    picture: Picture
    coarse: CoarsePoints

    def correlations(self) -> list[Tensor]:
        return self.placer.correlate(self.picture, self.views.frames, self.coarse)

    def sharpened(self) -> PlacedPoints:
        return self.placer.sharpen(self.views.frames, self.coarse, self.correlations())


def fit_placer(
    networks: Networks,
    specimens: Specimens,
    side: int,
    generator: torch.Generator,
    progress: ProgressCallback,
    filter_settings: Sequence[FilterSettings] = RIGID_FILTERS,
    with_heatmaps: bool = False,
) -> tuple[Placer, HeldOut | None]:
    """A placer with views of about `side` squared pixels, and its results on any held-out references.

    Those are of the filters alone, as the heatmap network learns from every reference.
    """
    window = _window(specimens, side)
    rounds = min(math.ceil((_VIEWS_FOR_HEATMAPS if with_heatmaps else _VIEWS) / len(specimens)), _MOST_ROUNDS)
    views = specimens.views(
        transforms.jitters(rounds * len(specimens), 7, 0.08, 0.03, generator), reflect=True
    )
    channels = {settings.source: settings.channels for settings in filter_settings}
    projections, maps = _describe(networks, specimens, views, window, channels, generator, progress)
    per_reference = _learn(specimens, views, window, filter_settings, projections, maps, generator)
    everyone = torch.ones(len(specimens), dtype=torch.bool, device=networks.device)
    if not specimens.can_hold_out:
        return per_reference.placer(everyone), None

    tried = views[: len(specimens) * min(rounds, math.ceil(_TRIED_VIEWS / len(specimens)))]
    per_reference = _weighed(per_reference, tried, maps)
    held_out = _held_out(per_reference, tried, maps)
    progress(0.9)
    placer = per_reference.placer(everyone)
    if with_heatmaps:
        placer = replace(placer, heatmaps=HeatmapNetwork.fit(maps, *_targets(views, window), generator))
    return placer, held_out


def _held_out(per_reference: _ReferenceStatistics, views: Views, maps: dict[str, Tensor]) -> HeldOut:
    if per_reference.specimens.alignment.framing is Framing.UPRIGHT:
        # A mirrored view has no truth in its photo's order.
        is_plain = ~transforms.is_mirrored(views.frames)
        views = views[is_plain]
        maps = {name: values[: len(is_plain)][is_plain] for name, values in maps.items()}
    results = [(attempt.views, attempt.sharpened()) for attempt in per_reference.attempts(views, maps)]
    return HeldOut(joined(tried for tried, _ in results), joined(placed for _, placed in results))


def _targets(views: Views, window: Window) -> tuple[Tensor, Tensor]:
    """The views' points (N, K, 2) in normalised coordinates, and which of them (N, K) can be learned."""
    places = window.to_normalised(views.points)
    return places, _learnable(views) & geometry.inside(places.nan_to_num(2))


def _learn(
    specimens: Specimens,
    views: Views,
    window: Window,
    filter_settings: Sequence[FilterSettings],
    projections: dict[str, Projection],
    maps: dict[str, Tensor],
    generator: torch.Generator,
) -> _ReferenceStatistics:
    """Each reference's statistics, with the usual weights."""
    places, shown = _targets(views, window)
    statistics = [
        PatchStatistics.of(settings, maps[settings.source], places, shown, views.owners, generator)
        for settings in filter_settings
    ]
    patches = {} if specimens.alignment.framing is Framing.UPRIGHT else _patches(specimens)
    usual = places.new_tensor(
        [settings.weight for settings in filter_settings] + [_PATCH_STEPS[step] for step in patches]
    )
    usual = usual.expand(places.shape[1], -1)
    return _ReferenceStatistics(
        specimens, window, projections, statistics, patches, usual[:, : len(filter_settings)], usual
    )


def _weighed(
    per_reference: _ReferenceStatistics, views: Views, maps: dict[str, Tensor]
) -> _ReferenceStatistics:
    """The statistics with the weights that label these views best, when their references are held out."""
    usual = per_reference.fine_weights[0].clone()
    coarse_evidence = joined(map(_coarse_evidence, per_reference.attempts(views, maps)))
    per_reference = replace(
        per_reference, coarse_weights=fit_weights(coarse_evidence, per_reference.coarse_weights[0])
    )
    usual[: len(per_reference.statistics)].lerp_(per_reference.coarse_weights.mean(0), 0.7)
    fine_evidence = joined(map(_fine_evidence, per_reference.attempts(views, maps)))
    return replace(per_reference, fine_weights=fit_weights(fine_evidence, usual))


def _window(specimens: Specimens, side: int) -> Window:
    has_few = specimens.alignment.points.shape[1] <= _FEW_POINTS
    low, high = specimens.alignment.corners(_WIDE_MARGIN if has_few else _MARGIN)
    step = max(
        float((high - low).prod().sqrt()) / side, 1 / (_MOST_ENLARGED * float(specimens.sizes.median()))
    )
    step = min(step, float((high - low).min()) / (6 * TOKEN))
    return Window.around(low, high, step, 2 * TOKEN)


def _learnable(views: Views) -> Tensor:
    """(N, K) bool: the points to learn from. One that is always hidden is learned from what hides it."""
    return views.visible | (views.points.isfinite().all(2) & ~views.visible.any(0))


def _describe(
    networks: Networks,
    specimens: Specimens,
    views: Views,
    window: Window,
    channels: dict[str, int],
    generator: torch.Generator,
    progress: ProgressCallback,
) -> tuple[dict[str, Projection], dict[str, Tensor]]:
    """The views' maps. Their projections come from the first few, so that the long ones never pile up."""
    projections: dict[str, Projection] = {}
    parts = []
    for start in range(0, len(views), _VIEWS_AT_ONCE):
        maps = networks.maps(specimens.cut(views[start : start + _VIEWS_AT_ONCE], window, TOKEN)[0], channels)
        projections = projections or {
            name: Projection.fit(as_rows(maps[name]), count, generator) for name, count in channels.items()
        }
        parts.append(projected(maps, projections))
        progress(0.7 * min(1, (start + _VIEWS_AT_ONCE) / len(views)))
    return projections, {name: torch.cat([part[name] for part in parts]) for name in channels}


def _patches(specimens: Specimens) -> dict[float, Tensor]:
    rounds = 1 if specimens.twins is None else 2
    views = specimens.views(geometry.identity(rounds * len(specimens), specimens.device), reflect=True)
    steps = [step for step in _PATCH_STEPS if step * specimens.sizes.median() >= _LEAST_PATCH_PIXEL]
    patches: dict[float, list[Tensor]] = {step: [] for step in steps}
    is_learnable = _learnable(views)
    for picture, numbers in specimens.pictures(views):
        shown = is_learnable[numbers][..., None, None]
        for step in steps:
            each = described(picture, views.frames[numbers], views.points[numbers].nan_to_num(), step)
            patches[step].append((each * shown).sum(0) / shown.sum(0).clamp(min=1))
    return {step: torch.stack(each) for step, each in patches.items()}


def _mean_of_shown(patches: Tensor) -> Tensor:
    """The mean (K, s, s) of patches (R, K, s, s), over the references that show each point."""
    return patches.sum(0) / patches.flatten(2).any(2).sum(0).clamp(min=1)[:, None, None]


def _coarse_evidence(attempt: _HeldOutTrial) -> Evidence:
    """The evidence at the true places, and at the likeliest others in the whole view."""
    placer, coarse, views = attempt.placer, attempt.coarse, attempt.views
    grid = placer.window.places(views.points.device, STRIDE)
    places = grid.flatten(0, 1)
    truths = views.points.nan_to_num()[:, :, None]
    everywhere = torch.stack([on_grid(response, grid.shape[:2]) for response in coarse.responses], 3)
    prior = coarse.expected.log_odds(places)
    odds = prior + (everywhere * placer.coarse_weights[:, None]).sum(3)
    odds.scatter_(2, (places - truths).square().sum(3).argmin(2, keepdim=True), -math.inf)
    rivals = odds.topk(min(_RIVALS, len(places) - 1)).indices

    at_truths = placer.evidence_at(truths - coarse.places[:, :, None], coarse, ())
    evidence = torch.cat([at_truths, everywhere.take_along_dim(rivals[..., None], 2)], 2)
    priors = torch.cat([coarse.expected.log_odds(truths), prior.gather(2, rivals)], 2)
    counts = views.visible & geometry.inside(placer.window.to_normalised(truths[:, :, 0]))
    return Evidence(evidence, priors, counts.float() / len(views))  # a reference counts once in all


def _fine_evidence(attempt: _HeldOutTrial) -> Evidence:
    """The evidence at the true places, and at the others near the coarse ones."""
    coarse, views = attempt.coarse, attempt.views
    offsets = FINE.places(views.points.device).flatten(0, 1)
    truths = (views.points.nan_to_num() - coarse.places)[:, :, None]
    moves = torch.cat([truths, offsets.expand(*truths.shape[:2], -1, 2)], 2)
    prior = coarse.expected.log_odds(coarse.places[:, :, None] + moves)
    prior.scatter_(2, 1 + (offsets - truths).square().sum(3).argmin(2, keepdim=True), -math.inf)
    counts = views.visible & (truths[:, :, 0].abs().amax(2) < REACH)
    return Evidence(
        attempt.placer.evidence_at(moves, coarse, attempt.correlations()), prior, counts.float() / len(views)
    )
