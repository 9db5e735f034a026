"""The order of the stages: the pose, Algorithm 1, the refinements, the confidence, and further attempts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import geometry
from ..features import Features, broadcast, concatenate
from ..fields.sides import Sides
from ..fields.solution import Solution
from ..runtime.compiling import compiled_steps, stage
from ..runtime.tf32 import true_float32, without_autocast
from ..solver.algorithm import Observer
from ..solver.align import Aligned, align
from ..solver.pins import Pins
from ..solver.sharpen import sharpen
from . import zoom
from .confidence import Judge, judged
from .encoder import Encoder
from .memory import pairs_at_once
from .pair import Pair
from .pinning import Pinned, is_unusual, more_alike, sure_at
from .poses import find_pose, in_pose, pose_of

_STRAIGHTENING_GAIN = 0.01  # the share of the image whose pixels must come to correlate


@dataclass(frozen=True)
class Attempt:
    solutions: list[Solution]  # for each direction that is solved
    aligned: Aligned
    shared: Tensor  # see `Verdict`


@dataclass(frozen=True)
class Pipeline:
    encoder: Encoder
    noise_table: Tensor
    judge: Judge

    @contextmanager
    def own_modes(self) -> Iterator[None]:
        """No graph unless differentiable, and float32 under a caller's autocast and cuDNN's defaults."""
        config, device = self.encoder.config, self.encoder.device
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would record this pair's values as constants: use torch.export.export, "
                "or `dctm export` for ONNX"
            )
        with (
            without_autocast(device),
            torch.set_grad_enabled(config.differentiable and torch.is_grad_enabled()),
            # A descriptor of the user's own runs under their flags, and the solver has no convolution.
            nullcontext() if config.descriptor == "custom" else true_float32(device),
            compiled_steps(config.compile),
        ):
            yield

    def match_each(self, pairs: Sequence[tuple[Features, Features]], pins: Pins | None = None) -> list[Sides]:
        """Pairs of batches of any sizes, solved together in chunks that fit the memory budget.

        `pins` has a row for each pair of each batch.
        """
        source, target = (_as_one_batch(side) for side in zip(*pairs, strict=True))
        pinned = None if pins is None else Pinned.of(pins, pairs)

        chunks = []
        at_once = pairs_at_once(self.encoder.config)
        for start in range(0, len(source), at_once):
            part = slice(start, start + at_once)
            chunks.append(self._solve_best(source[part], target[part], pinned and pinned[part]))
        directions = [Solution.joined(one_way) for one_way in zip(*chunks, strict=True)]

        matches = []
        start = 0
        for ours, theirs in pairs:
            part = slice(start, start + len(ours))
            matches.append(Sides.of(ours, theirs, [solution[part] for solution in directions]))
            start = part.stop
        return matches

    def solve(
        self,
        source: Features,
        target: Features,
        observe: Observer | None = None,
        pose: Tensor | None = None,
        pinned: Pinned | None = None,
    ) -> tuple[Attempt, Pair]:
        """Once. `pose` (B, 2, 3) is the one that the target was encoded in, if it is known."""
        aligned, pair = self.find_field(source, target, observe, pose, pinned)
        with torch.no_grad(), stage("confidence"):
            verdict = judged(aligned, pair, self.judge)
        both = Solution(aligned.field, verdict.confidence, aligned.owners, verdict.score)
        if pair.pins is not None:
            both = replace(both, confidence=sure_at(pair.pins, both.confidence), pins=pair.pins.packed)
        return Attempt(both.split(len(source)), aligned, verdict.shared), pair

    def find_field(
        self,
        source: Features,
        target: Features,
        observe: Observer | None = None,
        pose: Tensor | None = None,
        pinned: Pinned | None = None,
    ) -> tuple[Aligned, Pair]:
        """Every stage of `solve` before the confidence."""
        config = self.encoder.config
        if pose is None:
            pose, target = self._posed(source, target, pinned)
        pair = Pair(self.encoder.descriptor, config, source, target, pinned.pins if pinned else None)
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
            aligned = align(field, pair.source_images, pair.target_images, config)
        if config.fine_levels:
            with stage("fine levels"):
                field = aligned.field
                if config.outlines and config.piecewise:
                    field = pair.with_outlines(field, aligned.one_scene)
                field = sharpen(field, pair.greys(), aligned.near_copy, config.memory_budget * 2**20 // 2)
                aligned = replace(aligned, field=field)
        if pair.pins is not None:
            held = pair.pins.finished(aligned.field, aligned.owners, pose)
            aligned = replace(aligned, field=held, owners=None)
        return aligned, pair

    def _posed(self, source: Features, target: Features, pinned: Pinned | None) -> tuple[Tensor, Features]:
        """Maps (B, 2, 3) that roughly relate the objects, and the target as it is best seen."""
        pose = geometry.identity(len(source), source.images.device)
        if self.encoder.config.poses != "upright":
            with stage("poses"):
                pose, target = find_pose(self.encoder, self.noise_table, source, target)
        if pinned is None:
            return pose, target
        by_pins = pinned.pose(pose)
        differs = is_unusual(by_pins, pose)
        if self._may_be_any(differs):
            target = more_alike(pinned.pins, source, target, in_pose(self.encoder, target, by_pins), differs)
        return by_pins, target

    def _solve_best(self, source: Features, target: Features, pinned: Pinned | None) -> list[Solution]:
        """A first attempt, and those further ones that the settings or the pins ask for."""
        config = self.encoder.config
        first, pair = self.solve(source, target, pinned=pinned)
        with stage("zoom"):
            frames = zoom.find_frames(pair.cosines, first.shared) if config.zoom else None
        if pinned is not None:
            frames = pinned.frames(frames)
        del pair  # its tables would stay through the later attempts

        best = self._straightened(first, source, target, pinned) if config.straighten else first.solutions
        if frames is None:
            return best
        if not self._may_be_any(zoom.is_close(frames)):
            return zoom.unzoomed(best)
        close_ups = zoom.close_ups(self.encoder, source, target, frames)
        close, _ = self.solve(*close_ups, pinned=pinned and pinned.into(frames))
        return zoom.keep_better(best, close.solutions, frames)

    def _straightened(
        self, first: Attempt, source: Features, target: Features, pinned: Pinned | None
    ) -> list[Solution]:
        """Within one scene, a second attempt on the target as the source sees it, where that is better."""
        batch = len(source)
        is_one_scene = first.aligned.one_scene[:batch] > 0
        if not self._may_be_any(is_one_scene):
            return first.solutions
        pose = pose_of(first.aligned, batch)
        again, _ = self.solve(source, in_pose(self.encoder, target, pose), pose=pose, pinned=pinned)
        gains = (again.aligned.verified - first.aligned.verified).view(len(first.solutions), batch, -1)
        is_better = is_one_scene & (gains.mean((0, 2)) > _STRAIGHTENING_GAIN)
        return [new.where(is_better, old) for new, old in zip(again.solutions, first.solutions, strict=True)]

    def _may_be_any(self, pairs: Tensor) -> bool:
        """Whether an attempt that only these pairs (B,) can take is needed. Where no value is read, it is."""
        has_values = not (torch.compiler.is_compiling() or pairs.is_meta)
        return bool(pairs.any()) if has_values and self.encoder.config.check_inputs else True


def _as_one_batch(parts: Sequence[Features]) -> Features:
    """Without their regions, which are put back at the end. An image that is in every pair is not copied."""
    bare = [replace(part, cutouts=None) for part in parts]
    is_one_image = len(parts[0]) == 1 and all(part is parts[0] for part in parts)
    return broadcast(bare[0], len(parts)) if is_one_image else concatenate(bare)
