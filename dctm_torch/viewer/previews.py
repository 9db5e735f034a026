"""A pair brought down to a size for the screen."""

from dataclasses import dataclass

from torch import Tensor

from .. import geometry
from ..fields.sides import Sides
from ..fields.solution import Solution
from ..fields.warping import pull
from ..geometry import Size


@dataclass(frozen=True)
class Preview:
    """The first pair of a batch, on the CPU."""

    solution: Solution
    source: Tensor  # (3, H, W) in [0, 1]
    target: Tensor
    grid: Tensor  # (1, H, W, 2): where the pixels of `source` land, in unit coordinates

    @classmethod
    def of(cls, sides: Sides, longer_side: int = 448) -> "Preview":
        first = sides.map(lambda values: values[:1].detach().cpu())
        source, target = (
            geometry.resize(side.preview / 255, _fitted(side.size, longer_side))[0].clamp(0, 1)
            for side in (first.source, first.target)
        )
        return cls(first.forward, source, target, first.forward.grid((source.shape[1], source.shape[2])))

    @property
    def size(self) -> Size:
        return self.source.shape[1], self.source.shape[2]

    @property
    def warped(self) -> Tensor:
        """The target on the source's grid."""
        return pull(self.target[None], self.grid, "bilinear", 0)[0].clamp(0, 1)

    @property
    def confidence(self) -> Tensor:
        """(1, 1, H, W)."""
        return geometry.resize(self.solution.confidence, self.size).clamp(0, 1) * geometry.inside(self.grid)


def _fitted(size: Size, longer_side: int) -> Size:
    height, width = (max(2, round(side * longer_side / max(size))) for side in size)
    return height, width
