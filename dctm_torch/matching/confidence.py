"""The confidence of each match, and the score of each pair."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors.checkpoint import shipped_folder
from ..descriptors.tokens import Tokens
from ..io.tensors import read_tensors
from ..solver import consistency
from ..solver.align import Aligned
from .evidence import BEST_COSINE, CELLS, CHANNELS, measures_of, plain_confidence, texture_of
from .pair import Pair

FILE_NAME, FORMAT_VERSION = "confidence.safetensors", 1
_WIDTH = 32
_DILATIONS = (1, 2, 4)
# The weights of the network's log-odds and of the best cosine's measure, and a shift: without and with a
# keypoint head. They were fitted on the tuning sets, as the network learned with a weaker head.
CALIBRATION = {False: (0.91, 0.0, 0.4), True: (0.64, 0.84, -1.28)}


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
        self.attend, self.overall = nn.Conv2d(_WIDTH, 1, 1), nn.Linear(2 * _WIDTH, _WIDTH)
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


def shipped_judge() -> Judge:
    """With its weights as buffers that move with a model, and that no optimiser or `state_dict` sees."""
    with torch.device("meta"):
        network = Judge()
    for name, value in read_tensors(shipped_folder() / FILE_NAME, "confidence", FORMAT_VERSION)[0].items():
        path, _, leaf = name.rpartition(".")
        delattr(network.get_submodule(path), leaf)
        network.get_submodule(path).register_buffer(leaf, value, persistent=False)
    return network


def judged(aligned: Aligned, pair: Pair, network: Judge) -> Verdict:
    descriptor = pair.descriptor
    if not isinstance(descriptor, Tokens) or descriptor.head is None:
        # Features cannot vouch for a repeated texture, but pixels that correlate can.
        likely = plain_confidence(aligned.field, pair.cosines)
        likely = likely.maximum(geometry.resize(aligned.verified, CELLS)) * texture_of(pair.source_images)[1]
        return Verdict(likely, likely, None)
    values, verified, not_blank = measures(aligned, pair)
    cells, whole = (odds.to(values.dtype) for odds in network(values.to(network.embed.weight.dtype)))
    if pair.config.bidirectional:
        whole = (whole + consistency.opposite(whole)) / 2
    slope, by_cosine, shift = CALIBRATION[descriptor.keypoints is not None]
    # The network has seen few near copies of one image. There the pixels speak for themselves.
    score = whole.sigmoid().maximum(aligned.one_scene)
    odds = slope * cells[:, :1] + by_cosine * values[:, BEST_COSINE, None] + shift
    learned = odds.sigmoid() * (2 * score).clamp(max=1).view(-1, 1, 1, 1)
    confidence = learned.maximum((1.5 * verified).clamp(max=1) * aligned.one_scene.view(-1, 1, 1, 1))
    return Verdict(confidence * not_blank, cells[:, 1:].sigmoid() * not_blank, score)


def measures(aligned: Aligned, pair: Pair) -> tuple[Tensor, Tensor, Tensor]:
    """The network's input; and where (B, 1, n, n) the pixels correlate, and the source is not blank."""
    verified = geometry.resize(aligned.verified, CELLS)
    texture, not_blank = texture_of(pair.source_images)
    theirs = consistency.opposite(texture) if pair.config.bidirectional else texture_of(pair.target_images)[0]
    return measures_of(aligned.field, pair.cosines, verified, (texture, theirs)), verified, not_blank
