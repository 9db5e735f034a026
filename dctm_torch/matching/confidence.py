"""How far to trust each match, and each pair."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors.checkpoint import shipped_folder
from ..descriptors.tokens import Tokens
from ..io.tensors import read_tensors
from ..solver import consistency
from ..solver.align import Aligned
from .evidence import CELLS, CHANNELS, Evidence, texture_of
from .pair import Pair

FILE_NAME, FORMAT_VERSION = "confidence.safetensors", 1
_WIDTH = 32
_DILATIONS = (1, 2, 4)
# A slope and a shift of the log-odds, without and with a keypoint head. They were chosen on the tuning sets,
# as the network learned on images that the keypoint head had seen.
CALIBRATION = {False: (0.73, 0.21), True: (0.56, 0.28)}
# The share of the texture whose pixels correlate, from where that starts to count to where it decides.
# Two canvases with the same border stay under it.
_ONE_SCENE = (0.35, 0.55)


class Judge(nn.Module):
    """A small network from `Evidence.measures` to log-odds: for each cell, and for the pair."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Conv2d(CHANNELS, _WIDTH, 1)
        self.around = nn.ModuleList(
            nn.Conv2d(_WIDTH, _WIDTH, 3, padding=d, dilation=d, groups=4) for d in _DILATIONS
        )
        self.mix = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 1) for _ in _DILATIONS)
        self.attend, self.overall = nn.Conv2d(_WIDTH, 1, 1), nn.Linear(2 * _WIDTH, _WIDTH)
        self.cell = nn.Sequential(nn.Conv2d(_WIDTH, _WIDTH, 1), nn.GELU(), nn.Conv2d(_WIDTH, 1, 1))
        self.pair = nn.Linear(_WIDTH, 1)

    def forward(self, measures: Tensor) -> tuple[Tensor, Tensor]:
        """(B, C, n, n) -> (B, 1, n, n) and (B,)."""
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


def judged(aligned: Aligned, pair: Pair, network: Judge) -> tuple[Tensor, Tensor | None]:
    """The confidence (B, 1, m, m), and the score (B,) if the descriptor is one that the network knows."""
    descriptor = pair.descriptor
    if not isinstance(descriptor, Tokens) or descriptor.head is None:
        # Features cannot vouch for a repeated texture, but pixels that correlate can.
        likely = (
            Evidence(aligned.field, pair.cosines)
            .plain_confidence()
            .maximum(geometry.resize(aligned.verified, CELLS))
        )
        return likely * texture_of(pair.source_images)[1], None
    values, not_blank = measures(aligned, pair)
    cells, whole = (odds.to(values.dtype) for odds in network(values.to(network.embed.weight.dtype)))
    if pair.config.bidirectional:
        whole = (whole + consistency.opposite(whole)) / 2
    slope, shift = CALIBRATION[descriptor.keypoints is not None]
    # The network has seen few near copies of one image. There the pixels speak for themselves.
    verified, (low, high) = geometry.resize(aligned.verified, CELLS), _ONE_SCENE
    one_scene = ((verified.mean((1, 2, 3)) / (not_blank.mean((1, 2, 3)) + 1e-3) - low) / (high - low)).clamp(
        0, 1
    )
    score = whole.sigmoid().maximum(one_scene)
    learned = (slope * cells + shift).sigmoid() * (2 * score).clamp(max=1).view(-1, 1, 1, 1)
    return learned.maximum((1.5 * verified).clamp(max=1) * one_scene.view(-1, 1, 1, 1)) * not_blank, score


def measures(aligned: Aligned, pair: Pair) -> tuple[Tensor, Tensor]:
    """The network's input, and where (B, 1, n, n) the source is not blank."""
    texture, not_blank = texture_of(pair.source_images)
    theirs = consistency.opposite(texture) if pair.config.bidirectional else texture_of(pair.target_images)[0]
    evidence = Evidence(aligned.field, pair.cosines)
    return evidence.measures(texture, theirs, aligned.verified, pair.descriptor.handed_channels), not_blank
