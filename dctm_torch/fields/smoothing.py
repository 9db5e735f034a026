"""The nearest match without tears or folds: one affine map, and then a drift along a smooth velocity."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import geometry, ops, transforms
from ..runtime.tf32 import without_autocast
from ..solver.fitting import fit_affine
from ..solver.pins import Pins
from ..solver.velocity import drift, fit_velocity, pinned
from .sides import Sides
from .solution import Solution

CELLS = 128  # of the smooth fields, which cover the whole images
_READ_CELLS = 64  # along a side of the part that was matched
_CONFIDENCE_POWER = 3
_LEAST_WEIGHT = 1e-3  # so that a pair without any confidence still has a mean map
_DRIFT_STEPS = 8
_LEAST_AREA = 0.01  # of a cell after the drift, as a share of its area before
_MOST_RELAXATIONS = 12
_STILL_RIGHT = 0.15  # a match that moved this far, in normalised coordinates, keeps half its confidence


@dataclass(frozen=True)
class _Matches:
    """A solution's cells, in the coordinates of the parts that were matched."""

    cells: Tensor  # (B, N, 2)
    found: Tensor  # (B, N, 2)
    weights: Tensor  # (B, N)

    @classmethod
    def of(cls, solution: Solution) -> "_Matches":
        ours, theirs = solution.covered_frames[:, None, None].unbind(3)
        cells = geometry.centres(_READ_CELLS, ours.device).expand(len(solution), -1, -1, -1)
        places = geometry.apply(ours, cells)
        found = geometry.apply(
            geometry.invert(theirs), solution.transfer(places.flatten(1, 2)).view_as(places)
        )
        confidence = (solution.confidence_at(places) * geometry.inside(found)).flatten(1)
        relative = confidence / (confidence.amax(1, keepdim=True) + 1e-6)
        weights = (relative**_CONFIDENCE_POWER + _LEAST_WEIGHT) * (2 / _READ_CELLS) ** 2
        return cls(cells.flatten(1, 2), found.flatten(1, 2), weights)


def smoothed(sides: Sides, stiffness: float = 1) -> Sides:
    """The smooth match in both directions, each the other's inverse, also where only one was solved."""
    with torch.no_grad(), without_autocast(sides.forward.field.device):
        return _smoothed(sides, stiffness)


def _smoothed(sides: Sides, stiffness: float) -> Sides:
    forward, backward = sides.forward, sides.backward
    matches = _Matches.of(forward)
    affine = _mean_map(matches)
    sources, targets, weights = matches.cells, matches.found, matches.weights
    if backward is not None:
        others = _Matches.of(backward)
        sources = torch.cat([sources, others.found], 1)
        targets = torch.cat([targets, others.cells], 1)
        weights = torch.cat([weights, others.weights], 1)
    velocity = fit_velocity(geometry.apply(affine[:, None], sources), targets, weights, stiffness)
    pins = None if forward.pins is None else Pins.unpacked(forward.pins)
    if pins is not None:
        velocity = pinned(velocity, replace(pins, ours=geometry.apply(affine[:, None], pins.ours)))

    source_frame, target_frame = forward.covered_frames.unbind(1)
    into_velocity = geometry.compose(affine, geometry.invert(source_frame)), geometry.invert(target_frame)
    there, back = _drifted_without_folds(torch.cat(into_velocity), velocity).chunk(2)
    there = geometry.apply(target_frame[:, None, None], there)
    back = geometry.apply(geometry.invert(into_velocity[0])[:, None, None], back)

    if pins is not None:
        pins = pins.moved(source_frame, target_frame).two_way()
        there, back = _held_without_folds(torch.cat([there, back]), pins).chunk(2)

    smooth = _solution(there, forward)
    if backward is not None:
        return replace(sides, forward=smooth, backward=_solution(back, backward))
    confidence = geometry.sample(smooth.confidence, back, "zeros")
    return replace(
        sides, forward=smooth, backward=Solution(geometry.field_of(back), confidence, score=forward.score)
    )


def _mean_map(matches: _Matches) -> Tensor:
    """The affine map (B, 2, 3) that fits the matches. It mirrors if most of the confident area does."""
    grid = (_READ_CELLS, _READ_CELLS)
    areas = _corner_areas(matches.found.unflatten(1, grid)).mean(1)
    votes = areas.sign() * matches.weights.unflatten(1, grid)[:, 1:, 1:]
    handedness = 1 - 2 * (votes.sum((1, 2)) < 0).float()
    prior = transforms.fit_symmetrically(matches.cells, matches.found, matches.weights, handedness)
    return fit_affine(matches.cells, matches.found, matches.weights, prior)


def _drifted_without_folds(starts: Tensor, velocity: Tensor) -> Tensor:
    """The cells (2B, n, n, 2) of the sources, then the targets, from where `starts` (2B, 2, 3) put them.

    The drift cannot fold, but a grid can be too coarse to follow it. That pair's velocity is blurred.
    """
    cells = geometry.apply(starts[:, None, None], geometry.centres(CELLS, starts.device))
    areas = _corner_areas(cells[:, :2, :2])[:, :1]
    for _ in range(_MOST_RELAXATIONS):
        drifted = drift(cells, torch.cat([velocity, -velocity]), _DRIFT_STEPS)
        least = (_corner_areas(_with_rim(drifted)) / areas).amin((1, 2, 3))
        folds = (least < _LEAST_AREA).view(2, -1, 1, 1, 1).any(0)
        if not folds.any():
            return drifted
        velocity = ops.box_filter(ops.box_filter(velocity, 2), 1).where(folds, velocity)
    return cells.where(torch.cat([folds, folds]), drifted)


def _held_without_folds(positions: Tensor, pins: Pins) -> Tensor:
    """The positions with what is left of the pins' misses mended, where that folds nothing."""
    held = geometry.positions(pins.held(geometry.field_of(positions)))
    folds = (_corner_areas(_with_rim(held)) * _corner_areas(_with_rim(positions))).amin((1, 2, 3)) <= 0
    return positions.where(folds.view(-1, 1, 1, 1), held)


def _corner_areas(positions: Tensor) -> Tensor:
    """The signed areas (B, 4, n - 1, n - 1) at each corner of each quad of a grid (B, n, n, 2)."""
    across, down = positions.diff(dim=2), positions.diff(dim=1)
    across = torch.stack([across[:, :-1], across[:, 1:]], 1)[:, :, None]
    down = torch.stack([down[:, :, :-1], down[:, :, 1:]], 1)[:, None]
    return (across[..., 0] * down[..., 1] - across[..., 1] * down[..., 0]).flatten(1, 2)


def _with_rim(positions: Tensor) -> Tensor:
    """The positions with one more cell on each side, as a field is continued to the image's edge."""
    return geometry.continued(positions.movedim(3, 1)).movedim(1, 3)


def _solution(positions: Tensor, exact: Solution) -> Solution:
    """A solution at smooth `positions`, with the confidence of `exact` where it keeps that one's matches."""
    cells = geometry.centres(CELLS, positions.device).expand_as(positions)
    moves = positions - exact.transfer(cells.flatten(1, 2)).view_as(positions)
    moves = moves / exact.covered_frames[:, None, None, 1].diagonal(dim1=3, dim2=4)
    confidence = exact.confidence_at(cells) * 0.5 ** (moves.square().sum(3) / _STILL_RIGHT**2)
    whole = None if exact.frames is None else exact.whole_frames
    pins = None if (moved := exact.pins_in_images) is None else moved.packed
    field = geometry.field_of(positions)
    return replace(exact, field=field, confidence=confidence[:, None], owners=None, frames=whole, pins=pins)
