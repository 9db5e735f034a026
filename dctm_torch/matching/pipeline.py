"""The order of the stages: the pose, Algorithm 1, the refinements and the confidence."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.profiler import record_function

from .. import geometry
from ..features import Features
from ..fields.solution import Solution
from ..solver.algorithm import Observer
from ..solver.align import align
from .confidence import confidence
from .encoder import Encoder
from .memory import pairs_at_once
from .pair import Pair
from .poses import find_pose


@dataclass(frozen=True)
class Pipeline:
    encoder: Encoder
    noise_table: Tensor

    @contextmanager
    def own_modes(self) -> Iterator[None]:
        """No graph unless differentiable, and float32 coordinates under a caller's autocast."""
        kind = self.encoder.device.type
        no_autocast = (
            torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()
        )
        needs_graph = self.encoder.config.differentiable and torch.is_grad_enabled()
        with no_autocast, torch.set_grad_enabled(needs_graph):
            yield

    def match(self, source: Features, target: Features) -> list[Solution]:
        """The solution of each direction that is solved, in chunks that fit the memory budget."""
        chunk = pairs_at_once(self.encoder.config)
        parts = [
            self.match_at_once(source[start : start + chunk], target[start : start + chunk])
            for start in range(0, len(source), chunk)
        ]
        return [Solution.joined(column) for column in zip(*parts, strict=True)]

    def match_at_once(
        self, source: Features, target: Features, observe: Observer | None = None
    ) -> list[Solution]:
        config = self.encoder.config
        pose = geometry.identity(len(source), source.images.device)
        if config.poses != "upright":
            with record_function("poses"):
                pose, target = find_pose(self.encoder, self.noise_table, source, target)
        pair = Pair(self.encoder.descriptor, config, source, target)
        if config.bidirectional:
            pose = torch.cat([pose, geometry.invert(pose)])

        with record_function("solver"):
            field = pair.solve_smooth(pose, self.noise_table, observe)
            if config.piecewise:
                field = pair.solve_piecewise(field, observe)
        if not config.piecewise:
            with record_function("refinement"):
                field = pair.refine_smooth(field)
        with record_function("alignment"):
            aligned = align(field, pair.source_images, pair.target_images, config)
        with torch.no_grad(), record_function("confidence"):
            likely = confidence(aligned.field, pair.source[0], pair.target[0], config.bidirectional)
            # Features cannot vouch for a repeated texture, but pixels that correlate can.
            trusted = torch.maximum(
                *(geometry.resize(x, aligned.field.shape[1]) for x in (likely, aligned.verified))
            )
        return Solution(aligned.field, trusted, aligned.owners).split(len(source))
