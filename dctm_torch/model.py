"""The matcher."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import geometry
from .config import Config
from .descriptors.build import build_descriptor
from .features import Features, broadcast, concatenate
from .inputs import ImageLike, as_batch, to_rgb
from .match import Match
from .memory import images_at_once, pairs_at_once
from .pipeline import Pipeline
from .solver.algorithm import Level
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
        with self._own_modes():
            source, target = self._encode_pair(src, tgt)
            field, confidence = self._solve(source, target)
            return Match._of(field.flatten(0, 1), confidence.flatten(0, 1), source, target)

    @torch.compiler.disable(recursive=True)
    def encode(self, image: ImageLike) -> Features:
        """Run the backbone once for an image, or a batch, that is part of many pairs."""
        with self._own_modes():
            return self._encode([as_batch(image, "image", self.config.check_inputs)])

    @torch.compiler.disable(recursive=True)
    def trace(self, src: ImageLike | Features, tgt: ImageLike | Features) -> list[Step]:
        """The match and its energy after every discrete and continuous step, before any refinement."""
        steps: list[Step] = []
        levels: list[Level] = []

        def record(level: Level, iteration: int, kind: str, field: Tensor) -> None:
            if level not in levels:
                levels.append(level)
            own_cost = level.data.of_field(field).view(-1, 1, level.cells, level.cells)
            match = Match._of(field, (1 - own_cost).clamp(0, 1), source, target)
            energy, segments = (
                level.energy(field),
                level.windows.segments.label.unflatten(1, (level.cells, -1)),
            )
            steps.append(
                Step(len(levels) - 1, iteration, kind, energy[: len(match)], segments[: len(match)], match)
            )

        with self._own_modes():
            source, target = self._encode_pair(src, tgt)
            self._pipeline.match(source, target, record)
        return steps

    def train(self, mode: bool = True) -> Self:
        """The descriptor stays in evaluation mode, so that a parent's `train()` changes no result."""
        super().train(mode)
        self.descriptor.eval()
        return self

    @property
    def _pipeline(self) -> Pipeline:
        return Pipeline(self.descriptor, self.config, self._noise)

    @property
    def _encoder(self) -> str:
        names = (
            "descriptor",
            "backbone",
            "backbone_weights",
            "checkpoint",
            "image_size",
            "extra_sizes",
            "mirrored_sizes",
            "precision",
        )
        return repr([*(getattr(self.config, name) for name in names), self._pipeline.stored_size])

    @contextmanager
    def _own_modes(self) -> Iterator[None]:
        """No graph unless differentiable, and float32 coordinates under a caller's autocast."""
        kind = self.device.type
        no_autocast = (
            torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()
        )
        with no_autocast, torch.set_grad_enabled(self.config.differentiable and torch.is_grad_enabled()):
            yield

    def _encode_pair(self, src: ImageLike | Features, tgt: ImageLike | Features) -> tuple[Features, Features]:
        source, target = self._checked(src, "src"), self._checked(tgt, "tgt")
        batch = max(len(source), len(target))
        if min(len(source), len(target)) not in (1, batch):
            raise ValueError(
                f"src is a batch of {len(source)} and tgt of {len(target)}: they must match, or one must be 1"
            )
        if isinstance(source, Tensor) and isinstance(target, Tensor):
            both = self._encode([source, target])
            source, target = both[: len(source)], both[len(source) :]
        source, target = (self._encode([x]) if isinstance(x, Tensor) else x for x in (source, target))
        return broadcast(source, batch), broadcast(target, batch)

    def _checked(self, image: ImageLike | Features, name: str) -> Tensor | Features:
        if not isinstance(image, Features):
            return as_batch(image, name, self.config.check_inputs)
        if image._encoder != self._encoder:
            raise ValueError(f"{name}: these features come from a model with other settings; encode it again")
        return image.to(self.device)

    def _encode(self, batches: list[Tensor]) -> Features:
        """Batches of images, each of its own size, as one batch of features."""
        pipeline, squares = self._pipeline, []
        for batch in batches:
            for part in batch.split(images_at_once(self.config, batch[0].numel())):
                squares.append(geometry.resize(to_rgb(part, self.device), pipeline.stored_size, "bicubic"))
        images = torch.cat(squares).clamp_(0, 1)
        del squares
        sizes = tuple((batch.shape[2], batch.shape[3]) for batch in batches for _ in range(len(batch)))
        parts = [pipeline.describe(part) for part in images.split(images_at_once(self.config))]
        return Features(
            images, tuple(torch.cat(column) for column in zip(*parts, strict=True)), sizes, self._encoder
        )

    def _solve(self, source: Features, target: Features) -> list[Tensor]:
        """The field and the confidence, each (directions, B, ...), in chunks that fit the memory budget."""
        chunk, parts = pairs_at_once(self.config), []
        for start in range(0, len(source), chunk):
            ours, theirs = source[start : start + chunk], target[start : start + chunk]
            parts.append([x.unflatten(0, (-1, len(ours))) for x in self._pipeline.match(ours, theirs)])
        return [torch.cat(column, 1) for column in zip(*parts, strict=True)]

    def _match_each(self, pairs: list[tuple[Features, Features]]) -> list[Match]:
        """Single pairs of any sizes, solved as one batch."""
        sources, targets = zip(*pairs, strict=True)
        with self._own_modes():
            fields, confidences = self._solve(concatenate(sources), concatenate(targets))
        return list(map(Match._of, fields.unbind(1), confidences.unbind(1), sources, targets))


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
