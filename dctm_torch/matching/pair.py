"""Two encoded images, as the solver and the refinements read them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import geometry
from ..config import Config
from ..descriptors import Cost, Descriptor
from ..descriptors.subspace import principal_components
from ..features import Features
from ..solver import algorithm, consistency, tuning
from ..solver.algorithm import Observer
from ..solver.noise import Noise
from ..solver.piecewise import PiecewiseLevel
from ..solver.refine import refine
from .memory import cost_budget

_GUIDE_CHANNELS = 3


class Pair:
    """A batch of problems. If both directions are solved, the backward ones follow the forward ones."""

    def __init__(self, descriptor: Descriptor, config: Config, source: Features, target: Features) -> None:
        self.descriptor, self.config = descriptor, config
        ours: Sequence[Tensor] = (source.images, *source.maps)
        theirs: Sequence[Tensor] = (target.images, *target.maps)
        if config.bidirectional:
            ours = [torch.cat(both) for both in zip(ours, theirs, strict=True)]
            theirs = [consistency.opposite(values) for values in ours]
        self.source_images, *self.source = ours
        self.target_images, *self.target = theirs
        self.cosines = descriptor.cosines(self.source[0], self.target[0], config.bidirectional)
        self.pricing = descriptor.pricing(self.source, self.target, self.cosines, cost_budget(config))
        if config.guide == "colour":
            self.guide = self.source_images.detach()
        else:
            vectors = self.cosines.vectors(self.source[0].shape[-1])
            self.guide = principal_components(vectors.detach(), _GUIDE_CHANNELS)

    @torch.no_grad()
    def solve_smooth(self, pose: Tensor, noise_table: Tensor, observe: Observer | None = None) -> Tensor:
        """The field from Algorithm 1, for objects related by about `pose` (B, 2, 3)."""
        config = self.config
        schedule = [level for level in zip(config.levels, config.iterations, strict=True) if level[1]]
        if config.piecewise:
            # The last level is `solve_piecewise`'s. Without another, only the start is fitted.
            schedule = schedule[:-1] or [(config.levels[0], 0)]
        problems = [
            algorithm.Problem(self.pricing.search(cells), geometry.resize(self.guide, cells), iterations)
            for cells, iterations in schedule
        ]
        field = algorithm.solve(problems, pose, config, Noise(noise_table), observe)
        self.cosines.forget_graphless()
        return field

    def solve_piecewise(self, smooth: Tensor, observe: Observer | None = None) -> Tensor:
        """The last level and the refinement, in which parts may break away from the `smooth` field."""
        config = self.config
        constants = tuning.FROM_KEYPOINTS if self.descriptor.handed_channels else tuning.GENERAL
        level = PiecewiseLevel(*self._cost_and_guide(config.levels[-1]), smooth, config, constants)
        field, reliability = level.solve(config.iterations[-1], observe=observe)
        for cells in config.refine_levels:
            if cells != level.cells:
                level = PiecewiseLevel(*self._cost_and_guide(cells), smooth, config, constants)
                field, reliability = level.solve(1, (field, reliability))
        return level.refine(field, reliability) if config.refine_levels else field

    def refine_smooth(self, field: Tensor) -> Tensor:
        # A differentiable model needs one refinement at least, as gradients pass through nothing else.
        for cells in self.config.refine_levels or self.config.levels[-1:] * self.config.differentiable:
            field = refine(field, *self._cost_and_guide(cells), self.config)
        return field

    def _cost_and_guide(self, cells: int) -> tuple[Cost, Tensor]:
        return self.pricing.refinement(cells), geometry.resize(self.guide, cells)
