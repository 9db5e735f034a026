"""SLIC segments (Achanta et al., 2012), each confined near its seed so that all shapes are static."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import geometry
from ..config import CELL_PIXELS

_ROUNDS = 3
_COMPACTNESS = 0.15  # the guide distance that one step between seeds is worth


def seed_step(cells: int, count_at_vga: int) -> int:
    """Cells between seeds. The number of segments grows as the area to the power 3/4."""
    count = count_at_vga * ((cells * CELL_PIXELS) ** 2 / (640 * 480)) ** 0.75
    return min(max(1, round(cells / math.sqrt(count))), cells)


def patches(cells: int, step: int, offsets: Tensor) -> tuple[Tensor, Tensor]:
    """For each seed, the square of cells at `offsets` (m,) from its block's corner.

    Returns flat indices (K, m * m), clamped to the lattice, and which of them were on it.
    """
    axis = torch.arange(0, cells, step, device=offsets.device)[:, None] + offsets
    clamped = axis.clamp(0, cells - 1)
    real = clamped == axis
    index = clamped[:, None, :, None] * cells + clamped[None, :, None, :]
    valid = real[:, None, :, None] & real[None, :, None, :]
    return index.flatten(2).flatten(0, 1), valid.flatten(2).flatten(0, 1)


@dataclass(frozen=True)
class Segments:
    """K segments of a lattice of N cells. Segment k may hold any of the R cells `reach[k]`."""

    cells: int
    step: int
    reach: Tensor  # (K, R) flat cell indices
    member: Tensor  # (B, K, R): whether the segment holds that cell
    slot: Tensor  # (B, N): each cell's place in the flattened (K, R)

    @property
    def label(self) -> Tensor:
        """(B, N): each cell's segment."""
        return self.slot // self.reach.shape[1]

    def neighbours(self, jump: int) -> Tensor:
        """(K, 4): the segments whose seeds are `jump` seeds up, left, right and down."""
        side = math.ceil(self.cells / self.step)
        around, _ = patches(side, 1, torch.arange(-1, 2, device=self.reach.device) * jump)
        return around[:, 1::2]

    def pick(self, noise: Tensor) -> Tensor:
        """(B, K): a random cell of each segment, chosen by `noise` (K, R) in [-1, 1]."""
        choice = (noise + 4 * self.member).argmax(2, keepdim=True)
        return self.reach.expand_as(self.member).gather(2, choice)[..., 0]


def slic(guide: Tensor, step: int) -> Segments:
    """Segment a guide (B, G, n, n). Each cell joins one of the four seeds around it."""
    batch, _, cells, _ = guide.shape
    device, side, span = guide.device, math.ceil(cells / step), 2 * step
    reach, valid = patches(cells, step, torch.arange(span, device=device) - step // 2)

    shifted = torch.arange(cells, device=device)[:, None] + step // 2
    seed = (shifted // step - torch.arange(2, device=device)).clamp(0, side - 1)
    place = shifted - seed * step
    rows, columns = (seed * side * span + place) * span, seed * span * span + place
    options = (rows[:, None, :, None] + columns[None, :, None, :]).flatten(2).flatten(0, 1)  # (N, 4) slots

    location = geometry.centres(cells, device).flatten(0, 1) * (_COMPACTNESS * cells / (2 * step))
    points = torch.cat([guide.flatten(2).mT, location.expand(batch, -1, -1)], 2)[:, reach]  # (B, K, R, G + 2)
    block, _ = patches(cells, step, torch.arange(step, device=device))
    member = ((reach[:, :, None] == block[:, None]).any(2) & valid).expand(batch, -1, -1)
    every_slot = torch.arange(reach.numel(), device=device).view_as(reach)
    for _ in range(_ROUNDS):
        share = member[..., None].float() + 1e-6  # an emptied segment falls back to its whole reach
        centre = (points * share).sum(2, keepdim=True) / share.sum(2, keepdim=True)
        distance = (points - centre).square().sum(3).flatten(1)
        nearest = distance[:, options].argmin(2, keepdim=True)
        slot = options.expand(batch, -1, -1).gather(2, nearest)[..., 0]
        member = slot[:, reach] == every_slot
    return Segments(cells, step, reach, member, slot)
