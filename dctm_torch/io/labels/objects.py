"""What every format of labels is read into."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from ...geometry import Size
from ..regions import Box
from .shapes import Shape

MAX_POINTS = 100_000  # of one object
MAX_COORDINATE = 1e9
UNNAMED = "object"  # the category in files that have none


@dataclass(frozen=True)
class Category:
    name: str
    point_names: tuple[str, ...] = ()  # empty if the file gives none
    skeleton: tuple[tuple[int, int], ...] = field(default=(), compare=False)  # pairs of points, from 0
    id: int | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False)
class LabelledObject:
    id: str
    image: Path  # as the file names it, until `with_images` has found it
    category: Category
    points: Tensor  # (K, 2) in pixels, NaN where a point has no label
    given_box: Box | None = None
    hidden: frozenset[int] = frozenset()  # the points that have a place, but cannot be seen
    masks: tuple[tuple[Category, Shape], ...] = ()
    image_size: Size | None = None  # what the file says it is

    @property
    def labelled(self) -> Tensor:
        """(K,) bool."""
        return self.points.isfinite().all(1)

    @property
    def box(self) -> Box:
        """The one that was given, or else the one around the labels."""
        if self.given_box is not None:
            return self.given_box
        x0, y0, x1, y1 = box_around([self.points[self.labelled], *(shape.corners for _, shape in self.masks)])
        return x0, y0, max(x1, x0 + 1), max(y1, y0 + 1)

    @property
    def region(self) -> Box:
        """The box, grown to hold every label."""
        points, masks = self.points[self.labelled], (shape.corners for _, shape in self.masks)
        return box_around([torch.tensor(self.box).view(2, 2), points - 1, points + 1, *masks])

    @property
    def side(self) -> float:
        """The longer side of the box."""
        x0, y0, x1, y1 = self.box
        return max(x1 - x0, y1 - y0)


def as_points(coordinates: Sequence[Sequence[float]]) -> Tensor:
    """(K, 2), where NaN stands for no label."""
    if len(coordinates) > MAX_POINTS:
        raise ValueError(f"{len(coordinates):,} keypoints are over the limit of {MAX_POINTS:,}")
    points = torch.tensor(coordinates, dtype=torch.float32).reshape(len(coordinates), 2)
    if (points.abs() >= MAX_COORDINATE).any():
        raise ValueError("a coordinate is too large")
    return points.where(points.isfinite().all(1, keepdim=True), torch.nan)


def box_around(parts: Iterable[Tensor]) -> Box:
    points = torch.cat(list(parts))
    (x0, y0), (x1, y1) = points.amin(0).tolist(), points.amax(0).tolist()
    return x0, y0, x1, y1


def by_category(objects: Iterable[LabelledObject]) -> dict[Category, list[LabelledObject]]:
    groups = defaultdict(list)
    for one in objects:
        groups[one.category].append(one)
    return dict(groups)
