"""The fine levels: patches of the images' own pixels, sampled under the field, also between two objects.

Two wings differ in their colours, but their veins correlate once the field has straightened one of them.
Each level is a continuous step, a discrete one from there, and a judgement of how sharp its evidence was.
A cell without such evidence keeps its map.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from .boxes import bell_mean
from .guided_filter import GuidedFilter
from .linalg import ramp
from .neighbours import neighbours_of
from .refine import shifted, soft_minimum, stencil, with_gradient_of

LARGEST_SEARCHED = 512  # on larger images the field is within a pixel, and their slopes tell the rest
_REACH = 3  # of the search, in pixels each way
_LEAST_CELL = 4  # in pixels: a search for smaller cells takes longer, and is no more exact
_BACKGROUND = 3.0  # the width in pixels of the blur that is subtracted, to leave only detail
_RINGS, _BREAK_AT, _STIFFNESS = 2, 3.0, 2.0  # see `Neighbours.fit`
_GUIDE_EPSILON = 0.01
_REGION = 1 / 5  # of the image's side: correlations so far around speak for a cell too
_DAMPING = 0.02  # of a step along the slopes, against a patch's energy
# In a near copy more is asked of a step, as a lower correlation there means a break in the patch.
_SLOPES_TRUSTED, _MORE_IN_A_COPY = (0.45, 0.7), 0.25
_BYTES_PER_PIXEL, _BYTES_PER_SEARCHED_PIXEL = 80, 400


@dataclass(frozen=True)
class Search:
    """One level's constants, which were fitted on the tuning sets. Lengths are in cells unless said."""

    fit_reach: float
    least_contrast: float
    contrast_width: float  # in pixels: contrast is evened out over so far
    patch_radius: int
    context_width: float  # a wider patch tells where along an edge the narrow one lies
    context_share: float
    temperature: float
    trust_width: float
    region_share: float
    trusted: tuple[float, float]  # the correlations from which a move is followed, and followed in full


COARSE = Search(
    fit_reach=1.05,
    least_contrast=0.0015,
    contrast_width=1.1,
    patch_radius=1,
    context_width=2.95,
    context_share=0.48,
    temperature=0.04,
    trust_width=1.45,
    region_share=0.7,
    trusted=(0.22, 0.36),
)
FINE = Search(
    fit_reach=1.2,
    least_contrast=0.01,
    contrast_width=5.3,
    patch_radius=1,
    context_width=4.3,
    context_share=0.33,
    temperature=0.032,
    trust_width=0.55,
    region_share=0.55,
    trusted=(0.27, 0.42),
)
FINEST = replace(FINE, fit_reach=0.6, context_width=1.5)


class _Move(NamedTuple):
    shift: Tensor  # (B, n, n, 2), in the source's pixels
    correlation: Tensor  # (B, 1, n, n)
    trust: Tensor  # (B, 1, n, n), in [0, 1]

    @staticmethod
    def joined(moves: list["_Move"]) -> "_Move":
        """Several batches as one."""
        shifts, correlations, trusts = zip(*moves, strict=True)
        return _Move(torch.cat(shifts), torch.cat(correlations), torch.cat(trusts))

    def resized(self, cells: int) -> "_Move":
        shift = geometry.resize(self.shift.movedim(3, 1), cells).movedim(1, 3)
        return _Move(shift, geometry.resize(self.correlation, cells), geometry.resize(self.trust, cells))


