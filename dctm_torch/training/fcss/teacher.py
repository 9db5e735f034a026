"""Weak supervision: matches between images of one class that survive the round trip."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import geometry
from ...config import Config
from ...descriptors.cosine import CosineCost, Cosines
from ...descriptors.head import standardised
from ...io.tensors import read_tensors, write_tensors
from ...ops.fields import to_maps
from ...solver.consistency import opposite
from ...solver.fitting import fit_affine
from ...solver.noise import Noise, noise_table
from ...solver.pyramid import Problem, Solver
from ..whitening import LinearProjection
from .views import ClassViews

CELLS = 20
_PARTNERS = 4  # each image is paired with this many of the class's others
# The paper's solver, as the learned one has seen labels.
_CONFIG = Config(solver="paper", levels=(12, CELLS), iterations=(2, 3), radius=8, data_weight=300)
_BUDGET = 2**28


@dataclass(frozen=True)
class PseudoLabels:
    """P directed pairs of one class's whole views."""

    pairs: Tensor  # (P, 2) image indices
    fields: Tensor  # (P, CELLS, CELLS, 2, 3)
    weights: Tensor  # (P, CELLS, CELLS): how surely each cell is a positive


def cached_labels(
    views: ClassViews, whitening: LinearProjection, path: Path, device: torch.device
) -> PseudoLabels:
    if not path.exists():
        features = F.normalize(whitening(deep_tokens(views).to(device)), dim=1)
        write_tensors(path, "labels", 1, vars(label(features)))
    return PseudoLabels(**read_tensors(path, "labels", 1)[0])


def deep_tokens(views: ClassViews, images: int | None = None) -> Tensor:
    """The two deepest activations of the whole views, as the head sees them."""
    side = views.activations[-1].shape[-1]
    return standardised(
        [geometry.resize(depth[:images, 0].float(), side) for depth in views.activations[-2:]]
    )


@torch.no_grad()
def label(features: Tensor) -> PseudoLabels:
    """Match a class's images with the solver, on untrained features (images, C, h, w)."""
    device = features.device
    places = geometry.centres(CELLS, device).flatten(0, 1)
    pairs = _choose_pairs(features.mean((2, 3)).cpu())
    parts = []
    for some in pairs.split(8):
        both_ways = torch.cat([some, some.flip(1)])
        source, target = features[both_ways[:, 0]], features[both_ways[:, 1]]
        cosines = Cosines(source, target, two_way=True)
        best, nearest = cosines.table(CELLS, CELLS).clamp(min=0).max(2)
        start = fit_affine(places, places[nearest], best**4, geometry.identity(len(source), device))
        cost = partial(CosineCost, cosines, budget=_BUDGET)
        solved = Solver(_CONFIG)(Problem(cost, source), start, Noise(noise_table(0).to(device)))
        field = to_maps(solved.field).contiguous()
        parts.append((both_ways, field.cpu(), _weights(field, source, target).cpu()))
    return PseudoLabels(*(torch.cat(column) for column in zip(*parts, strict=True)))


def _choose_pairs(summaries: Tensor) -> Tensor:
    """Unordered pairs (P, 2): each image with those of its class that look most like it."""
    summaries = F.normalize(summaries, dim=1)
    similarity = (summaries @ summaries.T).fill_diagonal_(-2)
    partners = similarity.topk(min(_PARTNERS, len(summaries) - 1)).indices
    owners = torch.arange(len(summaries))[:, None].expand_as(partners)
    return torch.stack([owners, partners], 2).flatten(0, 1).sort(1).values.unique(dim=0)


def _weights(field: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """How surely each cell is a positive: its match returns home, and is nearly a nearest neighbour."""
    source = F.normalize(geometry.resize(source, CELLS), dim=1)
    similarity = (source * F.normalize(geometry.sample(target, geometry.positions(field)), dim=1)).sum(1)
    nearest = (source.flatten(2).mT @ target.flatten(2)).amax(2).view_as(similarity)
    moves = geometry.positions(field) - geometry.centres(CELLS, field.device)
    back = geometry.sample(opposite(moves).movedim(3, 1), geometry.positions(field)).movedim(1, 3)
    returns = ((moves + back).norm(dim=3) / 0.07).square().mul(-0.5).exp() * geometry.inside(
        geometry.positions(field)
    )
    return returns * ((similarity - nearest).clamp(max=0) / 0.1).exp() * similarity.clamp(min=0)
