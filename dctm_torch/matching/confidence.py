"""The confidence of each match, and the score of each pair."""

from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors.adapted import AdaptedBackbone
from ..descriptors.checkpoint import shipped_folder
from ..io.tensors import read_tensors
from ..migrations.tensor_files import upgraded_confidence
from ..runtime.layers import as_pretrained
from ..solver import consistency
from ..solver.align import Aligned
from .evidence import CELLS, CHANNELS, Texture, measures_of, plain_confidence, texture_of
from .pair import Pair

FILE_NAME, FORMAT_VERSION = "confidence.safetensors", 2
_WIDTH = 32
_DILATIONS = (1, 2, 4)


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


def read_weights(path: Path | None = None) -> dict[str, Tensor]:
    """The network's `state_dict`, from the shipped file unless another is given."""
    return upgraded_confidence(
        *read_tensors(path or shipped_folder() / FILE_NAME, "confidence", FORMAT_VERSION)
    )


def shipped_judge() -> Judge:
    """With its weights as buffers, which no optimiser sees."""
    with torch.device("meta"):
        network = as_pretrained(Judge())
    for name, value in read_weights().items():
        path, _, leaf = name.rpartition(".")
        delattr(network.get_submodule(path), leaf)
        network.get_submodule(path).register_buffer(leaf, value)
    return network


def judged(aligned: Aligned, pair: Pair, network: Judge) -> Verdict:
    """The confidence of a field: by the network, if the descriptor is one that it knows."""
    verified = geometry.resize(aligned.verified, CELLS)
    texture = texture_of(pair.source_images)
    if not isinstance(pair.descriptor, AdaptedBackbone) or pair.descriptor.head is None:
        # Features cannot vouch for a repeated texture, but pixels that correlate can.
        likely = plain_confidence(aligned.field, pair.cosines).maximum(verified) * texture.not_blank
        return Verdict(likely, likely, None)

    cell_odds, pair_odds = network(_measures(aligned.field, pair, verified, texture))
    if pair.config.bidirectional:
        pair_odds = (pair_odds + consistency.opposite(pair_odds)) / 2
    # The network has seen few near copies of one image. There the pixels speak for themselves.
    score = pair_odds.sigmoid().maximum(aligned.one_scene)
    right, shared = cell_odds.sigmoid().split(1, 1)
    believed = (2 * score).clamp(max=1).view(-1, 1, 1, 1)
    by_pixels = (1.5 * verified).clamp(max=1) * aligned.one_scene.view(-1, 1, 1, 1)
    confidence = (right * believed).maximum(by_pixels)
    return Verdict(confidence * texture.not_blank, shared * texture.not_blank, score)


def measures_for(aligned: Aligned, pair: Pair) -> Tensor:
    """What `judged` gives the network."""
    verified = geometry.resize(aligned.verified, CELLS)
    return _measures(aligned.field, pair, verified, texture_of(pair.source_images))


def _measures(field: Tensor, pair: Pair, verified: Tensor, source: Texture) -> Tensor:
    if pair.config.bidirectional:
        target_contrast = consistency.opposite(source.contrast)
    else:
        target_contrast = texture_of(pair.target_images).contrast
    return measures_of(field, pair.cosines, verified, source.contrast, target_contrast)