def sharpen(field: Tensor, levels: Iterable[tuple[Tensor, Tensor]], near_copy: Tensor, budget: int) -> Tensor:
    """The field (B, n, n, 2, 3), moved to where the pixels agree. Gradients pass as if that were a constant.

    Args:
        levels: the grey source and target (B, 1, S, S), smallest first. A blank one moves nothing.
        near_copy: (B,) in [0, 1]. Such a pair is within a pixel already, and a search would only blur it.
        budget: bytes of working memory.
    """
    sharp = field.detach()
    reliability = torch.ones_like(sharp[:, None, :, :, 0, 0])
    for source, target in levels:
        side = source.shape[-1]
        search = COARSE if side <= 128 else FINE if side <= 256 else FINEST
        smooth = _smoothed(sharp, reliability, search.fit_reach)
        bytes_per_pixel = _BYTES_PER_PIXEL if side > LARGEST_SEARCHED else _BYTES_PER_SEARCHED_PIXEL
        at_once = max(1, budget // (bytes_per_pixel * side**2))
        moves = []
        for start in range(0, len(field), at_once):
            part = slice(start, start + at_once)
            moves.append(_move(smooth[part], source[part], target[part], near_copy[part], search))
        move = _Move.joined(moves)
        sharp = sharp.lerp(shifted(smooth, move.shift * (2 / side)), move.trust[:, 0, :, :, None, None])
        reliability = move.correlation.clamp(min=0.03) ** 3
    return with_gradient_of(field, sharp)


def _smoothed(field: Tensor, reliability: Tensor, reach: float) -> Tensor:
    """The continuous step. Under a rough field no patch would keep its shape."""
    neighbours = neighbours_of(field.shape[1], _RINGS, field.device)
    weights = neighbours(reliability.flatten(2))[:, 0] * (-neighbours.distance / reach).exp()
    return neighbours.fit(field, weights * neighbours.exists, _BREAK_AT, _STIFFNESS)


def _move(field: Tensor, source: Tensor, target: Tensor, near_copy: Tensor, search: Search) -> _Move:
    ours = source.to(field.dtype)
    theirs = _straightened(target.to(field.dtype), field)
    near_copy = near_copy.view(-1, 1, 1, 1)
    cells = field.shape[1]
    shift, correlation = _along_slopes(ours, theirs, cells)
    small = _Move(shift, correlation, ramp(correlation - _MORE_IN_A_COPY * near_copy, _SLOPES_TRUSTED))
    if source.shape[-1] > LARGEST_SEARCHED:
        return small
    large = _searched(ours, theirs, min(cells, source.shape[-1] // _LEAST_CELL), search).resized(cells)
    return _Move(*(one.lerp(other, near_copy) for one, other in zip(large, small, strict=True)))


def _straightened(target: Tensor, field: Tensor) -> Tensor:
    """The target (B, C, S, S) on the source's grid: around each cell it is sampled under that cell's map."""
    side = target.shape[-1]
    moves = geometry.flow_from_field(field, (side, side), (side, side)).movedim(1, 3)
    return geometry.sample(target, geometry.centres(side, field.device).add(moves, alpha=2 / side))


def _searched(source: Tensor, target: Tensor, cells: int, search: Search) -> _Move:
    """The soft maximum of the correlations, over the shifts of a straightened target."""
    ours, theirs = _evened_detail(torch.cat([source, target], 1), search).chunk(2, 1)
    energies = _by_cell(torch.cat([ours, theirs], 1).square(), cells)
    means = torch.cat([energies, _products_by_cell(ours, theirs, cells)], 1)
    narrow = GuidedFilter(_by_cell(source, cells), search.patch_radius, _GUIDE_EPSILON)(means)
    wide = bell_mean(means, search.context_width)
    correlations = _normalised(narrow).lerp(_normalised(wide), search.context_share)

    shift = soft_minimum(-correlations, stencil(_REACH, source.device), search.temperature, _REACH)
    best = correlations.amax(1, keepdim=True).clamp(max=1)
    around = bell_mean(best, search.trust_width).lerp(bell_mean(best, _REGION * cells), search.region_share)
    return _Move(shift, best, ramp(around, search.trusted))


def _along_slopes(source: Tensor, target: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """Each cell's shift by one step of Lucas and Kanade, at equal contrast; and its correlation."""
    ours, theirs = _detail(source), _detail(target)
    padded = F.pad(ours, (1, 1, 1, 1), "replicate") / 2
    x, y = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    maps = torch.cat([x, y, ours, theirs], 1)
    # Each map times itself and those after it.
    products = [_by_cell(maps[:, k, None] * maps[:, k:], cells) for k in range(4)]
    means = bell_mean(torch.cat(products, 1), 1.0).split(1, 1)
    xx, xy, x_ours, x_theirs, yy, y_ours, y_theirs, our_energy, shared, their_energy = means
    slopes = torch.cat([xx, xy, yy], 1)
    with_ours, with_theirs = torch.cat([x_ours, y_ours], 1), torch.cat([x_theirs, y_theirs], 1)

    noise = 1 / 512**2  # half a step of 8 bits
    our_energy, their_energy = our_energy + noise, their_energy + noise
    xx, xy, yy = (slopes / our_energy).unbind(1)
    xx, yy = xx + _DAMPING, yy + _DAMPING
    length = (our_energy * their_energy).sqrt()
    across, down = (with_ours / our_energy - with_theirs / length).unbind(1)
    determinant = xx * yy - xy * xy  # of the 2x2 normal equations, which Cramer's rule solves
    shift = torch.stack([yy * across - xy * down, xx * down - xy * across], 3) / determinant[..., None]
    return shift.clamp(-1.5, 1.5), shared / length


def _normalised(means: Tensor) -> Tensor:
    """Both images' energies and their mean products (B, 2 + D, n, n) -> correlations (B, D, n, n)."""
    return means[:, 2:] * ((means[:, :1] * means[:, 1:2]).clamp(min=0) + 0.004).rsqrt()


def _by_cell(values: Tensor, cells: int) -> Tensor:
    """The means (B, C, n, n) of values (B, ..., S, S)."""
    pixels, rest = divmod(values.shape[-1], cells)
    if rest:
        return geometry.resize(values.flatten(1, -3), cells)
    return _across_cells(values.unflatten(-2, (cells, pixels)).sum(-2), pixels)


def _products_by_cell(ours: Tensor, theirs: Tensor, cells: int) -> Tensor:
    """The mean products (B, D, n, n) of two images (B, 1, S, S), under each shift of the second."""
    side = ours.shape[-1]
    ours = ours[:, None]
    moved = F.pad(theirs, (_REACH,) * 4)[:, 0].unfold(1, side, 1).unfold(2, side, 1)
    pixels, rest = divmod(side, cells)
    if rest:
        return _by_cell(ours * moved, cells)
    # A row of each cell at a time: all the products at once would not fit the processor's cache.
    rows = moved.new_zeros(*moved.shape[:3], cells, side)
    for row in range(pixels):
        rows.addcmul_(ours[..., row::pixels, :], moved[..., row::pixels, :])
    return _across_cells(rows, pixels)


def _across_cells(rows: Tensor, pixels: int) -> Tensor:
    """From sums down each cell (B, ..., n, S) to means (B, C, n, n)."""
    return rows.flatten(1, -3).unflatten(3, (-1, pixels)) @ rows.new_full((pixels,), 1 / pixels**2)


def _evened_detail(grey: Tensor, search: Search) -> Tensor:
    detail = grey - bell_mean(grey, _BACKGROUND)
    return detail * (bell_mean(detail.square(), search.contrast_width) + search.least_contrast**2).rsqrt()


def _detail(grey: Tensor) -> Tensor:
    """Without the coarse shading, which on a large image is cheaper to find by shrinking than by a blur."""
    side = grey.shape[-1]
    return grey - geometry.resize(geometry.resize(grey, side // 4), side)
