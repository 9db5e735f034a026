"""The rules of the learned levels: networks weigh the candidates, the moves and the neighbours."""

import math
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import ops
from ..ops.fields import at_cells, cell_centres, sample_at, with_position
from ..ops.filters import window_means
from ..runtime.constants import constant
from .consistency import opposite
from .data import DataTerm, Pixels, Tokens, log_length
from .grid import Grid
from .level import Smoothness, State
from .networks import CellNetwork, Dense
from .plane import Plane

MEMORY = 16  # channels that the levels hand on
SOURCES = ("segments", "plane", "nearest")  # of candidates, beside a cell's own map

_START_TOLERANCES = (0.8, 0.4, 0.2)  # of the first plane, in normalised coordinates
_TRAITS, _SUMMARIES = 8, 18  # of a candidate, beside its costs; and of the local search
_HIDDEN = 16
_MOST_SLOPE = 16.0

# Where training starts. First a candidate's energy, for each of its costs and traits.
_ENERGY = {
    Tokens: (1.0, 0.3, 0.5, 0.2, 0.5, 0.2, 0.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.0, 0.0),
    Pixels: (0.5, 0.5, 1.0, 2.0, 1.0, 1.0, 1.0, 0.5, 0.0, 1.5, 0.5, 0.5, 0.5, 0.5, 0.0, -1.0, 0.0),
}
# Then the controls of `LearnedRules.forward`, in their order there.
_CONTROLS = {
    Tokens: (3.0, 1.0, 0.3, 0.1, 1.0, 1.0, 0.2, 0.7, 3.0, 3.0, 1.5, 2.0),
    Pixels: (0.3, 1.5, 3.0, 0.4, 1.0, 1.0, 0.1, 0.4, 3.0, 3.0, 3.0, 1.0),
}


def first_state(tokens: Tokens, pose: Tensor) -> State:
    """The first field: nearly mutual nearest neighbours, under the plane that fits them from `pose`."""
    costs = tokens.table.detach()
    with torch.no_grad():
        rivals = costs.amin(1, keepdim=True)
        index = (costs - rivals / 2).min(2, keepdim=True).indices
        least = costs.gather(2, index).mT
        weights = (1 - least).clamp(min=0.01) ** 2 * (20 * (rivals.gather(2, index.mT) - least)).exp()
        shape = len(pose), -1, tokens.cells, tokens.cells
        centres = cell_centres(tokens.cells, pose.device).expand(shape[0], -1, -1, -1)
        positions, weights = at_cells(centres, index).view(shape), weights.view(shape) + 1e-4
        plane = Plane.of_maps(pose).fitted(positions, weights, *_START_TOLERANCES)
        memory = F.pad(-weights.log() / 4, (0, 0, 0, 0, 0, MEMORY - 1))
    return State(with_position(plane.field(tokens.cells), positions), memory, lambda: plane)


