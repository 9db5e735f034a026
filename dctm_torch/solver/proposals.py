"""Better maps for the alignment on pixels to choose from."""

import torch
from torch import Tensor

from .. import geometry
from .boxes import box_mean
from .neighbours import neighbours_of
from .patches import Correlation, Patches
from .plane import Plane
from .windows import take

_RINGS = 3
FIT_REACH, FIT_TOLERANCE, FIT_STIFFNESS = 2.0, 0.7, 1.0  # in cells; see `Neighbours.fit`
LATER_TOLERANCE = 0.05  # in unit coordinates: how far an earlier lattice's plane may be off
SAME_MOVE, ON_OBJECT = 0.03, 0.08  # in unit coordinates: about the error of a match between features


def local_fit(found: Correlation) -> Tensor:
    """Each cell's map (B, n, n, 2, 3), fitted to the patches that matched around it and move with it."""
    neighbours = neighbours_of(found.field.shape[1], _RINGS, found.field.device)
    weights = neighbours((found.matched + 1e-3).flatten(2))[:, 0] * (-neighbours.distance / FIT_REACH).exp()
    return neighbours.fit(found.field, weights * neighbours.exists, FIT_TOLERANCE, FIT_STIFFNESS)


def main_plane(found: Correlation, earlier: Plane | None) -> Plane:
    """The plane that most of the image lies on, from an `earlier` one if there is one."""
    # Blank cells count at first, or a small object with much texture would outvote its background.
    loose = found.matched + found.blank
    if earlier is not None:
        return earlier.fitted(found.field, (loose, LATER_TOLERANCE), (found.matched, 0.015))
    mean = found.field.mean((1, 2))
    plane = Plane.of_map(mean, torch.zeros_like(mean[..., 2]))
    return plane.fitted(found.field, (loose, 0.3), (loose, 0.1), (loose, 0.05), (found.matched, 0.02))


def polished(plane: Plane, found: Correlation, patches: Patches) -> Plane:
    """The main plane, fitted to the pixels that matched."""
    return plane.polished(*patches.greys(1), geometry.resize(found.matched, patches.side), (0.1, 0.05, 0.03))


def moving_object(given: Tensor, background: Tensor, found: Correlation, patches: Patches) -> Plane:
    """The plane of the largest region that the field `given` explains better than `background` does."""
    cells = patches.cells
    own, still = patches.differences(torch.stack([given, background], 1), found.matched).split(1, 1)
    given, background = (geometry.nearest_cells(field, cells) for field in (given, background))
    moves = geometry.positions(given - background).movedim(3, 1)
    weights = (still - 0.5 * own).clamp(min=0) * (moves.square().sum(1, keepdim=True) > (2 / cells) ** 2)

    # It starts from the cell with the most such cells around it that move as it does.
    neighbours = neighbours_of(cells, _RINGS, given.device)
    support = neighbours(weights.flatten(2))[:, 0] / (1 + neighbours.unlikeness(moves) / SAME_MOVE**2)
    seed = (support.sum(1) * weights.flatten(1)).argmax(1, keepdim=True)
    origin = geometry.centres(cells, given.device).flatten(0, 1)[seed[:, 0]]
    ours, behind = (take(field.flatten(1, 2), seed)[:, 0] for field in (given, background))
    plane = Plane.of_map(geometry.through(behind[..., :2], origin, geometry.apply(ours, origin)), origin)

    gaps = geometry.positions(plane.field(cells) - given).square().sum(3)[:, None]
    members = box_mean(weights / (1 + gaps / ON_OBJECT**2).square(), 1) * still
    for shrink, tolerances in ((2, (0.3, 0.2, 0.1)), (1, (0.1, 0.05, 0.05))):
        plane = plane.polished(
            *patches.greys(shrink), geometry.resize(members, patches.side // shrink), tolerances
        )
    return plane
