"""From encoded images to a field: the pose, Algorithm 1, the refinements and the confidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.profiler import record_function

from . import geometry, poses
from .confidence import confidence
from .config import Config
from .descriptors import Descriptor
from .descriptors.subspace import principal_components
from .features import Features
from .memory import largest_pass
from .solver import algorithm, consistency
from .solver.align import PIXELS_PER_CELL, align
from .solver.noise import Noise
from .solver.refine import refine

_GUIDE_CHANNELS = 3
_MIN_STORED_SIZE = 448  # the stored images are also what the viewer shows


@dataclass(frozen=True)
class Pipeline:
    descriptor: Descriptor
    config: Config
    noise_table: Tensor

    @property
    def stored_size(self) -> int:
        fine = PIXELS_PER_CELL * max(self.config.fine_levels, default=0)
        return max(_MIN_STORED_SIZE, largest_pass(self.config), fine)

    @property
    def pair_budget(self) -> int:
        """Bytes for one cost of one pair. It ignores the batch, so that results do too."""
        return self.config.memory_budget * 2**20 // 16

    def describe(self, images: Tensor, size: int | None = None) -> list[Tensor]:
        """The descriptor's maps of square images in float32: at one `size`, or the mean of all passes."""
        config = self.config

        def at(side: int) -> Tensor:
            return geometry.resize(images, side, "bicubic")

        with record_function("descriptor"):
            passes = [self.descriptor(at(size or config.image_size))]
            if size is None:
                passes += [self.descriptor(at(side)) for side in config.extra_sizes]
                passes += [[m.flip(3) for m in self.descriptor(at(s).flip(3))] for s in config.mirrored_sizes]
        maps = []
        for column in zip(*passes, strict=True):
            side = max(max(values.shape[2:]) for values in column)
            maps.append(torch.stack([geometry.resize(values.float(), side) for values in column]).mean(0))
        return maps

    def match(
        self, source: Features, target: Features, observe: algorithm.Observer | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field (B, n, n, 2, 3) and confidence (B, 1, n, n); 2B long if both ways are solved."""
        config = self.config
        pose = geometry.identity(len(source), source._images.device)
        if config.poses != "upright":
            with record_function("poses"):
                pose, target = poses.find_pose(self, source, target)
        pair = self.pair(source._images, list(source._maps), target._images, list(target._maps))
        if config.bidirectional:
            pose = torch.cat([pose, geometry.invert(pose)])

        with record_function("solver"):
            field = self.solve(pair, pose, observe)
        with record_function("refinement"):
            for cells in config.refine_levels or config.levels[-1:] * config.differentiable:
                cost = self.descriptor.refinement_cost(pair.source, pair.target, cells, self.pair_budget)
                field = refine(field, cost, geometry.resize(pair.guide, cells), config)
        with record_function("alignment"):
            verified = torch.zeros_like(pair.guide[:, :1, :1, :1])
            for cells in config.fine_levels:
                field, verified = align(field, pair.source_images, pair.target_images, cells)
        with torch.no_grad(), record_function("confidence"):
            likely = confidence(field, pair.source[0], pair.target[0], config.bidirectional)
            # Features cannot vouch for a repeated texture, but pixels that correlate can.
            return field, torch.maximum(*(geometry.resize(x, field.shape[1]) for x in (likely, verified)))

    def pair(
        self, images: Tensor, maps: list[Tensor], target_images: Tensor, target_maps: list[Tensor]
    ) -> "Pair":
        if self.config.bidirectional:
            images = torch.cat([images, target_images])
            maps = [torch.cat(both) for both in zip(maps, target_maps, strict=True)]
            target_images, target_maps = consistency.opposite(images), [consistency.opposite(m) for m in maps]
        if self.config.guide == "colour":
            guide = images.detach()
        else:
            guide = principal_components(F.normalize(maps[0].detach(), dim=1), _GUIDE_CHANNELS)
        return Pair(images, maps, target_images, target_maps, guide)

    @torch.no_grad()
    def solve(self, pair: "Pair", pose: Tensor, observe: algorithm.Observer | None = None) -> Tensor:
        config = self.config
        problems = [
            algorithm.Problem(
                self.descriptor.cost(pair.source, pair.target, cells, self.pair_budget),
                geometry.resize(pair.guide, cells),
                iterations,
            )
            for cells, iterations in zip(config.levels, config.iterations, strict=True)
        ]
        solver = _compiled_solver() if config.compile and observe is None else algorithm.solve
        return solver(problems, pose, config, Noise(self.noise_table), observe)

    def coarsest(self) -> "Pipeline":
        """This pipeline with its first level alone, solved both ways."""
        levels, iterations = self.config.levels[:1], self.config.iterations[:1]
        config = replace(self.config, levels=levels, iterations=iterations, bidirectional=True, compile=False)
        return replace(self, config=config)


@dataclass(frozen=True)
class Pair:
    """Both sides of a batch of problems: square images, the descriptor's maps and the source's guide."""

    source_images: Tensor
    source: list[Tensor]
    target_images: Tensor
    target: list[Tensor]
    guide: Tensor


@cache
def _compiled_solver() -> Callable[..., Tensor]:
    return torch.compile(algorithm.solve, dynamic=False)
