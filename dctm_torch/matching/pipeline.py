"""The order of the stages: the pose, Algorithm 1, the refinements, the confidence and the zoom."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from .. import geometry
from ..features import Features, concatenate
from ..fields.sides import Sides
from ..fields.solution import Solution
from ..runtime.compiling import compiled_steps, stage
from ..runtime.tf32 import true_float32
from ..solver.algorithm import Observer
from ..solver.align import Aligned, align
from . import zoom
from .confidence import Judge, judged
from .encoder import Encoder
from .memory import pairs_at_once
from .pair import Pair
from .poses import find_pose


@dataclass(frozen=True)
class Pipeline:
    encoder: Encoder
    noise_table: Tensor
    judge: Judge

    @contextmanager
    def own_modes(self) -> Iterator[None]:
        """No graph unless differentiable, and float32 under a caller's autocast and cuDNN's defaults."""
        config, device = self.encoder.config, self.encoder.device
        has_autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        with (
            torch.autocast(device.type, enabled=False) if has_autocast else nullcontext(),
            torch.set_grad_enabled(config.differentiable and torch.is_grad_enabled()),
            true_float32(device),
            compiled_steps(config.compile),
        ):
            yield

    def match_each(self, pairs: Sequence[tuple[Features, Features]]) -> list[Sides]:
        """Pairs of batches of any sizes, solved together in chunks that fit the memory budget."""
        source, target = (
            concatenate([replace(one, cutouts=None) for one in side]) for side in zip(*pairs, strict=True)
        )
        chunk = pairs_at_once(self.encoder.config)
        parts = [
            self._solve_best(source[start : start + chunk], target[start : start + chunk])
            for start in range(0, len(source), chunk)
        ]
        directions = [Solution.joined(column) for column in zip(*parts, strict=True)]
        ends = pairwise(accumulate((len(ours) for ours, _ in pairs), initial=0))
        return [
            Sides.of(*pair, [solution[start:end] for solution in directions])
            for pair, (start, end) in zip(pairs, ends, strict=True)
        ]

    def solve(
        self, source: Features, target: Features, observe: Observer | None = None, find_frames: bool = False
    ) -> tuple[list[Solution], Tensor | None]:
        """A solution for each direction that is solved; and if asked, the frames to zoom to."""
        aligned, pair = self.find_field(source, target, observe)
        with torch.no_grad(), stage("confidence"):
            verdict = judged(aligned, pair, self.judge)
        both = Solution(aligned.field, verdict.confidence, aligned.owners, verdict.score)
        solutions = both.split(len(source))
        if not find_frames:
            return solutions, None
        with stage("zoom"):
            return solutions, zoom.find_frames(pair.cosines, verdict.shared)

    def find_field(
        self, source: Features, target: Features, observe: Observer | None = None
    ) -> tuple[Aligned, Pair]:
        config = self.encoder.config
        pose = geometry.identity(len(source), source.images.device)
        if config.poses != "upright":
            with stage("poses"):
                pose, target = find_pose(self.encoder, self.noise_table, source, target)
        pair = Pair(self.encoder.descriptor, config, source, target)
        if config.bidirectional:
            pose = torch.cat([pose, geometry.invert(pose)])

        with stage("solver"):
            field = pair.solve_smooth(pose, self.noise_table, observe)
            if config.piecewise:
                field = pair.solve_piecewise(field, observe)
        if not config.piecewise:
            with stage("refinement"):
                field = pair.refine_smooth(field)
        with stage("alignment"):
            return align(field, pair.source_images, pair.target_images, config), pair

    def _solve_best(self, source: Features, target: Features) -> list[Solution]:
        whole, frames = self.solve(source, target, find_frames=self.encoder.config.zoom)
        if frames is None:
            return whole
        close, _ = self.solve(*zoom.close_ups(self.encoder, source, target, frames))
        return zoom.keep_better(whole, close, frames)
