"""The piecewise level's constants, fitted together by gradient descent on the tuning pairs and on warps."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..runtime.constants import constant

Value = float | Tensor  # one for all pairs, or (B, 1, 1)
# For a loose pair and for a rigid one. Each pair gets a value between them, by its rigidity.
Ends = tuple[Value, Value]


_FITTED_CELLS = 24
_LENGTHS = (
    "explained_within",
    "peak_width",
    "smooth_width",
    "vote_width",
    "vote_reach",
    "fit_reach",
    "break_at",
    "fine_width",
    "fine_reach",
    "own_peak_width",
)


@dataclass(frozen=True)
class Tuning:
    """Lengths are in cells."""

    explained_share: Ends  # the share of nearest neighbours that the smooth field explains

    # The data term.
    temperature: Value  # a cost higher by this much makes a match e times less likely
    crowding: Ends  # the power by which a place is marked down for the cells that want it
    peak_width: Value  # of the window in which the best match is averaged with those around it

    # The smoothness term. A bonus is how many times likelier a match is for landing where it is expected.
    smooth_bonus: Ends
    smooth_width: Value
    vote_bonus: Ends
    vote_width: Value
    vote_reach: Value  # the distance at which a neighbour's vote has fallen by e
    fit_reach: Ends  # the same, for the continuous step
    break_at: Ends  # the miss at which a neighbour stops pulling
    guide_weight: Value  # neighbours that look different count less

    # How far each cell is believed: by its peak's share of the odds, its least cost and its round trip.
    peak_power: Value
    cost_scale: Value
    round_trip_power: Value
    give_up: Ends  # the reliability under which a cell returns to the smooth field
    likeness_power: Value  # on one less the least cost, which also counts in that

    # The refinement.
    fine_temperature: Value
    fine_bonus: Ends
    fine_width: Value
    fine_reach: Value
    fine_own_weight: Ends  # of a cell's own match, against all the votes that agree with it
    own_peak_share: Value  # of a last move to the centre of the peak that it has landed on

    own_peak_width: float = 1.5
    explained_within: float = 1.2  # how near to the smooth field a nearest neighbour counts as explained

    def for_lattice(self, cells: int) -> "Tuning":
        """On a finer lattice than they were fitted on, lengths keep their share of the image."""
        if cells <= _FITTED_CELLS:
            return self

        def longer(value: Any) -> Any:
            return tuple(map(longer, value)) if isinstance(value, tuple) else value * (cells / _FITTED_CELLS)

        return replace(self, **{name: longer(getattr(self, name)) for name in _LENGTHS})


GENERAL = Tuning(
    explained_share=(0.0, 0.5),
    temperature=0.05,
    crowding=(0.73, 2.1),
    peak_width=1.5,
    smooth_bonus=(0.0094, 3.5),
    smooth_width=0.21,
    vote_bonus=(34.0, 36.0),
    vote_width=1.3,
    vote_reach=1.8,
    fit_reach=(0.75, 1.5),
    break_at=(1.2, 1.1),
    guide_weight=2.7,
    peak_power=0.93,
    cost_scale=0.68,
    round_trip_power=0.37,
    give_up=(0.006, 0.047),
    likeness_power=2.0,
    fine_temperature=0.041,
    fine_bonus=(17.0, 83.0),
    fine_width=0.48,
    fine_reach=0.77,
    fine_own_weight=(1.1, 0.1),
    own_peak_share=0.0,
)

# Features that were learned from keypoints are right more often by themselves, and get less help.
# The fit alone gave rough warps and lost moving objects, so several values were then moved towards the above.
FROM_KEYPOINTS = Tuning(
    explained_share=(0.3, 0.63),
    temperature=0.037,
    crowding=(0.38, 1.5),
    peak_width=2.1,
    smooth_bonus=(0.0038, 1.9),
    smooth_width=0.2,
    vote_bonus=(10.0, 20.0),
    vote_width=1.1,
    vote_reach=2.5,
    fit_reach=(0.6, 1.5),
    break_at=(1.3, 1.2),
    guide_weight=2.0,
    peak_power=0.75,
    cost_scale=0.85,
    round_trip_power=1.0,
    give_up=(0.01, 0.04),
    likeness_power=1.3,
    fine_temperature=0.047,
    fine_bonus=(4.2, 20.0),
    fine_width=1.4,
    fine_reach=0.45,
    fine_own_weight=(2.0, 0.25),
    own_peak_share=1.0,
)


def for_pairs(say: Tensor | None) -> Tuning:
    """Between the two, by the keypoint head's say (B,) in each pair."""
    if say is None:
        return GENERAL

    general, change = _ends(say.device)
    blends = iter((say * change + general)[..., None, None])

    def blended(one: Any, other: Any) -> Any:
        if isinstance(one, tuple):
            return tuple(map(blended, one, other))
        return one if one == other else next(blends)

    return Tuning(*map(blended, vars(GENERAL).values(), vars(FROM_KEYPOINTS).values()))


@constant
def _ends(device: torch.device) -> tuple[Tensor, Tensor]:
    """Each (K, 1), for the K numbers in which the two differ: the general one, and the way to the other."""

    def numbers(tuning: Tuning) -> list[float]:
        return [x for value in astuple(tuning) for x in (value if isinstance(value, tuple) else (value,))]

    pairs = zip(numbers(GENERAL), numbers(FROM_KEYPOINTS), strict=True)
    rows = [(one, other - one) for one, other in pairs if one != other]
    general, change = torch.tensor(rows, dtype=torch.float32, device=device).split(1, 1)
    return general, change
