"""Fitting a placer, and trying it on references that it did not learn from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import geometry
from . import frames as fr
from .batches import joined
from .heads import RECIPES, Lessons, Recipe
from .networks import TOKEN, Networks, Projection, as_rows
from .patches import REACH, Patches, described
from .pictures import Picture, Window
from .placer import FINE, STRIDE, Placed, Placer, Rough, on_grid, projected
from .shape import Framing, ShapePrior
from .specimens import Specimens, Views
from .weighing import Trials, fit_weights

_MARGIN, _WIDE_MARGIN, _FEW_POINTS = 0.35, 0.5, 6  # a few points say little of how far the object reaches
_MOST_ENLARGED = 1.6  # of the photos' pixels, in a view
_VIEWS, _MOST_ROUNDS = 30, 10  # in all, and of one reference
_VIEWS_AT_ONCE = 10
_TRIED_VIEWS = 15
_RIVALS = 200  # the wrong places against which the true one is weighed
_PATCH_STEPS = {1 / 120: 3.0, 1 / 300: 4.0, 1 / 750: 4.0}  # each with its usual weight
_LEAST_PATCH_PIXEL = 0.4  # in the photos' pixels. A finer patch would show nothing new


Progress = Callable[[float], object]  # is told how much of the work is done, from 0 to 1


@dataclass(frozen=True)
class HeldOut:
    """Views of references, labelled from the other references."""

    views: Views
    placed: Placed


@dataclass(frozen=True)
class _Course:
    """All that was learned of each reference, from which a placer for any choice of them follows."""

    specimens: Specimens
    window: Window
    projections: dict[str, Projection]
    lessons: list[Lessons]
    patches: dict[float, Tensor]  # (R, K, s, s) by step, 0 where a point is not shown
    rough_weights: Tensor
    fine_weights: Tensor

    def placer(self, references: Tensor) -> Placer:
        """From those that a mask (R,) marks."""
        alignment = self.specimens.alignment
        points, is_upright = alignment.points[references], alignment.framing is Framing.UPRIGHT
        return Placer(
            self.window,
            self.projections,
            tuple(lessons.head(references) for lessons in self.lessons),
            tuple(Patches(step, _mean_of_shown(each[references])) for step, each in self.patches.items()),
            ShapePrior.anywhere(points) if is_upright else ShapePrior.fit(points, alignment.mean),
            self.rough_weights,
            self.fine_weights,
            alignment.framing,
        )

    def attempts(self, views: Views, maps: dict[str, Tensor]) -> Iterator["_Attempt"]:
        """Each reference's views, placed by a placer that has not seen it."""
        folds = self.specimens.folds
        for picture, numbers in self.specimens.pictures(views):
            placer = self.placer(folds != folds[views.owners[numbers[0]]])
            rough = placer.place({name: values[numbers] for name, values in maps.items()})
            yield _Attempt(placer, views[numbers], picture, rough)


@dataclass(frozen=True)
class _Attempt:
    placer: Placer
    views: Views
    picture: Picture
    rough: Rough

    def correlations(self) -> list[Tensor]:
        return self.placer.correlate(self.picture, self.views.frames, self.rough)

    def sharpened(self) -> Placed:
        return self.placer.sharpen(self.views.frames, self.rough, self.correlations())


def fit_placer(
    networks: Networks,
    specimens: Specimens,
    side: int,
    generator: torch.Generator,
    progress: Progress,
    recipes: Sequence[Recipe] = RECIPES,
) -> tuple[Placer, HeldOut | None]:
    """With views of about `side` squared pixels. Nothing is held out of a single reference."""
    window = _window(specimens, side)
    rounds = min(math.ceil(_VIEWS / len(specimens)), _MOST_ROUNDS)
    views = specimens.views(fr.jitters(rounds * len(specimens), 7, 0.08, 0.03, generator), reflect=True)
    channels = {recipe.source: recipe.channels for recipe in recipes}
    projections, maps = _describe(networks, specimens, views, window, channels, generator, progress)
    course = _learn(specimens, views, window, recipes, projections, maps, generator)
    everyone = torch.ones(len(specimens), dtype=torch.bool, device=networks.device)
    if not specimens.can_hold_out:
        return course.placer(everyone), None

    tried = views[: len(specimens) * min(rounds, math.ceil(_TRIED_VIEWS / len(specimens)))]
    course = _weighed(course, tried, maps)
    progress(0.9)
    if specimens.alignment.framing is Framing.UPRIGHT:  # a mirrored view has no truth in its photo's order
        is_plain = ~fr.is_mirrored(tried.frames)
        tried, maps = (
            tried[is_plain],
            {name: values[: len(is_plain)][is_plain] for name, values in maps.items()},
        )
    results = [(attempt.views, attempt.sharpened()) for attempt in course.attempts(tried, maps)]
    held_out = HeldOut(joined(views for views, _ in results), joined(placed for _, placed in results))
    return course.placer(everyone), held_out


