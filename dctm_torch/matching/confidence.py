"""The confidence of each match, and the score of each pair."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors import Descriptor
from ..descriptors.checkpoint import LARGE_BACKBONE, shipped_folder
from ..descriptors.tokens import Tokens
from ..io.tensors import read_tensors
from ..runtime.layers import as_pretrained
from ..solver import consistency
from ..solver.align import Aligned
from ..solver.linalg import ramp
from .evidence import CELLS, CHANNELS, Measures, Texture, measures_of, plain_confidence, texture_of
from .pair import Pair

FILE_NAME, FORMAT_VERSION = "confidence.safetensors", 1
_WIDTH = 32
_DILATIONS = (1, 2, 4)
_PLAIN = (0.1, -0.2)  # a cell's `Measures.contrast`: from where it begins to count as plain, to a wall's


@dataclass(frozen=True)
class Calibration:
    """The weights of four terms of the log-odds that a match is right.

    They were fitted on the tuning sets, as the network learned with a weaker keypoint head.
    """

    network: float
    best_cosine: float
    shared: float  # on the log of the chance that the cell shows the thing that both images have
    shift: float

    def odds(self, cells: Tensor, measures: Measures) -> Tensor:
        """(B, 1, n, n), from the network's output and its input."""
        right, shared = cells.split(1, 1)
        odds = self.network * right + self.best_cosine * measures.best_cosine
        return odds + self.shared * (shared.sigmoid() + 1e-6).log() + self.shift


@dataclass(frozen=True)
class Shipped:
    """A network's file, and its calibrations where the keypoint head has no say, and all of it."""

    file: str
    general: Calibration
    keypoints: Calibration


_SMALL = Shipped(FILE_NAME, Calibration(1.24, 0.11, 0.05, 0.66), Calibration(0.6, 1.03, 0.65, -1.28))
_LARGE = Shipped(
    "confidence-base.safetensors", Calibration(0.74, 1.1, 0.0, 0.45), Calibration(0.75, 0.64, 0.33, -0.75)
)


@dataclass(frozen=True)
class Verdict:
    confidence: Tensor  # (B, 1, n, n)
    shared: Tensor  # (B, 1, n, n): the chance that a cell shows the thing that both images have
    score: Tensor | None  # (B,), if the descriptor is one that the network knows


class Judge(nn.Module):
    """A small network from the measures to log-odds."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Conv2d(CHANNELS, _WIDTH, 1)
        self.around = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=d, dilation=d, groups=4) for d in _DILATIONS
        )
        self.mix = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 1) for _ in _DILATIONS)
        self.attend = nn.Conv2d(_WIDTH, 1, 1)
        self.overall = nn.Linear(2 * _WIDTH, _WIDTH)
        self.cell = nn.Sequential(nn.Conv2d(_WIDTH, _WIDTH, 1), nn.GELU(), nn.Conv2d(_WIDTH, 2, 1))
        self.pair = nn.Linear(_WIDTH, 1)

    def forward(self, measures: Tensor) -> tuple[Tensor, Tensor]:
        """(B, C, n, n) -> that a cell is right and that it is shared, (B, 2, n, n); and the score, (B,)."""
        hidden = F.gelu(self.embed(measures))
        for around, mix in zip(self.around, self.mix, strict=True):
            hidden = hidden + mix(F.gelu(around(hidden)))
        cells = hidden.flatten(2)
        attended = (cells * self.attend(hidden).flatten(2).softmax(2)).sum(2)
        overall = F.gelu(self.overall(torch.cat([attended, cells.mean(2)], 1)))
        return self.cell(hidden + overall[..., None, None]), self.pair(overall)[:, 0]


def _shipped_for(descriptor: Descriptor) -> Shipped:
    is_large = isinstance(descriptor, Tokens) and descriptor.backbone.signature == LARGE_BACKBONE
    return _LARGE if is_large else _SMALL


def shipped_weights(descriptor: Descriptor) -> dict[str, Tensor]:
    """The `state_dict` of the network that goes with this descriptor."""
    return read_tensors(shipped_folder() / _shipped_for(descriptor).file, "confidence", FORMAT_VERSION)[0]


def shipped_judge(descriptor: Descriptor) -> Judge:
    """With its weights as buffers, which no optimiser sees."""
    with torch.device("meta"):
        network = as_pretrained(Judge())
    for name, value in shipped_weights(descriptor).items():
        path, _, leaf = name.rpartition(".")
        delattr(network.get_submodule(path), leaf)
        network.get_submodule(path).register_buffer(leaf, value)
    return network


def judged(aligned: Aligned, pair: Pair, network: Judge) -> Verdict:
    """The confidence of a field: by the network, if the descriptor is one that it knows."""
    verified = geometry.resize(aligned.verified, CELLS)
    texture = texture_of(pair.source_images)
    if not isinstance(pair.descriptor, Tokens) or pair.descriptor.head is None:
        # Features cannot vouch for a repeated texture, but pixels that correlate can.
        likely = plain_confidence(aligned.field, pair.cosines).maximum(verified) * texture.not_blank
        return Verdict(likely, likely, None)

    measures = _measures(aligned.field, pair, verified, texture)
    dtype = measures.stacked.dtype
    cell_odds, pair_odds = network(measures.stacked.to(network.embed.weight.dtype))
    cell_odds, pair_odds = cell_odds.to(dtype), pair_odds.to(dtype)
    if pair.config.bidirectional:
        pair_odds = (pair_odds + consistency.opposite(pair_odds)) / 2
    # The network has seen few near copies of one image. There the pixels speak for themselves.
    score = pair_odds.sigmoid().maximum(aligned.one_scene)
    shared = cell_odds[:, 1:].sigmoid()

    shipped = _shipped_for(pair.descriptor)
    odds = shipped.general.odds(cell_odds, measures)
    believed = (2 * score).clamp(max=1).view(-1, 1, 1, 1)
    if pair.cosines.say is not None:
        say = pair.cosines.say.view(-1, 1, 1, 1)
        odds = odds.lerp(shipped.keypoints.odds(cell_odds, measures), say)
        # A plain cell beside an object has that object's features, and would borrow its confidence.
        believed = believed * (1 - (1 - shared) * say * ramp(measures.contrast, _PLAIN))
    by_pixels = (1.5 * verified).clamp(max=1) * aligned.one_scene.view(-1, 1, 1, 1)
    confidence = (odds.sigmoid() * believed).maximum(by_pixels)
    return Verdict(confidence * texture.not_blank, shared * texture.not_blank, score)


def measures_for(aligned: Aligned, pair: Pair) -> Measures:
    """What `judged` gives the network."""
    verified = geometry.resize(aligned.verified, CELLS)
    return _measures(aligned.field, pair, verified, texture_of(pair.source_images))


def _measures(field: Tensor, pair: Pair, verified: Tensor, source: Texture) -> Measures:
    if pair.config.bidirectional:
        target_contrast = consistency.opposite(source.contrast)
    else:
        target_contrast = texture_of(pair.target_images).contrast
    return measures_of(field, pair.cosines, verified, source.contrast, target_contrast)
