"""The paper's two steps, and the energy that they lower."""

import torch
from torch import Tensor

from ..runtime.compiling import repeated
from .linalg import eye_like, solve_positive
from .neighbours import Neighbours


def discrete_step(candidates: Tensor, energies: Tensor, tolerance: Tensor | float | None = None) -> Tensor:
    """Give each cell the candidate with the least energy (Eq. 12).

    Args:
        candidates: (B, 3, 2, K, H, W), K affine fields.
        energies: (B, K, H, W), such as each candidate's filtered cost.
        tolerance: a distance in normalised coordinates, or (B, 1, H, W) of them. Candidates that lie about
            so near the winner are averaged under a softmax of the energies, which gives those a gradient.
            None takes the winner alone.

    Returns:
        The field (B, 3, 2, H, W) of the chosen maps, the paper's T.
    """
    best = energies.min(1, keepdim=True).indices[:, None, None]
    winner = candidates.gather(3, best.expand(-1, 3, 2, -1, -1, -1))
    if tolerance is None:
        return winner[:, :, :, 0]
    gaps = (candidates[:, 0] - winner[:, 0]).detach()
    nearness = ((gaps * gaps).sum(1) + tolerance**2) ** -2
    shares = (-energies).softmax(1) * nearness
    return (candidates * shares[:, None, None]).sum(3) / shares.sum(1)[:, None, None]


def continuous_step(
    labels: Tensor,
    neighbours: Neighbours,
    weights: Tensor,
    coupling: Tensor | float,
    tolerance: Tensor | float | None = None,
) -> Tensor:
    """Fit each cell's map to its neighbours' positions, by a 3x3 solve (Eq. 15).

    For cell i, the map L minimises `coupling |L - T_i|^2 + sum_j weight_j |L j - T_j j|^2`. In the first
    term a linear part counts by how far it moves a point one cell away.

    Args:
        labels: the field T (B, 3, 2, H, W), from `discrete_step`.
        neighbours: the K cells j of each cell.
        weights: (B, K, H, W), not negative: the paper's lambda times v.
        coupling: the paper's mu, positive. As (B, 3, H, W) it has one for each of a cell's three vectors.
        tolerance: a distance in normalised coordinates, or (B, 1, H, W) of them. A neighbour that T_i misses
            by more stops pulling, as under Geman and McClure's loss, so the field may break.

    Returns:
        The field L (B, 3, 2, H, W).
    """
    residuals = neighbours.residuals(labels)
    weights = weights * neighbours.exists
    if tolerance is not None:
        weights = weights * ((residuals * residuals).sum(1) / tolerance**2 + 1) ** -2
    normal = neighbours.normal_matrix(weights)
    ridge = eye_like(normal) * (coupling[:, None] if isinstance(coupling, Tensor) else coupling)
    right = neighbours.basis.to(labels.dtype) @ (residuals * weights[:, None]).flatten(3)
    change = _solved(normal + ridge, right.transpose(1, 2).unflatten(3, labels.shape[3:]))
    return labels.addcdiv(change, neighbours.per_cell)


def energy(field: Tensor, costs: Tensor, neighbours: Neighbours, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Measure both terms of the paper's Eq. 2, as means over the cells.

    Args:
        field: (B, 3, 2, H, W).
        costs: (B, H, W), each cell's matching cost under its map.
        neighbours: the K cells j of each cell.
        weights: (B, K, H, W), as for `continuous_step`.

    Returns:
        The data term (B,), and the smoothness term (B,): `sum_j weight_j |T_i j - T_j j|^2`.
    """
    squares = neighbours.residuals(field).square().sum(1)
    return costs.mean((1, 2)), (weights * neighbours.exists * squares).sum(1).mean((1, 2))


@repeated
def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    return solve_positive(matrix, right, floor=torch.finfo(matrix.dtype).eps)
