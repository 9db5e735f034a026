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
        return F.normalize(geometry.resize(coarse, 2 * coarse.shape[-1]) + self._detail(coarse), dim=1)

    def _detail(self, coarse: Tensor) -> Tensor:
        """`conv_transpose2d` with a stride of 2 and a padding of 1, for which cuDNN is slow in groups.

        Each 2x2 block of its output is a linear function of the four cells around that block's middle.
        """
        batch, _, rows, columns = coarse.shape
        width = WIDTH // _GROUPS
        padded = F.pad(coarse.movedim(1, 3), (0, 0, 1, 1, 1, 1)).unflatten(3, (_GROUPS, width))
        ends = slice(1, None), slice(None, -1)
        around = torch.stack([padded[:, down, across] for down in ends for across in ends], 4)
        taps = self.upsampling.view(_GROUPS, width, width, 2, 2, 2, 2).permute(0, 3, 5, 1, 4, 6, 2)
        blocks = around.reshape(-1, _GROUPS, 4 * width).transpose(0, 1) @ taps.reshape(_GROUPS, 4 * width, -1)
        blocks = blocks.view(_GROUPS, batch, rows + 1, columns + 1, 2, 2, width).permute(1, 2, 4, 3, 5, 0, 6)
        return blocks.reshape(batch, 2 * rows + 2, -1, WIDTH)[:, 1:-1, 1:-1].movedim(3, 1)


def standardised(activations: Sequence[Tensor]) -> Tensor:
    """Maps (B, C, n, n) side by side on the last one's grid, each vector scaled to a mean square of one."""
    on_one_grid = (geometry.resize(depth, activations[-1].shape[-1]) for depth in activations)
    return torch.cat([F.normalize(depth, dim=1) * math.sqrt(depth.shape[1]) for depth in on_one_grid], 1)
