"""What the levels learn from: pairs of images, with what is known of their matches."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from ... import geometry
from ...labels.annotation import Annotation
from ...labels.names import mirrored_order
from ...labels.scores import share_a_point
from ...ops.fields import sample_at
from ..augmentation import RandomNumbers, points_of, random_crops, tinted
from ..outlines import outline_mask
from ..scenes import read_rgb
from .synthetic import POINTS, synthetic_pair

# How far off the truth itself may be, in normalised coordinates.
_KEYPOINT_NOISE, _LANDMARK_NOISE, _WARP_NOISE, _OUTLINE_NOISE = 0.08, 0.006, 0.003, 0.03
_UNSHOWN_WEIGHT = 0.6  # of a point that is covered in the target, or has left it
_VIEW_SHARE, _VIEW_SIDE = 0.4, 400  # of the objects are seen in a random view, and the rest in their photos
_MOST_TRIMMED = 0.1  # of a photo, on each side
_MASK_SIDE = 96
_REGION_SHARE = 0.2  # of the pairs of outlined objects are given their masks as regions


@dataclass(frozen=True)
class Truth:
    """For P points of each of B images: their `places` in the other, or their side of its outline."""

    points: Tensor  # (B, P, 2)
    weights: Tensor  # (B, P)
    noise: Tensor  # (B,)
    places: Tensor  # (B, P, 2)
    signs: Tensor  # (B, P): 1 inside the object and -1 outside, or all 0 where the places are known
    distances: Tensor  # (B, 1, S, S): from the other image's outline, negative inside

    @classmethod
    def of_places(cls, points: Tensor, places: Tensor, weights: Tensor, noise: float) -> "Truth":
        """The truth for one image, from its points (K, 2) and their places in the other."""
        missing = POINTS - len(points)
        points, places = (F.pad(values.nan_to_num(), (0, 0, 0, missing))[None] for values in (points, places))
        weights = F.pad(weights, (0, missing))[None]
        no_outline = torch.zeros_like(weights), torch.zeros(1, 1, _MASK_SIDE, _MASK_SIDE)
        return cls(points, weights, torch.tensor([noise]), places, *no_outline)

    @classmethod
    def joined(cls, parts: Sequence["Truth"]) -> "Truth":
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def to(self, device: torch.device) -> "Truth":
        return Truth(*(values.to(device) for values in vars(self).values()))

    @property
    def is_outline(self) -> Tensor:
        return self.signs[:, 0] != 0

    def squared_errors(self, found: Tensor) -> Tensor:
        """The squared errors (B, K, 4, P) of positions (B, 2, K, 4, P). They are never under the noise."""
        noise = self.noise.view(-1, 1, 1, 1)
        from_places = (found - self.places.mT[:, :, None, None]).square().sum(1)
        distances = sample_at(self.distances, found)[:, 0] + (found.abs() - 1).clamp(min=0).sum(1)
        from_outline = (self.signs[:, None, None] * distances + noise / 2).clamp(min=0).square()
        return from_outline.where(self.is_outline.view_as(noise), from_places) + noise**2


@dataclass(frozen=True)
class Example:
    images: tuple[Tensor, Tensor]  # (1, 3, H, W) each
    truths: tuple[Truth, Truth]  # from each to the other
    regions: tuple[Tensor, Tensor] | None = None  # masks (1, 1, H, W)
    is_one_scene: bool = False


@dataclass(frozen=True)
class ExampleSource:
    objects: Sequence[Sequence[Annotation]]  # by category: things that the descriptor did not learn
    specimens: Sequence[Sequence[Annotation]]  # the same, with exact landmarks
    outlined: Sequence[Sequence[tuple[Path, Path]]]  # by class: photos, each with its outline's file
    photos: Sequence[Path]

    def draw(self, seed: int) -> Example:
        draw = random.Random(seed)
        ways = {self._scene: 6, self._objects: 12 * bool(self.objects)}
        ways |= {self._specimens: 5 * bool(self.specimens), self._outlines: 4 * bool(self.outlined)}
        [way] = draw.choices(list(ways), list(ways.values()))
        return way(draw)

    def _objects(self, draw: random.Random) -> Example:
        pair = _two_of(self.objects, draw)
        mirrored = [draw.random() < 0.5] * 2
        if mirrored_order(pair[0].point_names):
            mirrored[1] = draw.random() < 0.5
        ours, theirs = (
            (_viewed if draw.random() < _VIEW_SHARE else _trimmed)(annotation, is_mirrored, draw)
            for annotation, is_mirrored in zip(pair, mirrored, strict=True)
        )
        return _of_points(*ours, *theirs, _KEYPOINT_NOISE)

    def _specimens(self, draw: random.Random) -> Example:
        mirrored = draw.random() < 0.5
        ours, theirs = (_trimmed(annotation, mirrored, draw) for annotation in _two_of(self.specimens, draw))
        return _of_points(*ours, *theirs, _LANDMARK_NOISE)

    def _outlines(self, draw: random.Random) -> Example:
        flips = [3] * (draw.random() < 0.5)
        pair = draw.sample(draw.choice(self.outlined), 2)
        ours, theirs = (_with_mask(*files).flip(flips) for files in pair)
        generator = torch.Generator().manual_seed(draw.getrandbits(32))
        truths = _sides(ours[:, 3:], theirs[:, 3:], generator), _sides(theirs[:, 3:], ours[:, 3:], generator)
        regions = (ours[:, 3:] > 0, theirs[:, 3:] > 0) if draw.random() < _REGION_SHARE else None
        return Example((ours[:, :3], theirs[:, :3]), truths, regions)

    def _scene(self, draw: random.Random) -> Example:
        labelled = [draw.choice(members).image for members in (*self.objects, *self.specimens)]
        is_labelled = labelled and draw.random() < 0.6
        photo = read_rgb(draw.choice(labelled) if is_labelled else draw.choice(self.photos))
        texture = read_rgb(draw.choice(self.photos))
        thing = torch.cat([texture, torch.ones_like(texture[:, :1])], 1)
        if self.outlined and draw.random() < 0.8:
            thing = _with_mask(*draw.choice(draw.choice(self.outlined)))
        source, target, points, places, is_shown = synthetic_pair(photo, thing, texture, draw)
        there = Truth.of_places(points, places, _UNSHOWN_WEIGHT ** (~is_shown).float(), _WARP_NOISE)
        back = Truth.of_places(places, points, is_shown.float(), _WARP_NOISE)
        return Example((source, target), (there, back), is_one_scene=True)


def _two_of(categories: Sequence[Sequence[Annotation]], draw: random.Random) -> list[Annotation]:
    members = draw.choice(categories)
    annotation = draw.choice(members)
    return [
        annotation,
        draw.choice(
            [other for other in members if other is not annotation and share_a_point(annotation, other)]
            or [annotation]
        ),
    ]


def _trimmed(annotation: Annotation, mirrored: bool, draw: random.Random) -> tuple[Tensor, Tensor]:
    """An object's photo (1, 3, H, W) with a little cut from each side, and its normalised points (K, 2)."""
    image = read_rgb(annotation.image)
    height, width = image.shape[2:]
    left, top, right, bottom = (
        int(_MOST_TRIMMED * side * draw.random() ** 2) for side in (width, height) * 2
    )
    image = image[..., top : height - bottom, left : width - right]
    points = points_of(annotation, mirrored) - torch.tensor([left, top])
    points = geometry.to_normalised(points, (image.shape[2], image.shape[3]))
    return (image.flip(3), points * torch.tensor([-1, 1])) if mirrored else (image, points)


