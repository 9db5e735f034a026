"""SLIC segments (Achanta et al., 2012). Each stays near its seed, so that all shapes are static."""

import math

import torch
from torch import Tensor

from ..runtime.constants import constant
from .fields import at_cells


def slic(image: Tensor, segments: int = 500, *, compactness: float = 0.15, iterations: int = 3) -> Tensor:
    """Group an image's pixels into segments of like colour. A segment need not be connected.

    Args:
        image: (B, C, H, W), with values that span about 1.
        segments: about how many. Their seeds lie on a square grid.
        compactness: the difference in colour that one step between seeds is worth.
        iterations: of k-means.

    Returns:
        Each pixel's segment (B, H, W), as the number of its seed, row by row.
    """
    if image.ndim != 4 or segments < 1:
        raise ValueError(f"slic takes (B, C, H, W) and segments from 1, got {tuple(image.shape)}, {segments}")
    step = max(1, round(math.sqrt(image.shape[2] * image.shape[3] / segments)))
    return slic_by_step(image, step, compactness, iterations)


def slic_by_step(image: Tensor, step: int, compactness: float = 0.15, iterations: int = 3) -> Tensor:
    """`slic`, with so many pixels between the seeds."""
    batch, _, height, width = image.shape
    across, down = math.ceil(width / step), math.ceil(height / step)
    (x, columns), (y, rows) = (_along_axis(length, step, image.device) for length in (width, height))
    options = (rows[:, None, :, None] * across + columns[None, :, None]).flatten(0, 1)[None]  # (1, 4, H, W)
    places = torch.stack(torch.broadcast_tensors(x, y[:, None])).expand(batch, -1, -1, -1)
    points = torch.cat([torch.ones_like(image[:, :1]), image.detach(), places * compactness], 1)

    labels = options[:, :1].expand(batch, -1, -1, -1)
    for _ in range(iterations):
        index = labels.flatten(2).expand(-1, points.shape[1], -1)
        sums = points.new_zeros(*points.shape[:2], across * down).scatter_add(2, index, points.flatten(2))
        centres = sums[:, 1:] / sums[:, :1].clamp(min=1)
        gaps = at_cells(centres[..., None], options) - points[:, 1:, None]
        nearest = (gaps * gaps).sum(1).min(1, keepdim=True).indices
        labels = options.expand(batch, -1, -1, -1).gather(1, nearest)
    return labels[:, 0]


@constant
def _along_axis(length: int, step: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each pixel's place in steps (L,), and the two seeds around it (2, L), the nearer one first."""
    pixels = torch.arange(length, device=device)
    own = pixels // step
    other = own + 2 * (pixels % step * 2 >= step) - 1
    return pixels.float() / step, torch.stack([own, other.clamp(0, (length - 1) // step)])
