"""What the descriptor learns from: two randomly cropped, turned and tinted views whose points correspond."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import torch
from torch import Tensor

from .. import geometry
from ..geometry import Size
from ..io.images import read_image
from ..io.inputs import to_rgb
from ..io.regions import Box
from ..labels.annotation import Annotation
from ..labels.image import ImageRef
from ..labels.names import mirrored_order

WARP_SHARE = 0.2  # of the pairs are one photo and itself, so that what nobody labelled stays exact
CATEGORY_POWER = 0.85  # a category is drawn in proportion to its objects to this power
_WARP_POINTS = 100
_LONGEST_SIDE = 1024  # of a photo that is kept in memory
_MAX_TURN = math.radians(20)
# A share of the views is askew: turned further, and foreshortened along any direction.
_ASKEW_SHARE, _MAX_ASKEW_TURN, _MAX_FORESHORTENING = 0.2, math.radians(50), 1.6
_MAX_TINT, _GREY_SHARE = 0.25, 0.1


@dataclass(frozen=True)
class ViewPair:
    images: Tensor  # (2, 3, S, S)
    points: Tensor  # (2, K, 2) in unit coordinates, NaN where a point has no label or is cut off
    # The same in all pairs whose points mean the same: twice the category's number, and one more for mirror
    # images whose points' names do not tell left from right. None for a known warp.
    vocabulary: int | None


@dataclass(frozen=True)
class PairSource:
    categories: Sequence[Sequence[Annotation]]
    photos: Sequence[Path | ImageRef]  # for the known warps

    def draw(self, seed: int, side: int) -> ViewPair:
        """The pair that this seed stands for, as squares of `side` pixels."""
        draw = random.Random(seed)
        if not self.categories or draw.random() < WARP_SHARE:
            return _warped(draw.choice(self.photos), side, draw)
        shares = [len(members) ** CATEGORY_POWER for members in self.categories]
        [number] = draw.choices(range(len(shares)), shares)
        members = self.categories[number]
        objects = draw.sample(members, 2) if len(members) > 1 else [members[0]] * 2
        swap = mirrored_order(objects[0].point_names)
        flips = [draw.random() < 0.5 for _ in objects] if swap else [draw.random() < 0.5] * 2
        views = [
            labelled_view(annotation, flip, side, draw)
            for annotation, flip in zip(objects, flips, strict=True)
        ]
        images, points = map(torch.stack, zip(*views, strict=True))
        return ViewPair(images, points, 2 * number + (flips[0] and not swap))


def labelled_view(
    annotation: Annotation, mirrored: bool, side: int, draw: random.Random
) -> tuple[Tensor, Tensor]:
    """A picture (3, S, S) of the object, and its points (K, 2). A mirror swaps those named left and right."""
    pixels, size = _decoded(annotation.image)
    crop = _random_crop(annotation.box, size, mirrored, draw)
    swap = mirrored_order(annotation.point_names) if mirrored else None
    points = geometry.to_unit(annotation.points[swap] if swap else annotation.points, size)
    return _picture(pixels, crop, side, draw), _seen_in(crop, points)


def _warped(photo: Path | ImageRef, side: int, draw: random.Random) -> ViewPair:
    pixels, (height, width) = _decoded(photo)
    middle = (0.2 * width, 0.2 * height, 0.8 * width, 0.8 * height)
    mirrored = draw.random() < 0.5
    crops = [_random_crop(middle, (height, width), mirrored, draw) for _ in range(2)]
    points = _uniform(draw, _WARP_POINTS, 2)
    images = torch.stack([_picture(pixels, crop, side, draw) for crop in crops])
    return ViewPair(images, torch.stack([_seen_in(crop, points) for crop in crops]), None)


@lru_cache(128)
def _decoded(photo: Path | ImageRef) -> tuple[Tensor, Size]:
    """Its pixels (1, 3, h, w), shrunk if it is large, and its own size."""
    pixels = to_rgb(
        (read_image(photo) if isinstance(photo, Path) else photo.pixels())[None], torch.device("cpu")
    )
    size = pixels.shape[2], pixels.shape[3]
    height, width = (math.ceil(side * min(1, _LONGEST_SIDE / max(size))) for side in size)
    return geometry.resize(pixels, (height, width)).half(), size


def _seen_in(crop: Tensor, points: Tensor) -> Tensor:
    points = geometry.apply(geometry.invert(crop), points)
    return points.where(geometry.inside(points)[:, None], torch.nan)


def _picture(pixels: Tensor, crop: Tensor, side: int, draw: random.Random) -> Tensor:
    # Shrinking first keeps the sampling from aliasing.
    spans = zip(pixels.shape[2:], crop[:, :2].norm(dim=1).flip(0).tolist(), strict=True)
    height, width = (min(length, math.ceil(side / span)) for length, span in spans)
    [picture] = geometry.view(geometry.resize(pixels.float(), (height, width)), crop[None], side)
    picture = (
        picture.clamp(0, 1) ** (_MAX_TINT * (_uniform(draw, 1, 1, 1) + _uniform(draw, 3, 1, 1) / 2)).exp()
    )
    return picture.mean(0).expand_as(picture) if draw.random() < _GREY_SHARE else picture


def _random_crop(box: Box, size: Size, mirrored: bool, draw: random.Random) -> Tensor:
    """A map (2, 3) from a view to the image. The view shows between the whole image and the box alone."""
    tightness, stretch, x, y = _uniform(draw, 4)
    half_image = torch.tensor(size[::-1], dtype=torch.float32) / 2
    low, high = half_image.new_tensor(box).view(2, 2)
    share = 0.55 + 0.45 * tightness
    half = half_image.lerp(0.55 * (high - low).clamp(min=0.5 * float((high - low).max()) + 1), share)
    half = half * (0.12 * torch.stack([stretch, -stretch])).exp()
    centre = half_image.lerp((low + high) / 2, share) + 0.12 * half * torch.stack([x, y])
    linear = _random_viewpoint(draw) * half * half.new_tensor([-1 if mirrored else 1, 1])
    return torch.cat([linear, (centre - half_image)[:, None]], 1) / half_image[:, None]


def _random_viewpoint(draw: random.Random) -> Tensor:
    """A linear map (2, 2) that keeps areas."""
    turn, direction, depth = _uniform(draw, 3)
    if draw.random() > _ASKEW_SHARE:
        return _rotation(_MAX_TURN * turn * turn.abs())
    axes = _rotation(math.pi * direction)
    lengths = _MAX_FORESHORTENING ** (torch.stack([depth, -depth]) / 2)
    return _rotation(_MAX_ASKEW_TURN * turn) @ (axes * lengths) @ axes.T


def _rotation(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)


def _uniform(draw: random.Random, *shape: int) -> Tensor:
    """In [-1, 1]."""
    values = [draw.uniform(-1, 1) for _ in range(math.prod(shape))]
    return torch.tensor(values, dtype=torch.float32).view(shape)
