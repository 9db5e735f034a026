"""Similarities (..., 2, 3): making them, reading them, and fitting them to points."""

import math

import torch
from torch import Tensor

from ... import geometry


def similarity(angles: Tensor, scales: Tensor | float = 1.0, shifts: Tensor | None = None) -> Tensor:
    """From angles in radians, which turn x towards y, and shifts (..., 2). They broadcast."""
    cos = scales * angles.cos()
    sin = scales * angles.sin()
    shifts = cos.new_zeros(2) if shifts is None else shifts
    cos, sin, x, y = torch.broadcast_tensors(cos, sin, *shifts.unbind(-1))
    return torch.stack([cos, -sin, x, sin, cos, y], -1).unflatten(-1, (2, 3))


def mirrored(frames: Tensor) -> Tensor:
    """The frames that show the mirror image: own x runs the other way."""
    return frames * frames.new_tensor([-1, 1, 1])


def is_mirrored(frames: Tensor) -> Tensor:
    return _determinant(frames) < 0


def scale_of(frames: Tensor) -> Tensor:
    return _determinant(frames).abs().sqrt()


def heading_of(frames: Tensor) -> Tensor:
    """The angle by which own y is turned. `mirrored` leaves it as it is."""
    return torch.atan2(-frames[..., 0, 1], frames[..., 1, 1])


def gap(frames: Tensor, others: Tensor) -> Tensor:
    """About how far the object's rim lies apart in two frames, as a share of its size."""
    difference = frames - others
    turned = difference[..., :2].square().sum((-1, -2)) / 8
    return (turned + difference[..., 2].square().sum(-1)).sqrt() / scale_of(frames)


def fit_similarity(shape: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The similarities that take `shape` nearest to `points`, both (..., K, 2) with NaN where missing."""
    weights = _shares(shape, points, weights)
    centres = [(weights * x.nan_to_num()).sum(-2, keepdim=True) for x in (shape, points)]
    ours, theirs = (shape - centres[0]).nan_to_num(), (points - centres[1]).nan_to_num()
    spread = (weights * ours.square()).sum((-1, -2)).clamp(min=1e-12)
    cos = (weights * ours * theirs).sum((-1, -2)) / spread
    sin = (weights * ours * theirs.flip(-1)).sum(-2).diff(dim=-1)[..., 0].neg() / spread
    linear = torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))
    return geometry.through(linear, centres[0][..., 0, :], centres[1][..., 0, :])


def fit_shift(shape: Tensor, points: Tensor, weights: Tensor | None = None) -> Tensor:
    """The same without turning or scaling."""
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


def _determinant(frames: Tensor) -> Tensor:
    return frames[..., 0, 0] * frames[..., 1, 1] - frames[..., 0, 1] * frames[..., 1, 0]


def _shares(shape: Tensor, points: Tensor, weights: Tensor | None) -> Tensor:
    """(..., K, 1), summing to 1 over the points that both have."""
    shared = (shape + points).isfinite().all(-1).to(points.dtype)
    shared = shared if weights is None else shared * weights
    return (shared / shared.sum(-1, keepdim=True).clamp(min=1e-12))[..., None]
