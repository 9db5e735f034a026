"""The loss that trains the levels end to end: the logarithm of each point's error, after every step."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..ops.fields import at_cells, cell_centres, position_at
from ..solver.level import Progress
from .examples import Example, Truth

_EARLIER_WEIGHT = 0.3  # of a level, against the last one
_CHOICE_WEIGHT, _UNCERTAINTY_WEIGHT = 0.2, 0.05
_OUTLINE_WEIGHT = 4.0  # few points lie near an outline, and only those have an error
_LOST = 0.25  # beyond this error a match is simply wrong. Pulling it nearer would only blur the right ones


def level_loss(steps: list[Progress], example: Example) -> tuple[Tensor, Tensor]:
    """The loss of one pair's continuous `steps`, and the last field's geometric mean error."""
    losses = []
    for now in steps:
        assert now.state.choice is not None
        assert now.state.memory is not None
        candidates, energies = now.state.choice
        for way, truth in enumerate(example.truths):
            cells, shares = _corners(truth.points.to(energies.device), now.grid.cells)
            shares = shares * (truth.weights / truth.weights.sum().clamp(min=1)).to(shares)
            error = _log_errors(now.state.field[way : way + 1, :, :, None], cells, truth)[0]

            # The choice is a winner's, which has no gradient: so the right candidates' share is raised too.
            offered = _log_errors(candidates[way : way + 1].detach(), cells, truth)
            log_shares = (-at_cells(energies[way : way + 1], cells)[0]).log_softmax(0)
            loss = _bounded(error) * (1 if now is steps[-1] else _EARLIER_WEIGHT)
            loss = loss - _CHOICE_WEIGHT * (log_shares - 2 * _bounded(offered)).logsumexp(0) / 2
            if truth.places is None:
                loss = loss * _OUTLINE_WEIGHT
            else:
                uncertainty = at_cells(now.state.memory[way : way + 1, :1], cells)[0, 0]
                loss = loss + _UNCERTAINTY_WEIGHT * (1.5 * uncertainty - 3.5 - error.detach()).square()
            losses.append((loss * shares).sum() / 2)
    return torch.stack(losses).sum(), (error.detach() * shares).sum().exp()


def _bounded(log_errors: Tensor) -> Tensor:
    return -F.softplus(2 * (math.log(_LOST) - log_errors)) / 2


def _corners(points: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The four cells (1, 4, P) around points (P, 2), and their bilinear shares (4, P)."""
    at = ((points + 1) * (cells / 2) - 0.5).clamp(0, cells - 1.001)
    corners = at.floor() + geometry.pixel_grid((2, 2), points.device).view(4, 1, 2)
    x, y = corners.long().unbind(2)
    return (y * cells + x)[None], (1 - (corners - at).abs()).prod(2)


def _log_errors(candidates: Tensor, cells: Tensor, truth: Truth) -> Tensor:
    """(K, 4, P): of candidates (1, 3, 2, K, n, n), where each of a point's four cells takes that point."""
    centres = cell_centres(candidates.shape[-1], candidates.device)[None]
    x, y = truth.points.T[:, None].to(centres) - at_cells(centres, cells)[0]
    maps = at_cells(candidates.flatten(1, 3), cells).unflatten(1, candidates.shape[1:4])
    return truth.squared_errors(position_at(maps, x, y)[0]).log() / 2
