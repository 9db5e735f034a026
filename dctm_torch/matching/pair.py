"""Two encoded images, as the solver and the refinements read them."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..config import Config
from ..descriptors import Cost, Descriptor
from ..descriptors.subspace import principal_components
from ..features import Features
from ..solver import algorithm, consistency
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
        if config.guide == "colour":
            self.guide = self.source_images.detach()
        else:
            self.guide = principal_components(F.normalize(self.source[0].detach(), dim=1), _GUIDE_CHANNELS)

    @torch.no_grad()
    def solve_smooth(self, pose: Tensor, noise_table: Tensor, observe: Observer | None = None) -> Tensor:
        """The field from Algorithm 1, for objects related by about `pose` (B, 2, 3)."""
        config = self.config
        schedule = list(zip(config.levels, config.iterations, strict=True))
        if (
            config.piecewise
        ):  # the last level is `solve_piecewise`'s. Without another, only the start is fitted
            schedule = schedule[:-1] or [(config.levels[0], 0)]
        problems = [
            algorithm.Problem(
                self.descriptor.cost(self.source, self.target, cells, cost_budget(config)),
                geometry.resize(self.guide, cells),
                iterations,
            )
            for cells, iterations in schedule
        ]
        solver = _compiled_solver() if config.compile and observe is None else algorithm.solve
        return solver(problems, pose, config, Noise(noise_table), observe)

    def solve_piecewise(self, smooth: Tensor, observe: Observer | None = None) -> Tensor:
        """The last level and the refinement, in which parts may break away from the `smooth` field."""
        config = self.config
        level = PiecewiseLevel(*self._cost_and_guide(config.levels[-1]), smooth, config)
        field, trust = level.solve(config.iterations[-1], observe=observe)
        for cells in config.refine_levels:
            if cells != level.cells:
                level = PiecewiseLevel(*self._cost_and_guide(cells), smooth, config)
                field, trust = level.solve(1, (field, trust))
        return level.refine(field, trust) if config.refine_levels else field

    def refine_smooth(self, field: Tensor) -> Tensor:
        # A differentiable model needs one refinement at least, as gradients pass through nothing else.
        for cells in self.config.refine_levels or self.config.levels[-1:] * self.config.differentiable:
            field = refine(field, *self._cost_and_guide(cells), self.config)
        return field

    def _cost_and_guide(self, cells: int) -> tuple[Cost, Tensor]:
        cost = self.descriptor.refinement_cost(self.source, self.target, cells, cost_budget(self.config))
        return cost, geometry.resize(self.guide, cells)


@cache
def _compiled_solver() -> Callable[..., Tensor]:
    return torch.compile(algorithm.solve, dynamic=False)
