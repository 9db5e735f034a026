"""A pair brought down to a size for the screen."""

from dataclasses import dataclass, replace

from torch import Tensor

from .. import geometry
from ..geometry import Size
from ..match import Match


@dataclass(frozen=True)
class Preview:
    match: Match  # one pair on the CPU, in the pixels of the two images below
    source: Tensor  # (3, H, W) in [0, 1]
    target: Tensor

    @classmethod
    def of(cls, match: Match, longer_side: int = 448) -> "Preview":
        first = match[0].to("cpu")
        sides = [
            replace(side, size=_fitted(side.size, longer_side)) for side in (first._source, first._target)
        ]
        source, target = (geometry.resize(side.preview / 255, side.size)[0].clamp(0, 1) for side in sides)
        return cls(Match(*sides), source, target)

    @property
    def warped(self) -> Tensor:
        """The target on the source's grid."""
        return self.match.warp(self.target)[0].detach().clamp(0, 1)


def _fitted(size: Size, longer_side: int) -> Size:
    height, width = (max(2, round(side * longer_side / max(size))) for side in size)
    return height, width
