"""The confidence of each match, and what can be said of each pair, from the levels' own state."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry, ops
from ..descriptors.cosine import Cosines
from ..ops.fields import cell_centres, regridded, sample_at
from ..solver.consistency import opposite
from ..solver.data import Tokens, log_length
from ..solver.learned import MEMORY
from ..solver.networks import Dense
from ..solver.pyramid import Solved
from .pair import Pair

CELLS = 24
_WIDTH = 32
_DILATIONS = (1, 2, 4)
_BLANK = 0.003  # the contrast under which a place is of one colour: less than one step of 8 bits
# For the paper's solver: a logistic fit to "correct at 0.1" on `willow-tuning` and unrelated images, rounded.
_SUPPORT_WEIGHT, _REGION_WEIGHT, _BIAS = 0.9, 4.5, -1.1
_TEMPERATURE, _NEAR = 0.05, 0.1  # of the softmax over the target, and of a match in normalised coordinates


@dataclass(frozen=True)
class Probabilities:
    """What the confidence's head says of each problem. The maps are (B, 1, n, n), and the rest (B,)."""

    confidence: Tensor
    shared: Tensor  # that a cell shows the thing that both images have
    same_surface: Tensor  # that it has found the very same point, in another view of one scene
    score: Tensor | None  # None for the paper's solver
    one_scene: Tensor  # that both images show the very same things
    misposed: Tensor  # that one is turned or mirrored, and has not been matched as such


class ConfidenceHead(nn.Module):
    """A small network from `evidence_of` to the log-odds of a `Probabilities`."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = Dense(Tokens.CUES + 2 * MEMORY + 4, _WIDTH)
        self.around = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=d, dilation=d, groups=4) for d in _DILATIONS
        )
        self.mix = nn.ModuleList(Dense(_WIDTH, _WIDTH) for _ in _DILATIONS)
        self.attend = Dense(_WIDTH, 1)
        self.overall = Dense(4 * _WIDTH, _WIDTH)
        self.cell = nn.Sequential(Dense(_WIDTH, _WIDTH), nn.GELU(), Dense(_WIDTH, 3))
        self.pair = Dense(_WIDTH, 3)

    def forward(self, evidence: Tensor) -> tuple[Tensor, Tensor]:
        """A two-way batch (B, C, n, n) -> for each cell (B, 3, n, n), and for each pair (B, 3)."""
        hidden = F.gelu(self.embed(evidence))
        for around, mix in zip(self.around, self.mix, strict=True):
            hidden = hidden + mix(F.gelu(around(hidden)))
        cells = hidden.flatten(2)
        pooled = torch.cat([cells @ self.attend(cells).softmax(2).mT, cells.mean(2, keepdim=True)], 1)
        overall = F.gelu(self.overall(torch.cat([pooled, opposite(pooled)], 1)))
        of_pair = self.pair(overall)[..., 0]
        return self.cell(hidden + overall[..., None]), (of_pair + opposite(of_pair)) / 2


def probabilities_of(solved: Solved, pair: Pair, pose: Tensor, head: ConfidenceHead | None) -> Probabilities:
    has_texture = 1.0 if pair.images is None else _has_texture(pair.images)
    if head is None or solved.evidence is None:
        likely = _plain_confidence(solved.field, pair.cosines) * has_texture
        never = torch.zeros_like(likely)
        return Probabilities(likely, likely, never, None, never[:, 0, 0, 0], never[:, 0, 0, 0])
    of_cells, of_pair = head(evidence_of(solved, pair.cosines, pose))
    right, shared, same_surface = of_cells.sigmoid().split(1, 1)
    score, one_scene, misposed = of_pair.sigmoid().unbind(1)
    right = right * discount_of(score).view(-1, 1, 1, 1)
    return Probabilities(right * has_texture, shared * has_texture, same_surface, score, one_scene, misposed)


def discount_of(score: Tensor) -> Tensor:
    """A factor on the confidence, which is learned between things of one kind: 1 unless the score is low."""
    return (2 * score).clamp(max=1)


def evidence_of(solved: Solved, cosines: Cosines, pose: Tensor) -> Tensor:
    """The head's input (B, C, n, n): the levels' last state, and three things that the levels do not see.

    One is whether each cell's map keeps the x and the y axis of `pose` (B, 2, 3), which a turn or a mirror
    image does not. The others are the last round trip's error, and the support, which falls where a far
    place matches as well.
    """
    assert solved.evidence is not None
    axes = (solved.field[:, 1:] * pose[:, :, :2].mT[..., None, None]).sum(2).tanh()
    there = solved.field[:, 0].detach()
    round_trip = sample_at(opposite(there), there) - cell_centres(there.shape[-1], there.device)
    state = geometry.resize(
        torch.cat([there, solved.evidence, axes, log_length(round_trip, _NEAR / 2)], 1), CELLS
    )
    return torch.cat([state[:, 2:], _log_support(state[:, :2].detach(), cosines)], 1)


def _log_support(positions: Tensor, cosines: Cosines) -> Tensor:
    """The log (B, 1, n, n) of the share of a cell's softmax over the target that is near its match."""
    gaps = positions.flatten(2)[..., None] - cell_centres(CELLS, positions.device)[0, 0]
    across, down = (gaps * gaps).clamp(max=60 * _NEAR**2).div(-2 * _NEAR**2).exp().unbind(1)
    shares = (cosines.table(CELLS, CELLS) / _TEMPERATURE).softmax(2).unflatten(2, (CELLS, CELLS))
    return (down[:, :, None] @ shares @ across[..., None] + 0.01).log().view(-1, 1, CELLS, CELLS)


def _has_texture(images: Tensor) -> Tensor:
    """(B, 1, n, n) in [0, 1]: whether there is any contrast in a cell or beside it."""
    small = geometry.resize(images.detach(), 4 * CELLS)
    blurred = F.avg_pool2d(F.pad(small, (1, 1, 1, 1), "replicate"), 3, 1)
    largest_step = F.max_pool2d((small - blurred).abs().amax(1, keepdim=True), 4)
    return (F.max_pool2d(largest_step, 3, 1, 1) / _BLANK).clamp(max=1)


def _plain_confidence(field: Tensor, cosines: Cosines) -> Tensor:
    """The confidence (B, 1, n, n) for the paper's solver, from each match's support."""
    log_support = _log_support(regridded(field, CELLS)[:, 0], cosines)
    # Parts of an object are right or wrong together. The weights keep background out of that average.
    weights = cosines.table(CELLS, CELLS).amax(2).view_as(log_support).clamp(min=0.05) ** 4
    regional = ops.box_filter((log_support.exp() - 0.01) * weights, 4) / ops.box_filter(weights, 4).clamp(
        min=1e-6
    )
    return (_SUPPORT_WEIGHT * log_support + _REGION_WEIGHT * regional + _BIAS).sigmoid()
