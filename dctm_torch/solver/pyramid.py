"""The solver: levels from coarse tokens down to fine pixels."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .. import geometry, ops
from ..config import Config
from ..ops.fields import where_rows
from ..ops.subspace import principal_components
from .cost import Cost
from .data import DataTerm, Pixels, Tokens
from .grid import Grid
from .learned import LearnedRules, first_state
from .level import Level, Observer, Rules, State
from .noise import Noise
from .paper import PaperRules, seed_step
from .pins import Pins
from .plane import Plane

_PIXEL_RULES = ("coarse_pixels", "pixels", "fine_pixels")  # for 2, 4, and 8 or more pixels to a cell
_GUIDE_CHANNELS = 3
# Of the last search on tokens. Training, which also has views of one scene, would make it sharper, and
# between two objects it would then miss the middle of a part.
_SHARPNESS = 2.2


@dataclass(frozen=True)
class Problem:
    """A batch of pairs, by their sources. The learned levels need a two-way batch."""

    cost: Callable[[int], Cost]  # for a grid of so many cells a side
    features: Tensor  # (B, C, h, w), of unit length
    images: Tensor | None = None  # (B, 3, S, S)
    # By their side (B, 1, s, s), each with whether (B,) a pair has so many pixels, or None if all have.
    greys: Mapping[int, tuple[Tensor, Tensor | None]] = field(default_factory=dict)
    pins: Pins | None = None


class Solved(NamedTuple):
    field: Tensor  # (B, 3, 2, n, n)
    evidence: Tensor | None  # (B, E, n, n): what the learned levels knew at the end, for the confidence


class Solver(nn.Module):
    """The levels that a `Config` asks for. Its networks are the same under any settings."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        steps = {"affine": config.affine, "continuous": config.continuous}
        finest = config.levels[-1]
        self.levels = nn.ModuleList(
            Level("tokens" if number else "coarse_tokens", cells, 0, iterations, **steps)
            for number, (cells, iterations) in enumerate(zip(config.levels, config.iterations, strict=True))
        )
        self.rules = nn.ModuleDict()
        if config.solver == "learned":
            for side in config.patch_sizes:
                pixels = max(2, round(side / finest))
                name = _PIXEL_RULES[min(round(math.log2(pixels)), len(_PIXEL_RULES)) - 1]
                self.levels.append(Level(name, finest, pixels, 1, **steps))
            self.rules.update(
                {"coarse_tokens": LearnedRules(Tokens), "tokens": LearnedRules(Tokens, _SHARPNESS)}
            )
            self.rules.update({name: LearnedRules(Pixels) for name in _PIXEL_RULES})

    def forward(
        self, problem: Problem, pose: Tensor, noise: Noise, observe: Observer | None = None
    ) -> Solved:
        """Run the levels, for objects that are related by about `pose` (B, 2, 3).

        The paper's draw `noise`.
        """
        levels = [level for level in self.levels if isinstance(level, Level)]
        on_tokens, on_pixels = levels[: len(self.config.levels)], levels[len(self.config.levels) :]
        guide = self._guide(problem)
        grids = {level.cells: self._grid(guide, level.cells) for level in on_tokens}

        state = None
        for level in on_tokens:
            tokens = Tokens(problem.cost(level.cells), level.cells, problem.features, on_tokens[0].cells)
            rules: Rules = self.rules[level.name] if self.rules else PaperRules(self.config, noise, pose)
            state = state or self._start(tokens, pose)
            state = level(state, rules, grids[level.cells], tokens, problem.pins, observe)
        assert state is not None
        if state.memory is None:
            return Solved(state.field, None)

        evidence = [tokens.cues, state.memory, torch.zeros_like(state.memory)]
        colours = None if problem.images is None else geometry.resize(problem.images, 2 * tokens.cells)
        for level, side in zip(on_pixels, self.config.patch_sizes, strict=True):
            if side in problem.greys and colours is not None:
                grey, is_sharp = problem.greys[side]
                data: DataTerm = Pixels(geometry.resize(grey, level.cells * level.pixels), colours, tokens)
                finer = level(state, self.rules[level.name], grids[level.cells], data, problem.pins, observe)
                state = finer if is_sharp is None else _where(is_sharp, finer, state)
                evidence[-1] = cast(Tensor, state.memory)
        return Solved(state.field, torch.cat(evidence, 1))

    def _start(self, tokens: Tokens, pose: Tensor) -> State:
        if self.rules:
            return first_state(tokens, pose)
        return State(ops.affine_field(pose, (tokens.cells, tokens.cells)))

    def _guide(self, problem: Problem) -> Tensor:
        """The smoothing's guide: the colours, and for learned levels the features' leading components."""
        cells = max(self.config.levels)
        colours = None if problem.images is None else geometry.resize(problem.images.detach(), cells)
        if colours is not None and not self.rules:
            return colours
        leading = geometry.resize(principal_components(problem.features.detach(), _GUIDE_CHANNELS), cells)
        if not self.rules:
            return leading
        leading = nn.functional.pad(leading, (0, 0, 0, 0, 0, _GUIDE_CHANNELS - leading.shape[1]))
        return torch.cat([leading, torch.zeros_like(leading) if colours is None else colours], 1)

    def _grid(self, guide: Tensor, cells: int) -> Grid:
        step = max(2, round(math.sqrt(cells / 3))) if self.rules else seed_step(cells, self.config.segments)
        return Grid(geometry.resize(guide, cells), step)


def _where(is_kept: Tensor, new: State, old: State) -> State:
    """For each pair (B,), one of two learned states."""
    assert new.plane is not None
    assert old.plane is not None

    def either(ours: Tensor | None, theirs: Tensor | None) -> Tensor:
        assert ours is not None
        assert theirs is not None
        return where_rows(is_kept, ours, theirs)

    plane = Plane(either(new.plane().entries, old.plane().entries))
    return State(either(new.field, old.field), either(new.memory, old.memory), lambda: plane)
