"""What speaks for or against each cell's match. None of it depends on what the images show.

Every measure is a map (B, C, n, n) on one lattice of N = n x n cells. The shipped network reads the
measures in the order of the fields below, so that order must stay.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..descriptors.cosine import Cosines
from ..solver import consistency
from ..solver.boxes import box_mean

CELLS = 24
CHANNELS = 23  # of all the measures below
_TEMPERATURE = 0.05  # of the softmax over the target
_NEAR = (0.05, 0.1, 0.25)  # in unit coordinates
_BLANK = 0.003  # the contrast under which a place is of one colour: less than one step of 8 bits
# A logistic fit to "correct at 0.1" on `willow-tuning` and on unrelated images, rounded.
_SUPPORT_WEIGHT, _REGION_WEIGHT, _MISS_WEIGHT, _BIAS = 0.9, 4.5, -0.4, -2.2


class Texture(NamedTuple):
    contrast: Tensor  # of each cell, from 0 to about 1
    not_blank: Tensor  # in [0, 1]: whether there is any contrast in it or beside it


class _Agreement(NamedTuple):
    """How well a cell's match agrees with the features' nearest neighbours."""

    way_back: Tensor  # how far from home it ends, by its match and that place's nearest neighbour
    nearest_way_back: Tensor  # the same, by nearest neighbours both ways
    off_nearest: Tensor  # how far its match lies from its nearest neighbour
    nearest_roughness: Tensor  # how far that lies from where those of the cells around it suggest
    supports: Tensor  # three channels: see `_supports`
    peak: Tensor  # the largest share in its softmax over the target


class _Likeness(NamedTuple):
    """A cell's cosines."""

    with_match: Tensor
    best: Tensor
    shortfall: Tensor  # the best, less that with its match
    rivalry_at_match: Tensor  # how much more another cell is like its match
    rivalry_at_nearest: Tensor  # the same, for its nearest neighbour
    with_target: Tensor  # the mean over the target
    with_source: Tensor  # the mean over its own image


class _Distortion(NamedTuple):
    area: Tensor  # by which the cell's map scales areas
    roughness: Tensor  # how far its move is from the mean of those beside it
    wide_roughness: Tensor  # the same, over 7x7 cells


class _Circumstances(NamedTuple):
    """Each is from 0 to about 1."""

    contrast: Tensor
    contrast_at_match: Tensor
    verified: Tensor  # the share of the texture around the cell whose pixels correlate
    off_centre: Tensor  # how far out in the target its match lies. 1 is the border


def plain_confidence(field: Tensor, cosines: Cosines) -> Tensor:
    """(B, 1, n, n) in [0, 1], from the support and the round trip. It ranks under any descriptor."""
    field = geometry.nearest_cells(field, CELLS)
    table = cosines.table(CELLS, CELLS)
    support = _supports((table / _TEMPERATURE).softmax(2), geometry.positions(field))[:, 1:2]
    # Parts of an object are right or wrong together. The weights keep background out of that average.
    weights = _as_map(table.amax(2)).clamp(min=0.05) ** 4
    regional = box_mean(support * weights, 4) / box_mean(weights, 4).clamp(min=1e-6)
    miss = consistency.round_trip_error(field) if cosines.two_way else torch.full_like(support, _NEAR[0])
    odds = _SUPPORT_WEIGHT * (support + 0.01).log() + _MISS_WEIGHT * (miss + 0.02).log()
    return (odds + _REGION_WEIGHT * regional + _BIAS).sigmoid()


def measures_of(
    field: Tensor, cosines: Cosines, verified: Tensor, source_contrast: Tensor, target_contrast: Tensor
) -> Tensor:
    """All measures (B, C, n, n) of a field on any lattice, each scaled to about unit size.

    The last three arguments are (B, 1, n, n).
    """
    field = geometry.nearest_cells(field, CELLS)
    positions = geometry.positions(field)
    agreement, likeness = _of_features(cosines, positions)
    round_trip = consistency.round_trip_error(field) if cosines.two_way else agreement.way_back
    circumstances = _Circumstances(
        contrast=source_contrast,
        contrast_at_match=geometry.sample(target_contrast, positions),
        verified=verified,
        off_centre=positions.abs().amax(3)[:, None].clamp(max=1.5),
    )
    lengths = _scaled_length(torch.cat([*agreement, *_distortion(field, positions), round_trip], 1))
    return torch.cat(
        [lengths, _scaled_cosine(torch.cat(likeness, 1)), _scaled_share(torch.cat(circumstances, 1))], 1
    )


