"""Sums and means over windows, which are cut at the border."""

import torch
from torch import Tensor

from ..runtime.constants import constant


def box_sum(values: Tensor, radius: int) -> Tensor:
    """Sums over (2 radius + 1)^2 windows of (..., H, W), in time free of the radius."""
    for dim in (-1, -2):
        length = values.shape[dim]
        reach = min(radius, length - 1)
        running = values.cumsum(dim)
        total = running.narrow(dim, length - 1, 1)
        beyond = total.expand_as(running.narrow(dim, 0, reach))
        values = torch.cat([running.narrow(dim, reach, length - reach), beyond], dim)
        values.narrow(dim, reach + 1, length - reach - 1).sub_(running.narrow(dim, 0, length - reach - 1))
    return values


def box_mean(values: Tensor, radius: int, pooled: int = 1) -> Tensor:
    """Means over the same windows of square (..., S, S), after blocks of `pooled` a side are averaged.

    It is two matrix products, which on a lattice are fewer and quicker operations than `box_sum`.
    """
    means = _means(values.shape[-1], radius, pooled, values.device)
    return means @ (values @ means.T)


@constant
def _means(length: int, radius: int, pooled: int, device: torch.device) -> Tensor:
    blocks = torch.arange(length, device=device) // pooled
    counts = ((blocks[::pooled, None] - blocks).abs() <= radius).to(torch.float32)
    return counts / counts.sum(1, keepdim=True)


def bell_mean(values: Tensor, width: float) -> Tensor:
    """Means of square (..., S, S) under a Gaussian whose standard deviation is `width`."""
    means = _bells(values.shape[-1], width, values.device)
    return means @ (values @ means.T)


@constant
def _bells(length: int, width: float, device: torch.device) -> Tensor:
    places = torch.arange(length, dtype=torch.float32, device=device)
    # The floor keeps products from becoming denormal numbers, which are slow on a CPU.
    return ((places[:, None] - places).square() / (-2 * width**2)).clamp(min=-20).softmax(1)
