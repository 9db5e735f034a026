"""The matcher."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from .config import Config
from .descriptors.build import build_descriptor
from .features import Features, broadcast
from .fields.sides import Sides
from .fields.solution import Solution
from .io.inputs import ImageLike, as_batch
from .match import Match
from .matching.encoder import Encoder
from .matching.pipeline import Pipeline
from .solver.algorithm import Observed
from .solver.noise import noise_table


@dataclass(frozen=True)
class Step:
    """The state after one step of Algorithm 1."""

    level: int  # from 0, the coarsest
    iteration: int  # from 0 on each level
    kind: str  # "discrete" or "continuous"
    energy: Tensor  # (B,): Eq. 2 per cell, comparable within a level
    segments: Tensor  # (B, n, n): the segment of each cell of the level's lattice
    match: Match


class DCTM(nn.Module):
    """Dense semantic correspondence by discrete-continuous transformation matching.

    Args:
        preset: "default", "fast", "accurate", or "paper" for the algorithm as published.
        device: where to run; None picks CUDA if it is there.
        seed: of the random search. The global random state is neither read nor changed.
        **overrides: any field of `Config`. `descriptor` may also be a module of your own.

    Images are tensors (B, C, H, W) or (C, H, W), float in [0, 1] or uint8; NumPy arrays (H, W[, C]);
    PIL images; paths; or what `encode` returned. A batch of one broadcasts against a batch of many.
    """

    _noise: Tensor

    def __init__(
        self,
        preset: str = "default",
        *,
        device: torch.device | str | None = None,
        seed: int = 0,
        **overrides: Any,
    ) -> None:
        super().__init__()
        custom = overrides["descriptor"] if isinstance(overrides.get("descriptor"), nn.Module) else None
        self.config = Config.preset(
            preset, **(overrides if custom is None else {**overrides, "descriptor": "custom"})
        )
        if not isinstance(seed, int) or not 0 <= seed < 2**63:
            raise ValueError(f"seed must be an integer from 0 to 2**63 - 1, got {seed!r}")
        device = resolve_device(device)
        self.descriptor = build_descriptor(self.config, seed, custom)
        self.register_buffer("_noise", noise_table(seed))
        self.to(device)

    @property
    def device(self) -> torch.device:
        return self._noise.device

    def forward(self, src: ImageLike | Features, tgt: ImageLike | Features) -> Tensor:
        """The flow (B, 2, H, W) in pixels: source pixel p matches the target at p + flow(p), x first."""
        return self.match(src, tgt).flow

    # A compiled parent would unroll the whole search into its own graph; `compile=True` is the way to that.
    @torch.compiler.disable(recursive=True)
    def match(self, src: ImageLike | Features, tgt: ImageLike | Features) -> Match:
        """The flow with all that goes with it: affine maps, confidence, warping and point transfer."""
        with self.pipeline.own_modes():
            source, target = self._encode_pair(src, tgt)
            return Match(Sides.of(source, target, self.pipeline.match(source, target)))

    @torch.compiler.disable(recursive=True)
    def encode(self, image: ImageLike) -> Features:
        """Run the backbone once for an image, or a batch, that is part of many pairs."""
        with self.pipeline.own_modes():
            return self.pipeline.encoder([as_batch(image, "image", self.config.check_inputs)])

    @torch.compiler.disable(recursive=True)
    def trace(self, src: ImageLike | Features, tgt: ImageLike | Features) -> list[Step]:
        """The match and its energy after every discrete and continuous step, before any refinement."""
        steps: list[Step] = []
        levels: list[Observed] = []

        def record(level: Observed, iteration: int, kind: str, field: Tensor) -> None:
            if level not in levels:
                levels.append(level)
            likeness = (1 - level.own_cost(field)).clamp(0, 1).view(len(field), 1, *field.shape[1:3])
            match = Match(Sides.of(source, target, Solution(field, likeness).split(len(source))))
            energy, segments = level.energy(field)[: len(match)], level.segment_labels[: len(match)]
            steps.append(Step(len(levels) - 1, iteration, kind, energy, segments, match))

        with torch.no_grad(), self.pipeline.own_modes():
            source, target = self._encode_pair(src, tgt)
            self.pipeline.match_at_once(source, target, record)
        return steps

    def train(self, mode: bool = True) -> Self:
        """The descriptor stays in evaluation mode, so that a parent's `train()` changes no result."""
        super().train(mode)
        self.descriptor.eval()
        return self

    @property
    def pipeline(self) -> Pipeline:
        """The stages behind `match`, for the rest of this package. Not a public interface."""
        return Pipeline(Encoder(self.descriptor, self.config, self.device), self._noise)

    def _encode_pair(self, src: ImageLike | Features, tgt: ImageLike | Features) -> tuple[Features, Features]:
        source, target = self._checked(src, "src"), self._checked(tgt, "tgt")
        batch = max(len(source), len(target))
        if min(len(source), len(target)) not in (1, batch):
            raise ValueError(
                f"src is a batch of {len(source)} and tgt of {len(target)}: they must match, or one must be 1"
            )
        if isinstance(source, Tensor) and isinstance(target, Tensor):
            both = self.pipeline.encoder([source, target])
            source, target = both[: len(source)], both[len(source) :]
        source, target = (
            self.pipeline.encoder([x]) if isinstance(x, Tensor) else x for x in (source, target)
        )
        return broadcast(source, batch), broadcast(target, batch)

    def _checked(self, image: ImageLike | Features, name: str) -> Tensor | Features:
        if not isinstance(image, Features):
            return as_batch(image, name, self.config.check_inputs)
        if image.encoder != self.pipeline.encoder.settings:
            raise ValueError(f"{name}: these features come from a model with other settings; encode it again")
        return image.to(self.device)


def resolve_device(device: torch.device | str | None) -> torch.device:
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be like 'cpu', 'cuda' or 'cuda:1', got {device!r}") from error
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise RuntimeError(
            f"device='{device}' was asked for, but torch finds {torch.cuda.device_count()} CUDA devices. "
            "Use device='cpu', or None for the best that is there"
        )
    return device
