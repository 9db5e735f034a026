"""Where one photo lies in the common frame."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from .. import geometry, transforms
from ..fields.sides import Side, Sides
from ..fields.smoothing import CELLS
from ..fields.solution import Solution
from ..geometry import Size
from ..io.tensors import check_tensor, checked_sizes, read_tensors, write_tensors
from ..match import Match

FORMAT_VERSION = 1
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Placement:
    """A photo's pose and smooth warp. A *view* shows it as the frame would: turned, mirrored and scaled.

    All coordinates are normalised, and each tensor is a batch of one.
    """

    size: Size  # of the photo
    pose: Tensor  # (1, 2, 3): from the view to the photo
    there: Tensor  # (1, n, n, 2): the frame's cells in the view
    back: Tensor  # (1, n, n, 2): the view's cells in the frame
    confidence: Tensor  # (1, 1, n, n), on the frame
    score: float

    def to_photo(self, points: Tensor) -> Tensor:
        """The frame's points (1, h, w, 2) -> the photo's."""
        return geometry.apply(self.pose, carried(self.there, points))

    def to_frame(self, points: Tensor) -> Tensor:
        """The photo's points (1, h, w, 2) -> the frame's."""
        return carried(self.back, geometry.apply(geometry.invert(self.pose), points))

    def best_pose(self, frame: Size) -> Tensor:
        """(1, 2, 3): the turn, scale and shift that is nearest to the whole warp, where that is sure."""
        cells = geometry.centres(CELLS, self.pose.device)[None]
        found = self.to_photo(cells)
        weights = self.confidence.flatten(1) ** 2 + _LEAST_WEIGHT
        return fit_pose(cells.flatten(1, 2), found.flatten(1, 2), weights, frame, self.size, self.handedness)

    def shape(self, frame: Size) -> Tensor:
        """(1, n, n, 2): the frame's cells on this photo's object, without its `best_pose`."""
        found = geometry.apply(self.pose, self.there)
        return geometry.apply(geometry.invert(self.best_pose(frame)), found)

    @property
    def handedness(self) -> Tensor:
        """(1,): -1 for the frame's mirror image, and otherwise 1."""
        warp = geometry.determinant(geometry.field_of(self.there)).mean((1, 2))
        return (geometry.determinant(self.pose) * warp).sign()

    def as_match(self, frame: Size) -> Match:
        """The match from a frame of this size to the photo. Its fields cover the part that is in view."""
        cells = geometry.centres(CELLS, self.pose.device)[None]
        found = self.to_photo(cells)
        low, high = found.flatten(1, 2).aminmax(dim=1)
        part = geometry.frame_of(torch.cat([low.clamp(-1, 0.99), high.clamp(-0.99, 1)], 1))
        frames = torch.stack([geometry.identity(1, part.device), part], 1)
        there = geometry.apply(geometry.invert(part), found)
        back = self.to_frame(geometry.apply(part, cells))
        score = part.new_tensor([self.score])
        forward = Solution(geometry.field_of(there), self.confidence, score=score, frames=frames)
        confidence = geometry.sample(self.confidence, back, "zeros")
        backward = Solution(geometry.field_of(back), confidence, score=score, frames=frames.flip(1))
        grey = torch.full((1, 3, 1, 1), 128, dtype=torch.uint8, device=part.device)
        return Match(Sides(Side((frame,), grey), Side((self.size,), grey), forward, backward))

    def to(self, device: torch.device) -> Self:
        return replace(self, **{name: values.to(device) for name, values in self._tensors().items()})  # type: ignore[arg-type]

    def save(self, path: Path) -> None:
        write_tensors(path, "placement", FORMAT_VERSION, self._tensors(), size=self.size, score=self.score)

    @classmethod
    def load(cls, path: Path) -> Self:
        tensors, details = read_tensors(path, "placement", FORMAT_VERSION)
        try:
            [size] = checked_sizes([details["size"]])
            found = cls(size, score=float(details["score"]), **tensors)
            check_tensor("a pose", found.pose, torch.float32, 1, 2, 3)
            check_tensor("a confidence", found.confidence, torch.float32, 1, 1, CELLS, CELLS, most=1.01)
            for positions in (found.there, found.back):
                check_tensor("a warp", positions, torch.float32, 1, CELLS, CELLS, 2)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path}: the placement file is damaged ({error})") from error
        return found

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def carried(positions: Tensor, points: Tensor) -> Tensor:
    """Points (1, h, w, 2) under the warp that takes a grid's cells to `positions` (1, n, n, 2)."""
    return geometry.transfer(geometry.field_of(positions), points.flatten(1, 2)).view_as(points)


def fit_pose(
    points: Tensor, positions: Tensor, weights: Tensor, ours: Size, theirs: Size, handedness: Tensor
) -> Tensor:
    """The similarity between two images' normalised coordinates (1, N, 2) that keeps their pixels' angles."""
    our_sides, their_sides = points.new_tensor([[ours[::-1]], [theirs[::-1]]])
    in_pixels = transforms.fit_symmetrically(points * our_sides, positions * their_sides, weights, handedness)
    return transforms.in_normalised(in_pixels, our_sides, their_sides)
