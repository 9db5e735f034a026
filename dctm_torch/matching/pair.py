"""Two encoded images, as the solver and the refinements read them."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .. import geometry
from ..config import Config
from ..descriptors import Cost, Descriptor
from ..descriptors.cosine import Cosines
from ..descriptors.subspace import principal_components, shared_components
from ..features import Features
from ..solver import algorithm, consistency
from ..solver.algorithm import Observer
from ..solver.noise import Noise
from ..solver.outlines import colour_weights, follow_outlines
from ..solver.piecewise import PiecewiseLevel
from ..solver.pins import Pins
from ..solver.refine import refine
from .memory import cost_budget

_GUIDE_CHANNELS, _OUTLINE_CHANNELS = 3, 8
_MOST_CELLS = 32  # along a side, of the features that outlines are judged by


class Pair:
    """A batch of problems. If both directions are solved, the backward ones follow the forward ones."""

    def __init__(
        self,
        descriptor: Descriptor,
        config: Config,
        source: Features,
        target: Features,
        pins: Pins | None = None,
    ) -> None:
        self.pins = pins.two_way() if pins is not None and config.bidirectional else pins
        self.descriptor = descriptor
        self.config = config
        self.sides = (source, target)
        ours: Sequence[Tensor] = (source.images, *source.maps)
        theirs: Sequence[Tensor] = (target.images, *target.maps)
        if config.bidirectional:
            ours = [torch.cat(both) for both in zip(ours, theirs, strict=True)]
            theirs = [consistency.opposite(values) for values in ours]
        self.source_images, *self.source = ours
        self.target_images, *self.target = theirs
        self.cosines = Cosines(self.source[0], self.target[0], config.bidirectional)
        self.pricing = descriptor.pricing(self.source, self.target, self.cosines, cost_budget(config))
        if config.guide == "colour":
            self.guide = self.source_images.detach()
        else:
            vectors = self.cosines.vectors(min(self.source[0].shape[-1], max(config.levels)))
            self.guide = principal_components(vectors.detach(), _GUIDE_CHANNELS)

    @torch.no_grad()
    def solve_smooth(self, pose: Tensor, noise_table: Tensor, observe: Observer | None = None) -> Tensor:
        """The field from Algorithm 1, for objects related by about `pose` (B, 2, 3)."""
        config = self.config
        levels = list(zip(config.levels, config.iterations, strict=True))
        problems = [
            algorithm.Problem(self.pricing.search(cells), geometry.resize(self.guide, cells), iterations)
            for cells, iterations in (levels[:-1] if config.piecewise else levels)
        ]
        if problems:
            field = algorithm.solve(problems, pose, config, Noise(noise_table), observe, self.pins)
        else:
            nearest = self.pricing.search(config.levels[0]).nearest() if config.start == "nearest" else None
            field = algorithm.first_guess(nearest, config.levels[0], pose)[:, None, None]
        self.cosines.forget_graphless()
        return field

    def solve_piecewise(self, smooth: Tensor, observe: Observer | None = None) -> Tensor:
        """The last level and the refinement, in which parts may break away from the `smooth` field."""
        config = self.config
        level = PiecewiseLevel(*self._cost_and_guide(config.levels[-1]), smooth, config, pins=self.pins)
        field, reliability = level.solve(config.iterations[-1], observe=observe)
        for cells in config.refine_levels:
            if cells != level.cells:
                level = PiecewiseLevel(*self._cost_and_guide(cells), smooth, config, pins=self.pins)
                field, reliability = level.solve(1, (field, reliability))
        if not config.refine_levels:
            return field
        return level.refine(field, reliability, self.pricing.refinement(2 * level.cells))

    def refine_smooth(self, field: Tensor) -> Tensor:
        # A differentiable model needs one refinement at least, as gradients pass through nothing else.
        for cells in self.config.refine_levels or self.config.levels[-1:] * self.config.differentiable:
            field = refine(field, *self._cost_and_guide(cells), self.config)
        return field

    def with_outlines(self, field: Tensor, one_scene: Tensor) -> Tensor:
        """Within one scene the pixels have settled the outlines already."""
        side = min(self.source[0].shape[-1], self.config.levels[-1], _MOST_CELLS)
        with torch.no_grad():
            matches = geometry.positions(geometry.nearest_cells(field, side))
            vectors = self.cosines.vectors(side), self.cosines.vectors(side, of_target=True)
            features = shared_components(*vectors, matches, _OUTLINE_CHANNELS)
            alike = geometry.sample_rows(self.cosines.table(side, side), matches).view(-1, 1, side, side)
        cells = field.shape[1]
        ours = colour_weights(self.source_images.detach(), cells)
        if self.config.bidirectional:
            theirs = consistency.opposite(ours)
        else:
            theirs = colour_weights(self.target_images.detach(), cells)
        return follow_outlines(field, features, (ours, theirs), geometry.resize(alike, cells), 1 - one_scene)

    def greys(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The sources and the targets (B, 1, S, S), at each of `patch_sizes` that both have."""
        stored = [one.images.detach().mean(1, keepdim=True) for one in self.sides]
        for side in self.config.patch_sizes:
            if all(side in one.greys for one in self.sides):
                ours, theirs = (one.greys[side] for one in self.sides)
            elif side <= stored[0].shape[-1]:
                ours, theirs = (geometry.resize(grey, side) for grey in stored)
            else:
                continue
            if self.config.bidirectional:
                ours, theirs = torch.cat([ours, theirs]), torch.cat([theirs, ours])
            yield ours, theirs

    def _cost_and_guide(self, cells: int) -> tuple[Cost, Tensor]:
        return self.pricing.refinement(cells), geometry.resize(self.guide, cells)
