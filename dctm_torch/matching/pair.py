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
from ..solver.noise import Noise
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

    def refinement_cost(self, cells: int) -> Cost:
        return self.descriptor.refinement_cost(self.source, self.target, cells, cost_budget(self.config))

    @torch.no_grad()
    def solve(self, pose: Tensor, noise_table: Tensor, observe: algorithm.Observer | None = None) -> Tensor:
        """The field from Algorithm 1, for objects related by about `pose` (B, 2, 3)."""
        config = self.config
        problems = [
            algorithm.Problem(
                self.descriptor.cost(self.source, self.target, cells, cost_budget(config)),
                geometry.resize(self.guide, cells),
                iterations,
            )
            for cells, iterations in zip(config.levels, config.iterations, strict=True)
        ]
        solver = _compiled_solver() if config.compile and observe is None else algorithm.solve
        return solver(problems, pose, config, Noise(noise_table), observe)


@cache
def _compiled_solver() -> Callable[..., Tensor]:
    return torch.compile(algorithm.solve, dynamic=False)
