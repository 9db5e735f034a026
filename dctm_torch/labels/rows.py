"""An annotation's numbers as writers need them."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .annotation import Annotation


@dataclass(frozen=True)
class Point:
    name: str
    x: float
    y: float
    confidence: float
    visible: bool
    radius: float | None  # a model's, if it gave one

    @property
    def is_missing(self) -> bool:
        return math.isnan(self.x)

    @property
    def flag(self) -> int:
        """As COCO and YOLO have it: 0 for missing, 1 for hidden and 2 for visible."""
        return 0 if self.is_missing else 1 + self.visible


def points_of(one: Annotation, digits: int = 2) -> list[Point]:
    radii = [round(x, 2) if one.labelled_by and not math.isnan(x) else None for x in one.radii.tolist()]
    columns = zip(
        one.point_names,
        one.points.tolist(),
        one.confidence.tolist(),
        one.visible.tolist(),
        radii,
        strict=True,
    )
    return [
        Point(name, round(x, digits), round(y, digits), round(confidence, 3), visible, radius)
        for name, (x, y), confidence, visible, radius in columns
    ]


def rounded(points: Tensor | np.ndarray) -> list[list[float]]:
    """(N, 2) as lists, to a hundredth of a pixel."""
    return [[round(x, 2), round(y, 2)] for x, y in points.tolist()]
