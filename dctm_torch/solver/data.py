"""The data term: how well each cell matches under a candidate map, by tokens or by pixels."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..ops.fields import cell_centres, position_at, sample_at, to_maps, with_position
from ..runtime.constants import constant
from .consistency import opposite
from .cost import Cost

_REACH = 2  # of the local search on pixels, in steps each way
_RINGS = (1.4, 3.0, 5.0)  # of that on tokens. A part's peak is several cells wide, and its mean is the match
# A later level with fewer cells has narrower rings, which would else reach into the next part.
_RING_CELLS, _LEAST_RING_SCALE = 64, 0.5
_RIVALRY = 0.3  # how much a place loses by suiting another cell well
_COST_SCALE = 10  # tokens' costs differ by about a tenth where it matters
_DETAIL = 4  # pixels: what is coarser than this is shading, and is taken out
_LEAST_CONTRAST = 0.006  # a little over one step of 8 bits


class DataTerm(Protocol):
    """What a level asks of a pair, for K candidates at each of n x n cells.

    No gradient reaches the places read.
    """

    @property
    def step(self) -> float:
        """The length of a step of the local search, in normalised coordinates."""
        ...

    @property
    def moves(self) -> Tensor:
        """(3, D): the x, y and squared length of each move of the search, in steps.

        The middle one is none.
        """
        ...

    @property
    def log_areas(self) -> Tensor | None:
        """(D, 1, 1): the log of the area that each move stands for, unless they are evenly spaced."""
        ...

    @property
    def cues(self) -> Tensor:
        """(B, C, n, n): what a network may know of each cell beforehand."""
        ...

    @property
    def nearest(self) -> Tensor | None:
        """(B, 2, n, n): each cell's best position in the whole target, if that is known."""
        ...

    def costs(self, candidates: Tensor) -> Tensor:
        """The candidates' costs (B, K, n, n), near 0 for the same point and near 1 for unrelated ones."""
        ...

    def measures(self, candidates: Tensor) -> Tensor:
        """(B, M, K, n, n): a few costs, scaled for a network."""
        ...

    def scores_around(self, field: Tensor) -> Tensor:
        """(B, D, n, n): how well each of the `moves` matches, scaled for a network."""
        ...

    def moved(self, field: Tensor, move: Tensor) -> Tensor:
        """The field after a move (B, 2, n, n), in steps."""
        ...


