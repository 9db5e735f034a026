"""What the levels learn from: pairs of images, with what is known of their matches."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from .. import geometry
from ..labels.annotation import Annotation
from ..labels.names import mirrored_order
from ..labels.scores import share_a_point
from ..ops.fields import sample_at
from .groups import labelled_view
from .outlines import outline_mask
from .scenes import read_rgb
from .synthetic import synthetic_pair

# How far off the truth itself may be, in normalised coordinates.
_KEYPOINT_NOISE, _LANDMARK_NOISE, _WARP_NOISE, _OUTLINE_NOISE = 0.035, 0.006, 0.003, 0.03
_UNSHOWN_WEIGHT = 0.3  # of a point that is covered in the target, or has left it
_VIEWS, _VIEW_SIDE = 3, 448  # of each object, beside its whole photo. Few, as each is encoded once and kept
_SCENES = 400  # for the same reason
_MASK_SIDE, _MASK_POINTS = 96, 800
_REGION_SHARE = 0.2  # of the pairs of outlined objects are given their masks as regions


@dataclass(frozen=True)
class Truth:
    """For P points of one image: their `places` in the other, or their side of its outline."""

    points: Tensor  # (P, 2)
    weights: Tensor  # (P,)
    noise: float
    places: Tensor | None = None  # (P, 2)
    signs: Tensor | None = None  # (P,): 1 inside the object, and -1 outside
    distances: Tensor | None = None  # (1, 1, S, S): from the other image's outline, negative inside

    def squared_errors(self, found: Tensor) -> Tensor:
        """(..., P), of positions (2, ..., P). They are never under the noise."""
        if self.places is not None:
            return (found.movedim(0, -1) - self.places.to(found)).square().sum(-1) + self.noise**2
        assert self.distances is not None
        assert self.signs is not None
        beyond = (found.abs() - 1).clamp(min=0).sum(0)
        distances = sample_at(self.distances.to(found), found[None])[0, 0] + beyond
        return (self.signs.to(found) * distances + self.noise / 2).clamp(min=0).square() + self.noise**2


@dataclass(frozen=True)
class Example:
    images: tuple[Tensor, Tensor]  # (1, 3, H, W) each
    truths: tuple[Truth, Truth]  # from each to the other
    regions: tuple[Tensor, Tensor] | None = None  # masks (1, 1, H, W)
    is_one_scene: bool = False


@dataclass(frozen=True)
class ExampleSource:
    objects: Sequence[
        Sequence[Annotation]
    ]  # by category: everyday things, which the descriptor did not learn
    specimens: Sequence[Sequence[Annotation]]  # the same, with exact landmarks
    outlined: Sequence[Sequence[tuple[Path, Path]]]  # by class: photos, each with its outline's file
    photos: Sequence[Path]

    def draw(self, seed: int) -> Example:
        draw = random.Random(seed)
        ways = {self._scene: 6, self._objects: 8 * bool(self.objects)}
        ways |= {self._specimens: 4 * bool(self.specimens), self._outlines: 3 * bool(self.outlined)}
        [way] = draw.choices(list(ways), list(ways.values()))
        return way(draw)

    def _objects(self, draw: random.Random) -> Example:
        pair = _two_of(self.objects, draw)
        mirrorings = 2 if mirrored_order(pair[0].point_names) else 1
        views = []
        for annotation in pair:
            number = draw.randint(0, _VIEWS)
            seeded = random.Random(f"{annotation.image.name} {number}")
            if number:
                picture, points = labelled_view(annotation, number % mirrorings > 0, _VIEW_SIDE, seeded)
            views.append((picture[None], points) if number else _whole(annotation))
        return _of_points(*views[0], *views[1], _KEYPOINT_NOISE)

    def _specimens(self, draw: random.Random) -> Example:
        one, other = _two_of(self.specimens, draw)
        return _of_points(*_whole(one), *_whole(other), _LANDMARK_NOISE)

    def _outlines(self, draw: random.Random) -> Example:
        ours, theirs = (_with_mask(*files) for files in draw.sample(draw.choice(self.outlined), 2))
        generator = torch.Generator().manual_seed(draw.getrandbits(32))
        truths = _sides(ours[:, 3:], theirs[:, 3:], generator), _sides(theirs[:, 3:], ours[:, 3:], generator)
        regions = (ours[:, 3:] > 0, theirs[:, 3:] > 0) if draw.random() < _REGION_SHARE else None
        return Example((ours[:, :3], theirs[:, :3]), truths, regions)

    def _scene(self, draw: random.Random) -> Example:
        draw = random.Random(draw.randrange(_SCENES))
        labelled = [draw.choice(members).image for members in (*self.objects, *self.specimens)]
        is_labelled = labelled and draw.random() < 0.6
        photo = read_rgb(draw.choice(labelled) if is_labelled else draw.choice(self.photos))
        texture = read_rgb(draw.choice(self.photos))
        thing = torch.cat([texture, torch.ones_like(texture[:, :1])], 1)
        if self.outlined and draw.random() < 0.8:
            thing = _with_mask(*draw.choice(draw.choice(self.outlined)))
        source, target, points, places, is_shown = synthetic_pair(photo, thing, texture, draw)
        there = Truth(points, _UNSHOWN_WEIGHT ** (~is_shown).float(), _WARP_NOISE, places)
        return Example(
            (source, target), (there, Truth(places, is_shown.float(), _WARP_NOISE, points)), is_one_scene=True
        )


def _two_of(categories: Sequence[Sequence[Annotation]], draw: random.Random) -> list[Annotation]:
    members = draw.choice(categories)
    one = draw.choice(members)
    return [
        one,
        draw.choice([other for other in members if other is not one and share_a_point(one, other)] or [one]),
    ]


def _whole(annotation: Annotation) -> tuple[Tensor, Tensor]:
    image = read_rgb(annotation.image)
    return image, geometry.to_unit(annotation.points, (image.shape[2], image.shape[3]))


def _of_points(source: Tensor, ours: Tensor, target: Tensor, theirs: Tensor, noise: float) -> Example:
    weights = (ours + theirs).isfinite().all(1).float()
    ours, theirs = ours.nan_to_num(), theirs.nan_to_num()
    return Example(
        (source, target), (Truth(ours, weights, noise, theirs), Truth(theirs, weights, noise, ours))
    )


def _with_mask(photo: Path, outline: Path) -> Tensor:
    """(1, 4, H, W)."""
    image = read_rgb(photo)
    return torch.cat([image, outline_mask(outline, (image.shape[2], image.shape[3]))[None, None]], 1)


def _sides(ours: Tensor, theirs: Tensor, generator: torch.Generator) -> Truth:
    """What lies inside our mask (1, 1, H, W) must land inside theirs, and the rest outside."""
    points = 2 * torch.rand(_MASK_POINTS, 2, generator=generator) - 1
    signs = torch.where(geometry.sample(ours, points[None, None]).flatten() > 0.5, 1.0, -1.0)
    inside = (geometry.resize(theirs, _MASK_SIDE)[0, 0] > 0.5).numpy()
    distances = torch.from_numpy(distance_transform_edt(~inside) - distance_transform_edt(inside)).float()
    distances = distances[None, None] * (2 / _MASK_SIDE)
    return Truth(points, torch.ones(_MASK_POINTS), _OUTLINE_NOISE, signs=signs, distances=distances)
