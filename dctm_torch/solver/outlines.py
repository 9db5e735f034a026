"""Keeping each side of an outline on its own side.

A token that an outline crosses mostly describes the object, so the background in it is drawn onto the
other object, and a warped mask comes out too wide. Here each fine cell takes the features of the places
nearby that have its colour. If those are plainly unlike its match's, it moves to where they are alike.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from .linalg import ramp
from .refine import soft_minimum, stencil

_REACH = 2  # steps each way, both for the colours and for the move
_STEP = 0.047  # in unit coordinates: a little over half a token
_COLOUR_WIDTH = 0.03
_TEMPERATURE, _SPREAD = 0.05, 1.5
_GAIN = (0.1, 0.3)  # of the squared distance, as a share of the features' variance: ignored, to followed
_DOUBTED = (0.68, 0.58)  # the cosine of a match: from left alone, to free to move


def follow_outlines(
    field: Tensor,
    features: tuple[Tensor, Tensor],
    weights: tuple[Tensor, Tensor],
    cosines: Tensor,
    share: Tensor,
) -> Tensor:
    """The field (B, n, n, 2, 3) with such cells moved. Gradients pass as if the move were a constant.

    Args:
        features: of the source and the target (B, C, h, w), with a variance of 1 over all their channels.
        weights: the same two's `colour_weights`.
        cosines: (B, 1, n, n), how alike each cell and its match are.
        share: (B,), of the move that each pair makes.
    """
    cells = field.shape[1]
    offsets = stencil(_REACH, field.device)
    ours, theirs = (by_colour(*both) for both in zip(features, weights, strict=True))
    tried = geometry.positions(field.detach())[:, None] + offsets[:, None, None] * _STEP
    found = geometry.sample(theirs, tried.flatten(1, 2)).unflatten(2, (-1, cells))
    costs = found.sub_(ours[:, :, None]).square_().sum(1)
    gain = costs[:, len(offsets) // 2] - costs.amin(1)
    followed = ramp(gain, _GAIN) * ramp(cosines[:, 0], _DOUBTED) * share.view(-1, 1, 1)
    moves = soft_minimum(costs, offsets, _TEMPERATURE, _SPREAD) * (_STEP * followed[..., None])
    return field + F.pad(moves[..., None], (2, 0))


def colour_weights(image: Tensor, cells: int) -> Tensor:
    """(B, 1, rows, columns, n, n), summing to one: how like each cell's colour that of each neighbour is."""
    colours = geometry.resize(image, cells)
    gaps = (_around(colours) - colours[:, :, None, None]).abs_().mean(1, keepdim=True)
    return (gaps.flatten(2, 3) / -_COLOUR_WIDTH).softmax(2).view_as(gaps)


def by_colour(features: Tensor, weights: Tensor) -> Tensor:
    """Features (B, C, h, w) on the lattice of `colour_weights`, as their mean under those."""
    neighbours = _around(geometry.resize(features, weights.shape[-1]))
    # A row of neighbours at a time: all of them at once would not fit the processor's cache.
    rows = zip(neighbours.unbind(2), weights.unbind(2), strict=True)
    total = torch.mul(*next(rows))
    for values, weight in rows:
        total.addcmul_(values, weight)
    return total.sum(2)


def _around(values: Tensor) -> Tensor:
    """(B, C, n, n) -> a view (B, C, rows, columns, n, n) of each cell's neighbours."""
    cells = values.shape[-1]
    step = max(1, round(_STEP * cells / 2))
    padded = F.pad(values.contiguous(), (_REACH * step,) * 4, "replicate")
    return padded.unfold(2, cells, step).unfold(3, cells, step)
