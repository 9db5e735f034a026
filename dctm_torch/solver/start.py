"""One affine map for the whole image, fitted robustly."""

import torch
from torch import Tensor

from .. import geometry
from .linalg import eye_like, outer, solve_positive

_TOLERANCES = (1.0, 0.5, 0.3, 0.2, 0.15)  # of the residual, in unit coordinates, round by round
_RIDGE = 0.002  # holds the linear part to the prior where the points lie on a line
_MIN_AREA = 0.03


def fit_affine(points: Tensor, positions: Tensor, weights: Tensor, prior: Tensor) -> Tensor:
    """Maps (B, 2, 3) from `points` (N, 2) to `positions` (B, N, 2) with `weights` (B, N).

    Least squares, reweighted with a shrinking tolerance. A fit that collapses the image, or
    mirrors it against `prior` (B, 2, 3), gives way to the prior.
    """
    basis = torch.cat([points, torch.ones_like(points[:, :1])], 1).T[None]  # (1, 3, N)
    wanted = (positions - geometry.apply(prior[:, None], points)).mT
    products = outer(
        basis.expand(len(wanted), -1, -1), torch.cat([basis.expand(len(wanted), -1, -1), wanted], 1)
    )
    residual = wanted
    for tolerance in _TOLERANCES:
        share = weights / (1 + residual.square().sum(1) / tolerance**2).square()
        share = share / (share.sum(1, keepdim=True) + 1e-9)
        normal, right = (products * share[:, None, None]).sum(3).split([3, 2], 2)
        change = solve_positive(normal + _RIDGE * eye_like(normal), right, floor=_RIDGE)
        residual = wanted - (change[..., None] * basis[:, :, None]).sum(1)
    fitted = prior + change.mT
    sound = _determinant(fitted) / _determinant(prior) > _MIN_AREA
    return fitted.where(sound[:, None, None], prior)


def _determinant(maps: Tensor) -> Tensor:
    return maps[:, 0, 0] * maps[:, 1, 1] - maps[:, 0, 1] * maps[:, 1, 0]
