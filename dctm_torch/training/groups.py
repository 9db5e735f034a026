"""What the descriptor learns from: randomly cropped, turned and tinted views whose points correspond."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle, islice
from pathlib import Path

import torch
from torch import Tensor

from .. import geometry
from ..geometry import Size
from ..io.images import read_image
from ..io.inputs import to_rgb
from ..io.regions import Box
from ..labels.annotation import Annotation, by_kind
from ..labels.image import ImageRef
from ..labels.names import mirrored_order

VIEWS = 4  # in a group. They make six pairs for the cost of two
WARP_SHARE = 0.2  # of the groups show one photo, so that what nobody labelled stays exact
CATEGORY_POWER = 0.85  # within its file, a category is drawn in proportion to its objects to this power
_WARP_POINTS = 100
_OCCLUDED_SHARE = 0.5  # of the warps: a piece of another photo moves across them
_LONGEST_SIDE = 1024  # of a photo that is kept in memory
_MAX_TURN = math.radians(20)
# A share of the views is askew: turned further, and foreshortened along any direction.
_ASKEW_SHARE, _MAX_ASKEW_TURN, _MAX_FORESHORTENING = 0.2, math.radians(50), 1.6
_MAX_TINT, _GREY_SHARE = 0.25, 0.1


@dataclass(frozen=True)
class ViewGroup:
    images: Tensor  # (V, 3, S, S)
    points: Tensor  # (V, K, 2) in unit coordinates, NaN where a point has no label, is cut off or is covered
    # The same in all groups whose points mean the same: twice the category's number, and one more for mirror
    # images whose points' names do not tell left from right. None for a known warp.
    vocabulary: int | None


class GroupSource:
    """Draws from each label file equally often, so that a large one does not crowd out the others.

    Args:
        files: the labelled objects of each file.
        photos: for the known warps.
    """

    def __init__(self, files: Sequence[Sequence[Annotation]], photos: Sequence[Path | ImageRef]) -> None:
        self.photos = photos
        self.categories = list(by_kind([one for objects in files for one in objects]).values())
        shares: defaultdict[object, float] = defaultdict(float)
        for objects in files:
            weights = {kind: len(members) ** CATEGORY_POWER for kind, members in by_kind(objects).items()}
            for kind, weight in weights.items():
                shares[kind] += weight / sum(weights.values())
        self.shares = [shares[members[0].kind] for members in self.categories]

    def draw(self, seed: int, side: int) -> ViewGroup:
        """The group that this seed stands for, as squares of `side` pixels."""
        draw = random.Random(seed)
        if not self.categories or draw.random() < WARP_SHARE:
            group = _warped(draw.choice(self.photos), side, draw)
            is_occluded = draw.random() < _OCCLUDED_SHARE
            return _occluded(group, draw.choice(self.photos), draw) if is_occluded else group
        [number] = draw.choices(range(len(self.shares)), self.shares)
        members = self.categories[number]
        objects = islice(cycle(draw.sample(members, min(VIEWS, len(members)))), VIEWS)
        swap = mirrored_order(members[0].point_names)
        flips = [draw.random() < 0.5 for _ in range(VIEWS)] if swap else [draw.random() < 0.5] * VIEWS
        views = [
            labelled_view(annotation, flip, side, draw)
            for annotation, flip in zip(objects, flips, strict=True)
        ]
        images, points = map(torch.stack, zip(*views, strict=True))
        return ViewGroup(images, points, 2 * number + (flips[0] and not swap))


def labelled_view(
    annotation: Annotation, mirrored: bool, side: int, draw: random.Random
) -> tuple[Tensor, Tensor]:
    """A picture (3, S, S) of the object, and its points (K, 2). A mirror swaps those named left and right."""
    pixels, size = _decoded(annotation.image)
    crop = _random_crop(annotation.box, size, mirrored, draw)
    swap = mirrored_order(annotation.point_names) if mirrored else None
    points = geometry.to_unit(annotation.points[swap] if swap else annotation.points, size)
    return _picture(pixels, crop, side, draw), _seen_in(crop, points)


def _warped(photo: Path | ImageRef, side: int, draw: random.Random) -> ViewGroup:
    pixels, (height, width) = _decoded(photo)
    middle = (0.2 * width, 0.2 * height, 0.8 * width, 0.8 * height)
    mirrored = draw.random() < 0.5
    crops = [_random_crop(middle, (height, width), mirrored, draw) for _ in range(VIEWS)]
    points = _uniform(draw, _WARP_POINTS, 2)
    images = torch.stack([_picture(pixels, crop, side, draw) for crop in crops])
    return ViewGroup(images, torch.stack([_seen_in(crop, points) for crop in crops]), None)


def _occluded(group: ViewGroup, photo: Path | ImageRef, draw: random.Random) -> ViewGroup:
    """With a blob of another photo at another place in each view, and half of the points on that blob.

    Without it, features learn their place from the whole picture, and spread an object's motion around it.
    """
    side = group.images.shape[-1]
    distances = geometry.centres(side).norm(dim=2)
    blob = geometry.resize(_uniform(draw, 1, 1, 6, 6), side, "bicubic") * 0.35 + distances < 0.65
    size = draw.uniform(0.3, 0.7)
    texture = _picture(_decoded(photo)[0], 0.7 * geometry.identity(1)[0], math.ceil(size * side), draw)
    layer = torch.cat([geometry.resize(texture[None], side), blob], 1).expand(VIEWS, -1, -1, -1)
    linear = torch.stack([size * _random_viewpoint(draw) for _ in range(VIEWS)])
    placings = torch.cat([linear, 0.55 * _uniform(draw, VIEWS, 2, 1)], 2)
    colours, cover = geometry.view(layer, geometry.invert(placings), side, "zeros").split([3, 1], 1)

    behind = group.points[:, : _WARP_POINTS // 2]
    ahead = geometry.apply(placings[:, None], 0.7 * _uniform(draw, _WARP_POINTS // 2, 2))
    points = torch.cat([behind, ahead], 1)
    is_covered = geometry.sample(cover, points.nan_to_num()[:, None], "zeros")[:, 0, 0] > 0.5
    is_seen = (is_covered == (torch.arange(_WARP_POINTS) >= _WARP_POINTS // 2)) & geometry.inside(points)
    return ViewGroup(group.images.lerp(colours, cover), points.where(is_seen[..., None], torch.nan), None)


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
