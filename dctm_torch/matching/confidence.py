"""How far to trust each match."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..solver import consistency
from ..solver.guided_filter import box_mean

_CELLS = 24
_TEMPERATURE = 0.05  # of the softmax over the target
_NEAR = 0.1  # in unit coordinates
# A logistic fit to "correct at 0.1" on the tuning pairs and on pairs of unrelated images, rounded.
_WEIGHTS, _BIAS = (0.9, 4.5, -0.4, 0.0), -2.2


def confidence(field: Tensor, source: Tensor, target: Tensor, two_way: bool) -> Tensor:
    """(B, 1, 24, 24) in [0, 1], from the field and both images' features (B, C, h, w)."""
    terms = zip(_WEIGHTS, evidence(field, source, target, two_way), strict=True)
    return torch.stack([weight * term for weight, term in terms]).sum(0).add(_BIAS).sigmoid()


def evidence(field: Tensor, source: Tensor, target: Tensor, two_way: bool) -> list[Tensor]:
    """For each cell: its support, its region's, its round trip's error, and the cosine at its match.

    *Support* is the share of a cell's softmax over the whole target that lies near its match. It is low
    for a cell with no counterpart, and for one with many.
    """
    field = geometry.nearest_cells(field, _CELLS)
    ours, theirs = (F.normalize(geometry.resize(x, _CELLS), dim=1).flatten(2) for x in (source, target))
    similarity = ours.mT @ theirs
    shares = (similarity / _TEMPERATURE).softmax(2).unflatten(2, (_CELLS, _CELLS))
    axis = geometry.centres(_CELLS, field.device)[0, :, 0]
    gaps = (geometry.positions(field).flatten(1, 2)[..., None] - axis) / _NEAR
    near_x, near_y = gaps.square().clamp(max=60).mul(-0.5).exp().unbind(2)
    support = ((shares * near_x[:, :, None]).sum(3) * near_y).sum(2).view(-1, 1, _CELLS, _CELLS)

    # Parts of an object are right or wrong together. The weights keep background out of that average.
    weights = similarity.amax(2).view_as(support).clamp(min=0.05) ** 4
    regional = box_mean(support * weights, 4) / box_mean(weights, 4).clamp(min=1e-6)
    miss = consistency.round_trip_error(field) if two_way else torch.full_like(support, _NEAR / 2)
    places = geometry.positions(field).reshape(-1, 1, 1, 2)
    cosine = geometry.sample(similarity.view(-1, 1, _CELLS, _CELLS), places).view_as(support)
    return [(support + 0.01).log(), regional, (miss + 0.02).log(), cosine]
