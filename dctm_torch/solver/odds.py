"""The odds of every place of the target, for every cell of the source, and the peaks in them.

There are P cells, and M = m x m places on a square grid `places` (m, m, 2) in unit coordinates.
"""

import torch
from torch import Tensor

from ..runtime.compiling import repeated
from .tuning import Value


def likelihood_of(costs: Tensor, temperature: Value) -> Tensor:
    """exp(-cost / temperature) for costs (B, P, M), scaled so that each cell's best place has 1."""
    advantage = costs.amin(2, keepdim=True) - costs
    # The floor keeps the result from being a denormal number, which is slow on a CPU.
    return advantage.div_(temperature).clamp_(min=-30).exp_()


def bumps_at(points: Tensor, places: Tensor, width: Value) -> Tensor:
    """Gaussians around points (B, P, ..., 2), whose `width` is in unit coordinates.

    A Gaussian is the product of one along x and one along y. Only these factors (B, P, ..., 2, m) are made.
    """
    gaps = points.contiguous()[..., None] - places[0, :, 0]  # or `flatten` would copy the far larger result
    exponents = (gaps * gaps).flatten(2).mul_(-0.5 / width**2)
    return exponents.clamp_(min=-20).exp_().view_as(gaps)


@repeated
def highest_peak(
    likelihood: Tensor, bumps: Tensor, bonus: Tensor, places: Tensor, width: Value
) -> tuple[Tensor, Tensor]:
    """The best match of each cell under odds = likelihood * (1 + the sum of bonus * bump).

    Args:
        likelihood: (B, P, M).
        bumps: (B, P, K, 2, m), from `bumps_at`: the K places where each cell is expected.
        bonus: (B, P, K), how many times likelier a match is for landing on each.
        places: (m, m, 2).
        width: of the window in which the best place is averaged with those around it.

    Returns:
        The peak's centre (B, P, 2), and its share (B, P) of all the cell's odds.
    """
    across, down = bumps[..., 0, :], bumps[..., 1, :]
    prior = (down * bonus[..., None]).mT @ across  # (B, P, m, m): one product sums all K bumps
    odds = prior.add_(1).mul_(likelihood.view_as(prior)).flatten(2)
    best_place = places.flatten(0, 1)[odds.max(2).indices]
    centre, mass = centre_around(best_place, odds, places, width)
    return centre, mass / odds.sum(2)


def centre_around(points: Tensor, odds: Tensor, places: Tensor, width: Value) -> tuple[Tensor, Tensor]:
    """The centre (B, P, 2) and the mass (B, P) of the odds (B, P, M) under a Gaussian at each point."""
    odds = odds.unflatten(2, places.shape[:2])
    across, down = bumps_at(points, places, width).unbind(2)
    by_row = (odds @ across[..., None])[..., 0] * down
    by_column = (down[:, :, None] @ odds)[:, :, 0] * across
    mass = by_row.sum(2)
    moments = (torch.stack([by_column, by_row], 2) * places[0, :, 0]).sum(3)
    return moments / mass[..., None], mass
