"""The order of the stages: the pose, the levels, the confidence, and further attempts."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import geometry
from ..features import Features, broadcast, concatenate, taken
from ..fields.sides import Sides
from ..fields.solution import Solution
from ..ops.fields import to_maps, where_rows
from ..runtime.compiling import compiled_steps, stage
from ..runtime.tf32 import true_float32, without_autocast
from ..solver.breaks import choose_owners, without_breaks
from ..solver.consistency import opposite
from ..solver.level import Observer
from ..solver.noise import Noise
from ..solver.pins import Pins
from ..solver.pyramid import Solver
from . import zoom
from .confidence import ConfidenceHead, Probabilities, probabilities_of
from .encoder import Encoder
from .memory import pairs_at_once
from .pair import Pair
from .pinning import Pinned, is_unusual, more_alike, sure_at
from .poses import find_pose, in_pose, pose_of

_MAY_BE_MISPOSED = 0.05  # low: trying costs only time, and a mirrored copy looks much like another object
_TURNING_GAIN = 1.8  # times the mean confidence, for a turned match to replace the upright one
_CLEARLY_POSED = 0.1  # times the upright match's chance of a wrong pose. Under it, any gain is enough
_STRAIGHTENING_GAIN = 0.01  # the share of the image that must come to find the very same point


@dataclass(frozen=True)
class Attempt:
    """One run of the solver, with a row for each direction that is solved, one after the other."""

    solution: Solution
    probabilities: Probabilities

    def within(self, frames: Tensor) -> "Attempt":
        """The same attempt, as one between the parts that `frames` (B, 2, 2, 3) show of two images."""
        return replace(self, solution=replace(self.solution, frames=frames))

    def merged(self, other: "Attempt", rows: Tensor, is_better: Tensor) -> "Attempt":
        """This attempt, with `other` in its place at those of its `rows` where that `is_better`."""

        def merge(ours: Tensor, theirs: Tensor) -> Tensor:
            return ours.index_copy(0, rows, where_rows(is_better, theirs, ours[rows]))

        solution, probabilities = (
            {name: merge(values, vars(new)[name]) for name, values in vars(old).items() if values is not None}
            for old, new in ((self.solution, other.solution), (self.probabilities, other.probabilities))
        )
        return Attempt(Solution(**solution), replace(self.probabilities, **probabilities))


@dataclass(frozen=True)
class Pipeline:
    encoder: Encoder
    solver: Solver
    head: ConfidenceHead | None
    noise_table: Tensor

    def with_settings(self, **settings: Any) -> "Pipeline":
        """The pipeline under other settings that build nothing, such as those of the further attempts."""
        config = replace(self.encoder.config, **settings)
        return replace(self, encoder=replace(self.encoder, config=config))

    @contextmanager
    def own_modes(self) -> Iterator[None]:
        """Within it there is no graph unless differentiable, and float32 holds under autocast and cuDNN."""
        config, device = self.encoder.config, self.encoder.device
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace would record this pair's values as constants: use torch.export.export, "
                "or `dctm export` for ONNX"
            )
        with (
            without_autocast(device),
            torch.set_grad_enabled(config.differentiable and torch.is_grad_enabled()),
            # A descriptor of the user's own runs under their flags. No coordinate meets a convolution.
            nullcontext() if config.descriptor == "custom" else true_float32(device),
            compiled_steps(config.compile),
        ):
            yield

    def match_each(self, pairs: Sequence[tuple[Features, Features]], pins: Pins | None = None) -> list[Sides]:
        """Match pairs of batches of any sizes, together, in chunks that fit the memory budget.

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
        """Run the solver once. `pose` (B, 2, 3) is the one that the target was encoded in, if it is known."""
        config = self.encoder.config
        if pose is None:
            pose, target = self._posed(source, target, pinned)
        pair = Pair(self.encoder.descriptor, config, source, target, pinned.pins if pinned else None)
        if pair.two_way:
            pose = torch.cat([pose, geometry.invert(pose)])
        with stage("solver"):
            solved = self.solver(pair.problem(pose), pose, Noise(self.noise_table), observe)
        with stage("confidence"):
            probabilities = probabilities_of(solved, pair, pose, self.head)

        field, confidence, owners = solved.field, probabilities.confidence, None
        if not config.piecewise and config.solver == "learned":
            field = without_breaks(field, confidence)
        maps = to_maps(field).contiguous()
        if config.piecewise and pair.images is not None:
            evidence = (
                (maps.detach(), opposite(pair.images), probabilities.same_surface) if pair.two_way else None
            )
            owners = choose_owners(pair.images, field.shape[-1], evidence)
        elif config.piecewise:
            owners = choose_owners(torch.zeros_like(confidence), field.shape[-1])
        if (pins := pair.pins) is None:
            return Attempt(Solution(maps, confidence, owners, probabilities.score), probabilities), pair
        held = pins.finished(maps, owners, pose)
        return Attempt(
            Solution(held, sure_at(pins, confidence), None, probabilities.score, pins=pins.packed),
            probabilities,
        ), pair

    def _posed(self, source: Features, target: Features, pinned: Pinned | None) -> tuple[Tensor, Features]:
        """Maps (B, 2, 3) that roughly relate the objects, and the target as it is best seen."""
        pose = geometry.identity(len(source), source.images.device)
        if self.encoder.config.poses in ("mirror", "any"):
            with stage("poses"):
                pose = find_pose(self.encoder, source, target)
                target = in_pose(self.encoder, target, pose)
        if pinned is None:
            return pose, target
        by_pins = pinned.pose(pose)
        differs = is_unusual(by_pins, pose)
        if self._may_be_any(differs):
            target = more_alike(pinned.pins, source, target, in_pose(self.encoder, target, by_pins), differs)
        return by_pins, target

    def _solve_best(self, source: Features, target: Features, pinned: Pinned | None) -> list[Solution]:
        """Each direction's solution, after those further attempts that the settings or the pins ask for."""
        config = self.encoder.config
        best, pair = self.solve(source, target, pinned=pinned)
        with stage("zoom"):
            frames = zoom.find_frames(pair.cosines, best.probabilities.shared) if config.zoom else None
        if pinned is not None:
            frames = pinned.frames(frames)
        del pair  # its tables would stay through the later attempts

        best = self._reposed(best, source, target, pinned)
        if config.straighten:
            best = self._straightened(best, source, target, pinned)
        if frames is not None:
            best = self._zoomed(best, source, target, pinned, frames)
        return best.solution.split(len(source))[: 1 + config.bidirectional]

    def _zoomed(
        self, first: Attempt, source: Features, target: Features, pinned: Pinned | None, frames: Tensor
    ) -> Attempt:
        """A second attempt on what the `frames` (B, 2, 2, 3) show of both images, where that is better."""
        first = first.within(first.solution.whole_frames)
        if not self._may_be_any(zoom.is_close(frames)):
            return first
        close_ups = zoom.close_ups(self.encoder, source, target, frames)
        close, _ = self.solve(*close_ups, pinned=pinned and pinned.into(frames))
        close = self._reposed(close, *close_ups, pinned)
        batch, problems = len(source), len(first.solution)
        is_better = zoom.is_surer(close.solution[:batch], first.solution[:batch], frames)
        close = close.within(torch.cat([frames, frames.flip(1)])[:problems])
        rows = torch.arange(problems, device=frames.device)
        return first.merged(close, rows, is_better.repeat(problems // batch))

    def _reposed(self, first: Attempt, source: Features, target: Features, pinned: Pinned | None) -> Attempt:
        """The pairs that do not seem upright, matched again in their best pose, where that is better.

        A mirror image counts only for the very same thing. Between two animals it would swap left and right.
        """
        if self.encoder.config.poses != "auto" or pinned is not None or not self._can_read(source.images):
            return first
        batch = len(source)
        rows = (first.probabilities.misposed[:batch] > _MAY_BE_MISPOSED).nonzero()[:, 0]
        if not len(rows):
            return first
        source, target = taken(source, rows), taken(target, rows)
        with stage("poses"):
            pose = find_pose(self.encoder, source, target)
            if not (is_turned := is_unusual(pose, geometry.identity(len(pose), pose.device))).any():
                return first
            target = in_pose(self.encoder, target, pose)
        again, _ = self.solve(source, target, pose=pose)
        rows, is_turned = torch.cat([rows, rows + batch]), is_turned.repeat(2)
        is_copy = again.probabilities.one_scene > first.probabilities.one_scene[rows].clamp(min=0.5)
        is_clear = again.probabilities.misposed < _CLEARLY_POSED * first.probabilities.misposed[rows]
        ours, theirs = (attempt.probabilities.confidence.mean((1, 2, 3)) for attempt in (first, again))
        gains = theirs - ours[rows].where(is_clear, _TURNING_GAIN * ours[rows])
        is_surer = gains + opposite(gains) > 0
        is_better = is_copy | (is_surer & (geometry.determinant(pose) > 0).repeat(2))
        return first.merged(again, rows, is_turned & is_better)

    def _straightened(
        self, first: Attempt, source: Features, target: Features, pinned: Pinned | None
    ) -> Attempt:
        """Within one scene, a second attempt on the target as the source sees it, where that is better."""
        batch = len(source)
        is_one_scene = first.probabilities.one_scene > 0.5
        if first.probabilities.score is None or not self._may_be_any(is_one_scene):
            return first
        pose = pose_of(first.solution.field[:batch], first.probabilities.same_surface[:batch])
        again, _ = self.solve(source, in_pose(self.encoder, target, pose), pose=pose, pinned=pinned)
        gains = (again.probabilities.same_surface - first.probabilities.same_surface).mean((1, 2, 3))
        is_better = is_one_scene & (gains + opposite(gains) > 2 * _STRAIGHTENING_GAIN)
        return first.merged(again, torch.arange(2 * batch, device=pose.device), is_better)

    def _can_read(self, values: Tensor) -> bool:
        """Whether the call may wait for the device, and so choose what to do next."""
        return self.encoder.config.check_inputs and not (torch.compiler.is_compiling() or values.is_meta)

    def _may_be_any(self, pairs: Tensor) -> bool:
        """Whether an attempt that only these pairs (B,) can take is needed. Where no value is read, it is."""
        return bool(pairs.any()) if self._can_read(pairs) else True


def _as_one_batch(parts: Sequence[Features]) -> Features:
    """Features as one batch, without their regions. An image that is in every pair is not copied."""
    bare = [replace(part, cutouts=None) for part in parts]
    is_one_image = len(parts[0]) == 1 and all(part is parts[0] for part in parts)
    return broadcast(bare[0], len(parts)) if is_one_image else concatenate(bare)