@dataclass(frozen=True)
class Tokens:
    """The data term of a descriptor's cost.

    Attributes:
        cells: along a side of the level's grid.
        features: (B, C, h, w), the sources' first map.
        places: along a side of the target's grid, on which nearest neighbours are sought.
    """

    cost: Cost
    cells: int
    features: Tensor
    places: int

    CUES, MEASURES = 7, 2

    @property
    def step(self) -> float:
        return 2 / self.cells

    @property
    def moves(self) -> Tensor:
        is_first = self.cells == self.places
        scale = 1.0 if is_first else min(max(_LEAST_RING_SCALE, self.cells / _RING_CELLS), 1.0)
        return _ring_moves(scale, self.features.device)

    @property
    def log_areas(self) -> Tensor:
        return _ring_log_areas(self.features.device)

    @cached_property
    def nearest(self) -> Tensor:
        index = _least_along_rows(self.table.detach().sub(self._rivals.flatten(2), alpha=_RIVALRY))
        centres = geometry.centres(self.places, index.device).flatten(0, 1)
        return centres[index].mT.unflatten(2, (self.cells, self.cells))

    @cached_property
    def table(self) -> Tensor:
        """(B, cells^2, places^2): every cell's upright cost at every place of the target."""
        device = self.features.device
        centres, places = geometry.centres(self.cells, device), geometry.centres(self.places, device)
        return self.cost.table(centres, places, geometry.identity(len(self.features), device)[..., :2])

    @cached_property
    def cues(self) -> Tensor:
        """How similar, how contested and how mutual each cell's nearest neighbour is, in a two-way batch."""
        centres = cell_centres(self.cells, self.features.device)
        rival, back = (sample_at(values, self.nearest) for values in (self._rivals, opposite(self.nearest)))
        means = self.features.mean((2, 3))
        means = torch.stack([means, opposite(means)], 1)
        usual = (means @ self.features.flatten(2)).unflatten(2, self.features.shape[2:])
        overall = F.cosine_similarity(means[:, 0], means[:, 1]).view(-1, 1, 1, 1).expand_as(rival)
        cosines = torch.cat([1 - self._least, geometry.resize(usual, self.cells), overall], 1)
        rivalry = _COST_SCALE * (self._least - rival)
        size = torch.full_like(rival, math.log(self.cells / 36))
        return torch.cat([4 * cosines - 2, rivalry, log_length(back - centres, self.step), size], 1)

    def costs(self, candidates: Tensor) -> Tensor:
        candidates = candidates.detach()
        maps = to_maps(candidates).flatten(2, 3).transpose(1, 2)
        positions = candidates[:, 0].flatten(3).transpose(1, 3)[:, :, :, None]
        costs = self.cost(maps, _each_cell(self.cells, maps.device), positions)
        return costs[..., 0].mT.unflatten(2, (self.cells, self.cells))

    def measures(self, candidates: Tensor) -> Tensor:
        """The cost above the cell's least, and above the least that any cell has at that place."""
        rivals = sample_at(self._rivals, candidates[:, 0].detach())
        bests = torch.cat([self._least[:, None].expand_as(rivals), rivals], 1)
        return _COST_SCALE * (self.costs(candidates)[:, None] - bests)

    def scores_around(self, field: Tensor) -> Tensor:
        """The moves' scores. They follow the target's axes, as a cell's linear part may be flat."""
        field = field[:, :, :, None].expand(-1, -1, -1, self.moves.shape[1], -1, -1)
        positions = field[:, 0].add(self.moves[:2, :, None, None], alpha=self.step).detach()
        # Features repeat past the outer cells, and a flat cost there would draw the field outwards.
        overshoot = (positions.abs() - (1 - 1 / self.cells)).clamp(0.0, self.step).sum(1)
        costs = self.costs(with_position(field, positions)).add(overshoot, alpha=0.2 / self.step)
        rivals = sample_at(self._rivals, positions)[:, 0]
        return _COST_SCALE * (self._least.lerp(rivals, _RIVALRY) - costs)

    def moved(self, field: Tensor, move: Tensor) -> Tensor:
        return with_position(field, field[:, 0].add(move, alpha=self.step))

    @cached_property
    def _least(self) -> Tensor:
        """(B, 1, n, n): each cell's least cost at any place."""
        return self.table.amin(2).view(-1, 1, self.cells, self.cells)

    @cached_property
    def _rivals(self) -> Tensor:
        """(B, 1, places, places), on the target: the least cost that any cell of the source has there."""
        return self.table.amin(1).view(-1, 1, self.places, self.places)


class Pixels:
    """The data term of the images' own detail and colours, for a two-way batch.

    Plain correlation is as exact on specimens as gradients or a small network are, at a fraction of the time.

    Args:
        grey: (B, 1, S, S), where S is a multiple of the cells along a side.
        colours: (B, 3, 2n, 2n).
        tokens: on the same grid. They still speak where the pixels of two objects say nothing.
    """

    CUES, MEASURES = 3, 3
    nearest = log_areas = None

    def __init__(self, grey: Tensor, colours: Tensor, tokens: Tokens) -> None:
        self.tokens = tokens
        self.cells = tokens.cells
        self.pixels = grey.shape[-1] // self.cells
        self.step = 2 / grey.shape[-1]
        self.moves = _square_moves(grey.device)
        self.detail, contrast = _detail(grey)
        self.their_detail = opposite(self.detail)
        self.their_colours = opposite(colours)
        texture = geometry.resize(contrast, self.cells).log() / 2 + 1.5
        size = torch.full_like(texture, math.log(self.cells / 36))
        self.cues = torch.cat([texture, texture.mean((2, 3), keepdim=True).expand_as(size), size], 1)

        # Candidates are compared at four points of each cell.
        quarters = cell_centres(2 * self.cells, grey.device).expand(len(grey), -1, -1, -1)
        ours = F.pixel_unshuffle(torch.cat([sample_at(self.detail, quarters), colours], 1), 2)
        self._ours = ours.unflatten(1, (4, 4, 1))

    def costs(self, candidates: Tensor) -> Tensor:
        return self._differences(candidates)[0]

    def measures(self, candidates: Tensor) -> Tensor:
        """The differences in detail and in colour, as logarithms; and the tokens' cost."""
        detail, colour = self._differences(candidates)
        of_tokens = (self.tokens.costs(candidates) - 0.3) * (_COST_SCALE / 2)
        return torch.stack([(detail + 0.1).log(), (10 * colour + 0.1).log(), of_tokens], 1)

    def scores_around(self, field: Tensor) -> Tensor:
        """The moves' scores: each cell's pixels are sampled under its map, and correlated with the source."""
        cells, pixels = self.cells, self.pixels
        x, y = cell_centres(pixels, field.device).flatten(1) / cells
        positions = position_at(field.detach().flatten(3)[..., None], x, y)
        theirs = sample_at(self.their_detail, positions).reshape(-1, 1, pixels, pixels)
        side = pixels + 2 * _REACH
        windows = F.pad(self.detail[:, 0], (_REACH,) * 4).unfold(1, side, pixels).unfold(2, side, pixels)
        products = F.conv2d(windows.reshape(1, -1, side, side), theirs, groups=len(theirs))
        return products.view(len(field), cells, cells, -1).movedim(3, 1).contiguous() * (3 / pixels**2)

    def moved(self, field: Tensor, move: Tensor) -> Tensor:
        """The field after a move.

        What the source shows a move away lies at the cell, which goes the other way.
        """
        x, y = (move * -self.step).split(1, 1)
        return with_position(field, position_at(field, x, y))

    def _differences(self, candidates: Tensor) -> tuple[Tensor, Tensor]:
        x, y = (cell_centres(2, candidates.device).flatten(1) / self.cells)[..., None, None, None]
        positions = position_at(candidates.detach()[:, :, :, None], x, y)  # (B, 2, 4, K, n, n)
        detail = sample_at(self.their_detail, positions) - self._ours[:, :1]
        colour = (sample_at(self.their_colours, positions) - self._ours[:, 1:]).mean(2)
        lighting = colour[:, :, :1].mean((3, 4), keepdim=True)  # under the first candidate
        return detail.abs().mean((1, 2)), (colour - lighting).abs().mean(1)