class LearnedRules(nn.Module):
    """The networks of a level, for one kind of data term.

    Lengths are in cells and steps, so any grid will do.

    Args:
        data: the kind of data term.
        sharpness: of the softmax over a cell's moves, by its own scores alone. None leaves it to a network.

    Attributes:
        sources: the candidates that are tried. The ablation leaves some out.
    """

    def __init__(self, data: type[Tokens] | type[Pixels], sharpness: float | None = None) -> None:
        super().__init__()
        self.sharpness = sharpness
        self.sources: tuple[str, ...] = SOURCES
        known, costs = MEMORY + data.CUES, 3 * data.MEASURES
        self.context = CellNetwork(known + costs, (*_ENERGY[data], *[0.0] * (_HIDDEN + 1)))
        self.compare = Dense(costs + _TRAITS, _HIDDEN)
        self.energy = Dense(_HIDDEN, 1, (0.0,))
        self.update = CellNetwork(
            known + costs + _TRAITS + _SUMMARIES, (*map(math.log, _CONTROLS[data]), *[0.0] * MEMORY)
        )

    def forward(self, state: State, grid: Grid, data: DataTerm, iteration: int) -> tuple[State, Smoothness]:
        assert state.memory is not None
        assert state.plane is not None
        known = torch.cat([state.memory, data.cues], 1)
        attention = (-2 * state.memory[:, :1].flatten(2).mT).softmax(1)
        plane = state.plane()
        on_plane = plane.field(grid.cells)

        # Propagation: each cell chooses among its own map and those that others offer.
        candidates, traits = self._candidates(state.field, state.memory[:, :1], on_plane, grid, data)
        costs = _filtered(data.measures(candidates)).flatten(1, 2)
        own_costs = costs[:, :, :1]
        context = self.context(torch.cat([known, own_costs[:, :, 0]], 1), attention)[:, :, None]
        slopes, bias, blend = context.split([costs.shape[1] + _TRAITS, _HIDDEN, 1], 1)
        evidence = torch.cat([costs - own_costs, traits], 1)
        energies = (slopes * evidence).sum(1) + self.energy((self.compare(evidence) + bias).relu())[:, 0]
        labels = ops.discrete_step(candidates, energies, blend[:, 0].clamp(-4, 4).exp() * data.step)
        chosen = (evidence * (-energies).softmax(1)[:, None]).sum(2)

        # The local search: a soft maximum over a few moves, which also resolves fractions of a step.
        scores = _filtered(data.scores_around(labels))
        found = [known, chosen, _peaks(scores, data.moves), _roughness(labels, on_plane, data.step)]
        controls, change = self.update(torch.cat(found, 1), attention).split(
            [len(_CONTROLS[Tokens]), MEMORY], 1
        )
        controls = controls.clamp(-8, 8).exp().split([3, 1, 1, 1, 1, 1, 2, 1, 1], 1)
        sharpness, inertia, weight, stiffness, coupling, falloff, edges, tolerance, on_the_plane = controls
        move = self._soft_maximum(scores, data, sharpness, inertia)
        labels = data.moved(labels, move)
        labels = torch.cat([labels[:, :1], labels[:, 1:].clamp(-_MOST_SLOPE, _MOST_SLOPE)], 1)

        # The smoothness term: near neighbours count most, and those that are sure and alike in the guide.
        apart = (edges[:, :, None] * grid.guide_gaps).sum(1).addcmul(falloff, grid.rings.distances)
        weights = _softmax(grid.rings(weight.log())[:, 0] - apart, 1)
        couplings = torch.cat([coupling, stiffness, stiffness], 1) + 1e-3
        smoothness = Smoothness(grid.rings, weights, couplings, tolerance * data.step)

        memory = state.memory + change
        memory = torch.cat([memory[:, :1].clamp(-4, 4), memory[:, 1:].tanh()], 1)
        refit = partial(plane.fitted, labels[:, 0], on_the_plane, 2 * data.step)
        return State(labels, memory, refit, (candidates, energies)), smoothness

    def _soft_maximum(self, scores: Tensor, data: DataTerm, sharpness: Tensor, inertia: Tensor) -> Tensor:
        """Each cell's move (B, 2, n, n), from `_filtered` scores (B, 3, D, n, n) and two controls."""
        if self.sharpness is None:
            logits = (sharpness[:, :, None] * scores).sum(1)
            logits = logits.addcmul(inertia, data.moves[2, :, None, None], value=-1)
        else:
            logits = self.sharpness * scores[:, 0]
        logits = logits if data.log_areas is None else logits + data.log_areas
        return (data.moves[:2] @ _softmax(logits, 1).flatten(2)).unflatten(2, scores.shape[3:])

    def _candidates(
        self, field: Tensor, uncertainty: Tensor, on_plane: Tensor, grid: Grid, data: DataTerm
    ) -> tuple[Tensor, Tensor]:
        """The candidates (B, 3, 2, K, n, n), with a cell's own first, and their traits (B, T, K, n, n)."""
        whole = {"own": field}
        if "plane" in self.sources:
            whole["plane"] = on_plane
        if "nearest" in self.sources and data.nearest is not None:
            whole["nearest"] = with_position(field, data.nearest)
        candidates = torch.stack(list(whole.values()), 3)
        of_donors = candidates[:, 0, :, :0]
        if "segments" in self.sources:
            donors = grid.donors(-uncertainty.detach())
            candidates = torch.cat([candidates, grid.propagated(field, donors)], 3)
            ours = torch.cat([uncertainty, grid.guide], 1)
            gaps = at_cells(ours, donors) - ours[:, :, None]
            of_donors = torch.cat([gaps[:, :1], log_length(gaps[:, 1:], 0.2)], 1)
        of_donors = F.pad(of_donors, (0, 0, 0, 0, len(whole), 0))

        positions = candidates[:, 0].detach()
        moves_back = opposite(torch.cat([field[:, 0].detach() - grid.centres, uncertainty], 1))
        back, their_uncertainty = sample_at(moves_back, positions).split([2, 1], 1)
        jump, round_trip = positions - positions[:, :, :1], positions + back - grid.centres[:, None]
        lengths = log_length(torch.stack([jump, round_trip], 2), data.step)[:, 0]
        outside = ((positions.abs().amax(1, keepdim=True) - 1) * (grid.cells / 2)).clamp(0, 1)
        origins = _origins(tuple(whole), positions.shape[2], field.device).expand(
            len(field), -1, -1, *field.shape[3:]
        )
        return candidates, torch.cat([lengths, of_donors, their_uncertainty, outside, origins], 1)


def _filtered(values: Tensor) -> Tensor:
    """Values (B, ..., n, n) as (B, 3, ..., n, n): each cell's own, and their means near it and far around."""
    near = ops.box_filter(values, 1)
    return torch.stack([values, near, ops.box_filter(near, 3)], 1)


def _peaks(scores: Tensor, moves: Tensor) -> Tensor:
    """How high, narrow and far the peak of each scale's scores (B, 3, D, n, n) is, as (B, 16, n, n)."""
    shares = (3 * scores).softmax(2).flatten(3)
    moments = (moves @ shares).unflatten(3, scores.shape[3:])
    move, spread = moments[:, :, :2], moments[:, :, 2]
    distance = (move * move).sum(2)
    agreement = (move[:, 1:2] * move[:, 2:]).sum(2)
    heights = [scores.amax(2), scores[:, :, scores.shape[2] // 2], scores.mean(2)]
    return torch.cat([*heights, distance, spread - distance, agreement], 1).clamp(-6, 6) / 2


def _roughness(field: Tensor, on_plane: Tensor, step: float) -> Tensor:
    """(B, 2, n, n): how far each match is from the plane, and from where those around it suggest."""
    off_plane = (field[:, 0] - on_plane[:, 0]).detach()
    gaps = torch.stack([off_plane, off_plane - window_means(off_plane, (1,))], 2)
    return log_length(gaps, step)[:, 0]


def _softmax(logits: Tensor, dim: int) -> Tensor:
    """A softmax with a floor: numbers too small for float32's exponent are very slow on a CPU."""
    return logits.log_softmax(dim).clamp(min=-30).exp()


@constant
def _origins(names: tuple[str, ...], count: int, device: torch.device) -> Tensor:
    """(2, K, 1, 1): whether a candidate is the cell's own or its nearest neighbour, and whether the plane."""
    rows = [[(name == "own") - (name == "nearest"), name == "plane"] for name in names]
    marks = torch.tensor(rows + [[0, 0]] * (count - len(rows)), dtype=torch.float32, device="cpu")
    return marks.to(device).T[..., None, None]