def _learn(
    specimens: Specimens,
    views: Views,
    window: Window,
    recipes: Sequence[Recipe],
    projections: dict[str, Projection],
    maps: dict[str, Tensor],
    generator: torch.Generator,
) -> _Course:
    """With the usual weights."""
    places = window.to_unit(views.points)
    shown = _learnable(views) & geometry.inside(places.nan_to_num(2))
    lessons = [Lessons.of(one, maps[one.source], places, shown, views.owners, generator) for one in recipes]
    patches = {} if specimens.alignment.framing is Framing.UPRIGHT else _patches(specimens)
    usual = places.new_tensor([one.weight for one in recipes] + [_PATCH_STEPS[step] for step in patches])
    usual = usual.expand(places.shape[1], -1)
    return _Course(specimens, window, projections, lessons, patches, usual[:, : len(recipes)], usual)


def _weighed(course: _Course, views: Views, maps: dict[str, Tensor]) -> _Course:
    """With the weights that label these views best, when their references are held out."""
    usual = course.fine_weights[0].clone()
    rough_trials = joined(map(_rough_trials, course.attempts(views, maps)))
    course = replace(course, rough_weights=fit_weights(rough_trials, course.rough_weights[0]))
    usual[: len(course.lessons)].lerp_(course.rough_weights.mean(0), 0.7)
    fine_trials = joined(map(_fine_trials, course.attempts(views, maps)))
    return replace(course, fine_weights=fit_weights(fine_trials, usual))


def _window(specimens: Specimens, side: int) -> Window:
    has_few = specimens.alignment.points.shape[1] <= _FEW_POINTS
    low, high = specimens.alignment.corners(_WIDE_MARGIN if has_few else _MARGIN)
    step = max(
        float((high - low).prod().sqrt()) / side, 1 / (_MOST_ENLARGED * float(specimens.sizes.median()))
    )
    step = min(step, float((high - low).min()) / (6 * TOKEN))
    return Window.around(low, high, step, 2 * TOKEN)


def _learnable(views: Views) -> Tensor:
    """(N, K) bool. A point that is always hidden is learned from what hides it."""
    return views.visible | (views.points.isfinite().all(2) & ~views.visible.any(0))


def _describe(
    networks: Networks,
    specimens: Specimens,
    views: Views,
    window: Window,
    channels: dict[str, int],
    generator: torch.Generator,
    progress: Progress,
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
    """(R, K, s, s) -> (K, s, s)."""
    return patches.sum(0) / patches.flatten(2).any(2).sum(0).clamp(min=1)[:, None, None]


def _rough_trials(attempt: _Attempt) -> Trials:
    """The true places, against the likeliest others in the whole view."""
    placer, rough, views = attempt.placer, attempt.rough, attempt.views
    grid = placer.window.places(views.points.device, STRIDE)
    places = grid.flatten(0, 1)
    truths = views.points.nan_to_num()[:, :, None]
    everywhere = torch.stack([on_grid(answer, grid.shape[:2]) for answer in rough.answers], 3)
    prior = rough.expected.log_odds(places)
    odds = prior + (everywhere * placer.rough_weights[:, None]).sum(3)
    odds.scatter_(2, (places - truths).square().sum(3).argmin(2, keepdim=True), -math.inf)
    rivals = odds.topk(min(_RIVALS, len(places) - 1)).indices

    at_truths = placer.evidence_at(truths - rough.places[:, :, None], rough, ())
    evidence = torch.cat([at_truths, everywhere.take_along_dim(rivals[..., None], 2)], 2)
    priors = torch.cat([rough.expected.log_odds(truths), prior.gather(2, rivals)], 2)
    counts = views.visible & geometry.inside(placer.window.to_unit(truths[:, :, 0]))
    return Trials(evidence, priors, counts.float() / len(views))  # a reference counts once in all


def _fine_trials(attempt: _Attempt) -> Trials:
    """The true places, against the others near the rough ones."""
    rough, views = attempt.rough, attempt.views
    offsets = FINE.places(views.points.device).flatten(0, 1)
    truths = (views.points.nan_to_num() - rough.places)[:, :, None]
    moves = torch.cat([truths, offsets.expand(*truths.shape[:2], -1, 2)], 2)
    prior = rough.expected.log_odds(rough.places[:, :, None] + moves)
    prior.scatter_(2, 1 + (offsets - truths).square().sum(3).argmin(2, keepdim=True), -math.inf)
    counts = views.visible & (truths[:, :, 0].abs().amax(2) < REACH)
    return Trials(
        attempt.placer.evidence_at(moves, rough, attempt.correlations()), prior, counts.float() / len(views)
    )
