"""How far to trust each match."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import geometry
from .solver import consistency
from .solver.guided_filter import box_sum

ROUND_TRIP = 0.08  # the miss, in unit coordinates, that halves the confidence
SIMILARITY = (0.5, 0.12)  # the cosine that halves it, and the width of that step


def confidence(field: Tensor, source: Tensor, target: Tensor, two_way: bool) -> Tensor:
    """(B, 1, n, n) in [0, 1]: features (B, C, h, w) agree, the target is hit, and the way back leads home."""
    cells = field.shape[1]
    coarse = geometry.resize_field(field, min(cells, 48))
    theirs = geometry.sample(target, geometry.positions(coarse))
    similarity = F.cosine_similarity(geometry.resize(source, coarse.shape[1]), theirs)[:, None]
    evidence = torch.sigmoid((similarity - SIMILARITY[0]) / SIMILARITY[1])
    if two_way:
        evidence = evidence / (1 + (consistency.round_trip_error(coarse) / ROUND_TRIP).square())
    # A good match among bad ones is likely chance.
    radius = max(1, coarse.shape[1] // 16)
    around = box_sum(evidence, radius) / box_sum(torch.ones_like(evidence), radius)
    trusted = geometry.resize((evidence + around) / 2, cells).clamp(0, 1)
    return trusted * geometry.inside(geometry.positions(field))[:, None]
