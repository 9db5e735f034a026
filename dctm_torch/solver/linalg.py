"""Small matrices at every cell, laid out (B, rows, columns, ...) so that each step is elementwise."""

import torch
from torch import Tensor


def solve_positive(matrix: Tensor, right: Tensor, floor: float = 1e-9) -> Tensor:
    """X with matrix (B, k, k, ...) @ X = right (B, k, m, ...), for positive definite matrices.

    Gauss-Jordan elimination, which such matrices need no pivoting for. `floor` is a lower bound on
    their eigenvalues, and so on the pivots, that rounding is not allowed to cross.
    """
    size = matrix.shape[1]
    system = torch.cat([matrix, right], 2)
    for _ in range(size):
        # The pivot is always in the corner: its column is dropped and its row goes to the end.
        row = system[:, :1, 1:] / system[:, :1, :1].clamp(min=floor)
        system = torch.cat([torch.addcmul(system[:, 1:, 1:], system[:, 1:, :1], row, value=-1), row], 1)
    return system


def outer(left: Tensor, right: Tensor) -> Tensor:
    """(B, k, ...) and (B, m, ...) -> (B, k, m, ...)."""
    return left[:, :, None] * right[:, None]


def eye_like(matrix: Tensor) -> Tensor:
    """The identity, shaped to broadcast against (B, k, k, ...)."""
    size = matrix.shape[1]
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    return eye.view(1, size, size, *[1] * (matrix.ndim - 3))


def least_eigenvalue(matrix: Tensor) -> Tensor:
    """Symmetric (B, 2, 2, ...) -> (B, 1, ...)."""
    a, b, _, d = matrix.flatten(1, 2).split(1, 1)
    return (a + d - torch.hypot(a - d, 2 * b)) / 2
