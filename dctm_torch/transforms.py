"""Similarities (..., 2, 3): making them, reading them, and fitting them to points."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import geometry


def similarity(angles: Tensor, scales: Tensor | float = 1.0, shifts: Tensor | None = None) -> Tensor:
    """Similarities from angles in radians, which turn x towards y, scales and shifts (..., 2).

    They broadcast.
    """
    cos = scales * angles.cos()
    sin = scales * angles.sin()
    shifts = cos.new_zeros(2) if shifts is None else shifts
    cos, sin, x, y = torch.broadcast_tensors(cos, sin, *shifts.unbind(-1))
    return torch.stack([cos, -sin, x, sin, cos, y], -1).unflatten(-1, (2, 3))


def mirrored(frames: Tensor) -> Tensor:
    """The frames that show the mirror image: own x runs the other way."""
    return frames * frames.new_tensor([-1, 1, 1])


def is_mirrored(frames: Tensor) -> Tensor:
    return geometry.determinant(frames) < 0


def scale_of(frames: Tensor) -> Tensor:
    return geometry.determinant(frames).abs().sqrt()


def heading_of(frames: Tensor) -> Tensor:
    """The angle by which own y is turned. `mirrored` leaves it as it is."""
    return torch.atan2(-frames[..., 0, 1], frames[..., 1, 1])


def gap(frames: Tensor, others: Tensor) -> Tensor:
    """About how far the object's rim lies apart in two frames, as a share of its size."""
    difference = frames - others
    turned = difference[..., :2].square().sum((-1, -2)) / 8
    return (turned + difference[..., 2].square().sum(-1)).sqrt() / scale_of(frames)


def fit_similarity(shape: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The similarities that take `shape` nearest to `points`, by least squares (Umeyama, 1991).

    Args:
        shape: (..., K, 2), NaN where a point is missing.
        points: (..., K, 2), likewise.
        weights: (..., K). None weighs all points alike.
    """
    moments = _Moments.of(shape, points, weights)
    spread = moments.spreads[0].clamp(min=1e-12)
    return moments.similarity(moments.cos / spread, moments.sin / spread)


def fit_symmetrically(shape: Tensor, points: Tensor, weights: Tensor, handedness: Tensor) -> Tensor:
    """`fit_similarity` with the ratio of the two spreads as its scale (Horn, 1987).

    A poor fit, such as one of the wrong hand, does not shrink that. `handedness` (...,) is -1 to mirror
    `shape` first, and else 1.
    """
    flip = torch.stack([handedness, torch.ones_like(handedness)], -1)[..., None, :]
    moments = _Moments.of(shape * flip, points, weights)
    angle = torch.atan2(moments.sin, moments.cos)
    scale = ((moments.spreads[1] + 1e-4) / (moments.spreads[0] + 1e-4)).sqrt()
    return moments.similarity(scale * angle.cos(), scale * angle.sin()) * F.pad(flip, (0, 1), value=1)


class _Moments(NamedTuple):
    """Of two shapes: their centres (..., 2), their variances, and their mean dot and cross product."""

    centres: list[Tensor]
    spreads: list[Tensor]
    cos: Tensor
    sin: Tensor

    @classmethod
    def of(cls, shape: Tensor, points: Tensor, weights: Tensor | None) -> "_Moments":
        shares = _shares(shape, points, weights)
        centres = [(shares * values.nan_to_num()).sum(-2) for values in (shape, points)]
        (x, y), (u, v) = (
            ((values - centre[..., None, :]).nan_to_num() * shares.sqrt()).unbind(-1)
            for values, centre in zip((shape, points), centres, strict=True)
        )
        spreads = [(x * x + y * y).sum(-1), (u * u + v * v).sum(-1)]
        return cls(centres, spreads, (x * u + y * v).sum(-1), (x * v - y * u).sum(-1))

    def similarity(self, cos: Tensor, sin: Tensor) -> Tensor:
        """The maps that take one centre to the other, with these scaled cosines and sines."""
        return geometry.through(torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2)), *self.centres)


def in_normalised(maps: Tensor, source_halves: Tensor, target_halves: Tensor) -> Tensor:
    """Maps (B, 2, 3) between pixels that count from two images' centres, as maps of normalised coordinates.

    The halves (B, 2) are half of each image's width and height. A turn is a similarity only in pixels.
    """
    return maps * F.pad(source_halves, (0, 1), value=1.0)[:, None] / target_halves[..., None]


def fit_shift(shape: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The shifts, as maps (..., 2, 3), that take `shape` nearest to `points`, both (..., K, 2)."""
    shifts = (_shares(shape, points, weights) * (points - shape).nan_to_num()).sum(-2)
    return similarity(shifts.new_zeros(()), 1.0, shifts)


def upright_around(points: Tensor, least_size: float = 0) -> Tensor:
    """The upright frames of the squares around `points` (..., K, 2), which are NaN where missing."""
    low, high = points.nan_to_num(math.inf).amin(-2), points.nan_to_num(-math.inf).amax(-2)
    return similarity(low.new_zeros(()), (high - low).amax(-1).clamp(min=least_size), (low + high) / 2)


def jitters(count: int, degrees: float, scale: float, shift: float, generator: torch.Generator) -> Tensor:
    """(count, 2, 3) similarities near the identity, each part uniform within its limit."""
    draws = 2 * torch.rand(count, 4, generator=generator, dtype=torch.float32, device="cpu") - 1
    return similarity(draws[:, 0] * math.radians(degrees), (draws[:, 1] * scale).exp(), draws[:, 2:] * shift)


def size_of(points: Tensor) -> float:
    """The longest distance between two of the points (K, 2) that have a place, or 0."""
    placed = points[points.isfinite().all(1)]
    return float(torch.pdist(placed.cpu()).max()) if len(placed) > 1 else 0.0


def _shares(shape: Tensor, points: Tensor, weights: Tensor | None) -> Tensor:
    """Weights (..., K, 1) that sum to 1 over the points that both shapes have."""
    shared = (shape + points).isfinite().all(-1).to(points.dtype)
    shared = shared if weights is None else shared * weights
    return (shared / shared.sum(-1, keepdim=True).clamp(min=1e-12))[..., None]