def log_length(vectors: Tensor, unit: float) -> Tensor:
    """The log length (B, 1, ...) of vectors (B, 2, ...): 0 for none, and growing beyond `unit`."""
    return ((vectors * vectors).sum(1, keepdim=True) / unit**2).log1p() / 4


@constant
def _square_moves(device: torch.device) -> Tensor:
    """The moves of the search on pixels, with x fastest, as a convolution gives them."""
    return _with_squares(geometry.pixel_grid((2 * _REACH + 1,) * 2, device).flatten(0, 1).T - _REACH)


@constant
def _ring_moves(scale: float, device: torch.device) -> Tensor:
    spokes = [(spoke + ring / 2, radius) for ring, radius in enumerate(_RINGS) for spoke in range(4)]
    turns, radii = torch.tensor(spokes, dtype=torch.float32, device="cpu").to(device).T
    half = scale * radii * torch.stack([(turns * math.pi / 4).cos(), (turns * math.pi / 4).sin()])
    return _with_squares(torch.cat([F.pad(half, (0, 1)), -half], 1))


@constant
def _ring_log_areas(device: torch.device) -> Tensor:
    """Without these the inner rings, whose moves lie closer, would hold a cell off the mean of its peak."""
    radii = _ring_moves(1.0, device)[2].sqrt()
    return radii.clamp(min=_RINGS[0]).log()[:, None, None]


def _least_along_rows(table: Tensor) -> Tensor:
    """The index (B, N) of the least in each row of (B, N, m * m), far quicker on a CPU than by `argmin`."""
    side = math.isqrt(table.shape[2])
    blocks = table.unflatten(2, (side, side))
    column = blocks.amin(2).argmin(2)
    return blocks.gather(3, column[..., None, None].expand(-1, -1, side, 1))[..., 0].argmin(2) * side + column


def _with_squares(moves: Tensor) -> Tensor:
    return torch.cat([moves, moves.square().sum(0, keepdim=True)])


@constant
def _each_cell(cells: int, device: torch.device) -> Tensor:
    return torch.arange(cells * cells, device=device)[:, None]


def _detail(grey: Tensor) -> tuple[Tensor, Tensor]:
    """The image without its shading, at even contrast; and that contrast, on a coarser grid."""
    side = grey.shape[-1]
    coarse = max(2, side // _DETAIL)
    detail = grey - geometry.resize(geometry.resize(grey, coarse), side)
    contrast = (geometry.resize(detail * detail, coarse) + _LEAST_CONTRAST**2).sqrt()
    return detail / geometry.resize(contrast, side), contrast
