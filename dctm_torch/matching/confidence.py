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
# A logistic fit to "correct at 0.1" on willow-tuning, rounded.
_SUPPORT, _REGIONAL_SUPPORT, _ROUND_TRIP, _BIAS = 0.9, 4.5, -0.4, -2.2
_BENDING, _USUAL_BENDING = -4.0, 0.3


def confidence(field: Tensor, source: Tensor, target: Tensor, two_way: bool) -> Tensor:
    """(B, 1, 24, 24) in [0, 1], from the field and both images' features (B, C, h, w).

    Its main evidence is *support*: the share of a cell's softmax over the whole target that lies near
    its match. That is low for a cell with no counterpart, and for one with many.
    """
    field = geometry.resize_field(field, _CELLS)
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
    logit = (
        _SUPPORT * (support + 0.01).log() + _REGIONAL_SUPPORT * regional + _ROUND_TRIP * (miss + 0.02).log()
    )
    logit = logit + _BIAS
    return torch.sigmoid(logit + _BENDING * (_bending(field, logit.sigmoid() + 1e-3) - _USUAL_BENDING))


def _bending(field: Tensor, weights: Tensor) -> Tensor:
    """How much (B, 1, n, n) the linear parts around a cell differ. A change of viewpoint bends the field."""

    def around(values: Tensor, radius: int) -> Tensor:
        return box_mean(values * weights, radius) / box_mean(weights, radius)

    linear = field[..., :2].flatten(3).movedim(3, 1)
    usual = around(linear, 5)
    return around((linear - usual).norm(dim=1, keepdim=True) / (usual.norm(dim=1, keepdim=True) + 1e-6), 4)
