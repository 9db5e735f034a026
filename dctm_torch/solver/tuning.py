"""The piecewise level's constants, fitted together by gradient descent on the tuning pairs and on warps."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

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

    own_peak_width: float = 1.5
    explained_within: float = 1.2  # how near to the smooth field a nearest neighbour counts as explained

    def for_lattice(self, cells: int) -> "Tuning":
        """On a finer lattice than they were fitted on, lengths keep their share of the image."""
        if cells <= _FITTED_CELLS:
            return self

        def longer(value: Any) -> Any:
            return tuple(map(longer, value)) if isinstance(value, tuple) else value * (cells / _FITTED_CELLS)

        return replace(self, **{name: longer(getattr(self, name)) for name in _LENGTHS})


# The fit on keypoints alone gave rough warps. These lie between it and the fit on warps.
TUNING = Tuning(
    explained_share=(0.09, 0.54),
    temperature=0.046,
    crowding=(0.63, 1.9),
    peak_width=1.7,
    smooth_bonus=(0.0077, 3.0),
    smooth_width=0.21,
    vote_bonus=(27.0, 31.0),
    vote_width=1.2,
    vote_reach=2.0,
    fit_reach=(0.7, 1.5),
    break_at=(1.2, 1.1),
    guide_weight=2.5,
    peak_power=0.88,
    cost_scale=0.73,
    round_trip_power=0.56,
    give_up=(0.007, 0.045),
    likeness_power=1.8,
    fine_temperature=0.043,
    fine_bonus=(13.0, 64.0),
    fine_width=0.76,
    fine_reach=0.67,
    fine_own_weight=(1.4, 0.15),
)
