"""From a backbone's tokens to features for matching, on a grid twice as fine."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry

WIDTH = 256
_GROUPS = 8  # of channels, within which the upsampling mixes


class Head(nn.Module):
    """A linear projection, and a learned correction to its bilinear upsampling."""

    def __init__(self, channels: Sequence[int], generator: torch.Generator) -> None:
        super().__init__()
        noise = torch.randn(WIDTH, sum(channels), 1, 1, generator=generator, dtype=torch.float32)
        self.projection = nn.Parameter(noise / math.sqrt(sum(channels)))
        self.centring = nn.Parameter(noise.new_zeros(WIDTH))
        self.upsampling = nn.Parameter(noise.new_zeros(WIDTH, WIDTH // _GROUPS, 4, 4))

    def forward(self, tokens: Tensor) -> Tensor:
        """`standardised` activations (B, C, n, n) -> unit vectors (B, 256, 2n, 2n)."""
        coarse = F.conv2d(tokens, self.projection, self.centring)
        detail = F.conv_transpose2d(coarse, self.upsampling, stride=2, padding=1, groups=_GROUPS)
        return F.normalize(geometry.resize(coarse, 2 * coarse.shape[-1]) + detail, dim=1)


def standardised(activations: Sequence[Tensor]) -> Tensor:
    """Maps (B, C, n, n) side by side on the last one's grid, each vector scaled to a mean square of one."""
    on_one_grid = (geometry.resize(depth, activations[-1].shape[-1]) for depth in activations)
    return torch.cat([F.normalize(depth, dim=1) * math.sqrt(depth.shape[1]) for depth in on_one_grid], 1)
