"""`dctm evaluate labeller-ablation`: a fitted labeller, with one part left out at a time."""

from collections.abc import Callable, Collection
from dataclasses import replace

import torch

from ..config import MIN_SCORE
from ..labeller.finding.templates import TemplateFinder
from ..labeller.labeller import Labeller
from ..labeller.placing.placer import Placer
from ..labeller.references import references_of
from ..labeller.routes import FittedRoute
from ..labeller.state import LabellerState
from ..labeller.views.networks import SEMANTICS
from ..model import DCTM
from .landmarks import LandmarkRun, LandmarkSet

Change = Callable[[FittedRoute], FittedRoute]

_PATCHES = "patches"
_OF_DINOV2, _OF_RESNET = ("textures", "parts", "tokens"), ("corners", "edges")


def ablate_labeller(
    model: DCTM, landmarks: LandmarkSet, count: int, limit: int | None
) -> dict[str, dict[str, float]]:
    """Each variant's figures on one set. Nothing is fitted again, so the other parts keep their weights."""
    chosen = [annotation for members in landmarks.references[:count] for annotation in members]
    state = LabellerState.fit(model, references_of(chosen), "fit", progress=False)
    rows = {}
    for name, change in variants().items():
        categories = {
            key: replace(
                category,
                routes=tuple(change(r) if isinstance(r, FittedRoute) else r for r in category.routes),
            )
            for key, category in state.categories.items()
        }
        run = LandmarkRun(Labeller(replace(state, categories=categories)), landmarks, 0.0, MIN_SCORE)
        figures = run.test(None, limit, seed=0).figures
        rows[name] = {column: figures[column] for column in ("mean %", "median %", "found")}
    return rows


def variants() -> dict[str, Change]:
    return {
        "the labeller": lambda route: route,
        "without DINOv2's filters": _without(_OF_DINOV2),
        "without ResNet-18's filters": _without(_OF_RESNET),
        "without the descriptor's filters": _without([SEMANTICS]),
        "without the patches": _without([_PATCHES]),
        "without the heatmaps": _on_placer(lambda placer: replace(placer, heatmaps=None)),
        "with equal weights": _on_placer(_equally_weighed),
        "without the shape prior": _on_placer(_without_shape_prior),
        "without the pose prior": _without_pose_prior,
        "the mean shape in the found frame": _on_placer(_without_evidence),
    }


def _on_placer(change: Callable[[Placer], Placer]) -> Change:
    return lambda route: replace(
        route, point_model=replace(route.point_model, placer=change(route.point_model.placer))
    )


def _without(sources: Collection[str]) -> Change:
    """The change that gives these sources of evidence no weight."""

    def change(placer: Placer) -> Placer:
        names = [filters.source for filters in placer.filters] + [_PATCHES] * len(placer.patches)
        is_kept = placer.fine_weights.new_tensor([name not in sources for name in names])
        coarse_weights = placer.coarse_weights * is_kept[: len(placer.filters)]
        return replace(placer, coarse_weights=coarse_weights, fine_weights=placer.fine_weights * is_kept)

    return _on_placer(change)


def _without_evidence(placer: Placer) -> Placer:
    coarse, fine = map(torch.zeros_like, (placer.coarse_weights, placer.fine_weights))
    return replace(placer, coarse_weights=coarse, fine_weights=fine, heatmaps=None)


def _equally_weighed(placer: Placer) -> Placer:
    coarse, fine = (
        weights.mean().expand_as(weights) for weights in (placer.coarse_weights, placer.fine_weights)
    )
    return replace(placer, coarse_weights=coarse, fine_weights=fine)


def _without_shape_prior(placer: Placer) -> Placer:
    """The placer whose points are independent, and may each lie an object's size from their mean."""
    covariance = torch.eye(len(placer.prior.covariance)).to(placer.prior.covariance)
    return replace(placer, prior=replace(placer.prior, covariance=covariance))


def _without_pose_prior(route: FittedRoute) -> FittedRoute:
    if not isinstance(route.finder, TemplateFinder):
        return route
    prior = replace(route.finder.prior, flip_noise=0.0, turn_noise=0.0)
    return replace(route, finder=replace(route.finder, prior=prior))
