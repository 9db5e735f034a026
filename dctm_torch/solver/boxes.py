"""Sums and means over windows, which are cut at the border.

Each is two matrix products, which on a lattice are fewer and quicker operations than running sums.
"""

import torch
from torch import Tensor

from ..runtime.constants import constant


def box_sum(values: Tensor, radius: int) -> Tensor:
    """Sums over (2 radius + 1)^2 windows of (..., H, W), in time free of the radius."""
    down, across = (_windows(length, radius, 1, values.device) for length in values.shape[-2:])
    return down.to(values.dtype) @ (values @ across.to(values.dtype).T)


def box_mean(values: Tensor, radius: int, pooled: int = 1) -> Tensor:
    """Means over the same windows of square (..., S, S), after blocks of `pooled` a side are averaged."""
    means = _means(values.shape[-1], radius, pooled, values.device)
    return means @ (values @ means.T)


@constant
def _windows(length: int, radius: int, pooled: int, device: torch.device) -> Tensor:
    blocks = torch.arange(length, device=device) // pooled
    return ((blocks[::pooled, None] - blocks).abs() <= radius).to(torch.float32)


@constant
def _means(length: int, radius: int, pooled: int, device: torch.device) -> Tensor:
    counts = _windows(length, radius, pooled, device)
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