def texture_of(images: Tensor) -> Texture:
    """Of images (B, 3, S, S)."""
    small = geometry.resize(images.detach(), 4 * CELLS)
    blurred = F.avg_pool2d(F.pad(small, (1, 1, 1, 1), "replicate"), 3, 1)
    largest_step = F.max_pool2d((small - blurred).abs().amax(1, keepdim=True), 4)
    return Texture(
        contrast=(largest_step / _BLANK).log1p() / 5,
        not_blank=(F.max_pool2d(largest_step, 3, 1, 1) / _BLANK).clamp(max=1),
    )


def _of_features(cosines: Cosines, positions: Tensor) -> tuple[_Agreement, _Likeness]:
    """For matches (B, n, n, 2)."""
    table = cosines.table(CELLS, CELLS)  # (B, N, N)
    centres = geometry.centres(CELLS, table.device)
    shares = (table / _TEMPERATURE).softmax(2)
    best, nearest_move = _nearest(table, dim=2)
    to_match = (positions - centres).movedim(3, 1)

    # The same from the target's side, read at each cell's match and at its nearest neighbour.
    from_target = torch.cat(_nearest(table, dim=1), 1)
    best_at_match, back_from_match = geometry.sample(from_target, positions).split([1, 2], 1)
    nearest_place = centres + nearest_move.movedim(1, 3)
    best_at_nearest, back_from_nearest = geometry.sample(from_target, nearest_place).split([1, 2], 1)

    gaps = [to_match + back_from_match, nearest_move + back_from_nearest, to_match - nearest_move]
    way_back, nearest_way_back, off_nearest = _length(torch.stack(gaps, 1), 2).unbind(1)
    agreement = _Agreement(
        way_back=way_back,
        nearest_way_back=nearest_way_back,
        off_nearest=off_nearest,
        nearest_roughness=_roughness(nearest_move, 1),
        supports=_supports(shares, positions),
        peak=_as_map(shares.amax(2)),
    )
    with_match = _as_map(geometry.sample_rows(table, positions))
    likeness = _Likeness(
        with_match=with_match,
        best=best,
        shortfall=best - with_match,
        rivalry_at_match=best_at_match - with_match,
        rivalry_at_nearest=best_at_nearest - best,
        with_target=_as_map(table.mean(2)),
        with_source=_as_map(_mean_cosine_at_home(cosines)),
    )
    return agreement, likeness


def _nearest(table: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Each cell's best cosine (B, 1, n, n) along `dim` of a table, and the move (B, 2, n, n) to there."""
    centres = geometry.centres(CELLS, table.device).flatten(0, 1)
    best, index = table.max(dim)
    return _as_map(best), _as_map((centres[index] - centres).mT)


def _mean_cosine_at_home(cosines: Cosines) -> Tensor:
    vectors = cosines.vectors(CELLS).flatten(2)
    return vectors.mean(2)[:, None] @ vectors


def _distortion(field: Tensor, positions: Tensor) -> _Distortion:
    moves = (positions - geometry.centres(CELLS, field.device)).movedim(3, 1)
    area = geometry.determinant(field).abs()[:, None]
    return _Distortion(area, _roughness(moves, 1), _roughness(moves, 3))


def _supports(shares: Tensor, positions: Tensor) -> Tensor:
    """(B, 3, n, n): the share of a cell's softmax over the target within three distances of its match.

    It is low for a cell with no counterpart, and for one with many.
    """
    axis = geometry.centres(CELLS, shares.device)[0, :, 0]
    squared_gaps = (positions.flatten(1, 2)[..., None] - axis).square()  # (B, N, 2, n)
    exponents = torch.stack([squared_gaps * (-0.5 / distance**2) for distance in _NEAR], 3)
    across, down = exponents.clamp_(min=-30).exp_().unbind(2)  # a Gaussian is one along x times one along y
    return _as_map(((down @ shares.unflatten(2, (CELLS, CELLS))) * across).sum(3).mT)


def _roughness(moves: Tensor, radius: int) -> Tensor:
    return _length(moves - box_mean(moves, radius), 1)


def _length(vectors: Tensor, dim: int) -> Tensor:
    return (vectors * vectors).sum(dim, keepdim=True).sqrt()


def _scaled_length(lengths: Tensor) -> Tensor:
    """For anything small and positive, whose order of magnitude is what matters."""
    return (lengths + 0.02).log() / 2 + 1


def _scaled_cosine(cosines: Tensor) -> Tensor:
    return 4 * cosines - 1


def _scaled_share(shares: Tensor) -> Tensor:
    return 2 * shares - 1


def _as_map(values: Tensor) -> Tensor:
    """(B, N) or (B, C, N) -> (B, C, n, n)."""
    return values.reshape(len(values), -1, CELLS, CELLS)
