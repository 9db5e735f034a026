"""What the solver asks of a descriptor."""

import torch
from torch import Tensor

from .. import geometry

_CANDIDATES_AT_ONCE = 2**16


class Cost:
    """The matching cost of affine candidates, between one grid of the source and the target.

    Costs are near 0 for the same point and near 1 for unrelated ones. The solver truncates them.
    Positions are (x, y), and each image spans [-1, 1] in both.
    """

    def __call__(self, maps: Tensor, cells: Tensor, positions: Tensor) -> Tensor:
        """Compute the cost of C candidate maps for each of K groups of S cells.

        Args:
            maps: (B, K, C, 2, 3), from the source to the target.
            cells: (K, S), flat indices into the grid.
            positions: (B, K, C, S, 2), where each map takes each cell.

        Returns:
            The costs (B, K, C, S).
        """
        raise NotImplementedError

    def table(self, centres: Tensor, places: Tensor, linear: Tensor) -> Tensor:
        """Compute every cell's cost at every place, by calls. Override it where there is a quicker way.

        Args:
            centres: (n, n, 2), of the source's cells.
            places: (m, m, 2), in the target.
            linear: (B, 2, 2), the linear part of all of a pair's maps.

        Returns:
            The costs (B, n * n, m * m).
        """
        centres, places = centres.flatten(0, 1), places.flatten(0, 1)
        cells = torch.arange(len(centres), device=centres.device)
        parts = []
        for some in cells.split(max(1, _CANDIDATES_AT_ONCE // len(places))):
            maps = geometry.through(linear[:, None, None], centres[some, None], places)
            parts.append(self(maps, some[:, None], places.expand_as(maps[..., 2])[:, :, :, None])[..., 0])
        return torch.cat(parts, 1)