def _viewed(annotation: Annotation, mirrored: bool, draw: random.Random) -> tuple[Tensor, Tensor]:
    """An object's photo under a random crop, turn and tint, and its normalised points (K, 2)."""
    image = read_rgb(annotation.image)
    size = image.shape[2], image.shape[3]
    randoms = RandomNumbers([draw.getrandbits(32)], 1, image.device)
    box = geometry.to_normalised(torch.tensor(annotation.box).view(1, 2, 2), size)
    crop = random_crops(box, torch.tensor([size[::-1]], dtype=box.dtype), torch.tensor([mirrored]), randoms)
    points = geometry.apply(
        geometry.invert(crop), geometry.to_normalised(points_of(annotation, mirrored), size)
    )
    return tinted(geometry.view(image, crop, _VIEW_SIDE), randoms), points


def _of_points(source: Tensor, ours: Tensor, target: Tensor, theirs: Tensor, noise: float) -> Example:
    weights = (geometry.inside(ours) & geometry.inside(theirs)).float()
    truths = Truth.of_places(ours, theirs, weights, noise), Truth.of_places(theirs, ours, weights, noise)
    return Example((source, target), truths)


def _with_mask(photo: Path, outline: Path) -> Tensor:
    """A photo with its outline's mask as a fourth channel, as (1, 4, H, W)."""
    image = read_rgb(photo)
    return torch.cat([image, outline_mask(outline, (image.shape[2], image.shape[3]))[None, None]], 1)


def _sides(ours: Tensor, theirs: Tensor, generator: torch.Generator) -> Truth:
    """The truth that what lies inside our mask (1, 1, H, W) lands inside theirs, and the rest outside."""
    points = 2 * torch.rand(1, POINTS, 2, generator=generator) - 1
    signs = torch.where(geometry.sample(ours, points[None])[0, 0] > 0.5, 1.0, -1.0)
    inside = (geometry.resize(theirs, _MASK_SIDE)[0, 0] > 0.5).numpy()
    distances = torch.from_numpy(distance_transform_edt(~inside) - distance_transform_edt(inside)).float()
    distances = distances[None, None] * (2 / _MASK_SIDE)
    return Truth(points, torch.ones_like(signs), torch.tensor([_OUTLINE_NOISE]), points, signs, distances)
