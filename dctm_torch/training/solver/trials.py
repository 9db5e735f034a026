"""Pairs whose right answer is known, solved, for the confidence to learn from."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, cycle, pairwise, product
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import geometry
from ...features import concatenate
from ...fields.solution import Solution
from ...labels.annotation import Annotation
from ...labels.image import ImageRef
from ...matcher.confidence import CELLS, evidence_of
from ...matcher.pair import Pair
from ...model import DCTM
from ...ops.fields import to_maps
from ...solver.breaks import choose_owners
from ...solver.noise import Noise
from ..fcss.views import random_warp
from ..scenes import CANVAS, Scene, read_rgb

MOST_POINTS = 32
_OBJECTS, _PHOTOS = 6, 3  # in a group: labelled objects of one category, and photos of one class
_PLAIN_OBJECTS = 8
_CLASSES = 5  # in a group of photos without labels
_PASTED_SHARE = 0.3  # of the labelled objects are put on another photo or on a canvas
_PLACINGS = 10  # tries to put two objects apart
_TOLERANCE = 0.1  # of the object's size
_SAME_POINT = 0.02  # in normalised coordinates
_WARP_TOLERANCE = 0.08  # in normalised coordinates: a tenth of an object that spans two fifths of the image
_BACKGROUND_MARGIN = 0.2  # of the object's size: background is what lies further from its box
# What all of a pair's cells weigh together, and what a point weighs that the target has no label for,
# against one keypoint.
_BACKGROUND_WEIGHT, _WARP_WEIGHT, _UNSHOWN_WEIGHT = 2.0, 12.0, 0.05
_WRONG_WEIGHT = 3.0  # of a cell. Calibration on keypoints raises all confidence, and these must stay low
_SHARED_WEIGHT, _SURFACE_WEIGHT = 10.0, 4.0  # of all cells, for the other two labels


@dataclass(frozen=True, eq=False)
class TrialImage:
    """An image, and what is known of it in normalised coordinates."""

    image: Tensor  # (1, 3, H, W)
    kind: object
    points: Tensor | None = None  # (I, K, 2) for I objects of the kind, NaN without a label
    boxes: Tensor | None = None  # (I, 2, 2)
    occluder: Tensor | None = None  # (2, 2)
    is_turned: bool = False  # far from upright, or mirrored

    def covers(self, points: Tensor) -> Tensor:
        if self.occluder is None:
            return torch.zeros(points.shape[:-1], dtype=torch.bool)
        return ((points > self.occluder[0]) & (points < self.occluder[1])).all(-1)


def solve_group(
    model: DCTM,
    categories: Sequence[Sequence[Annotation]],
    classes: Sequence[Sequence[Path]],
    seed: int,
) -> dict[str, Tensor]:
    """Draw a few images and solve pairs of them, both ways. Each tensor is (pairs, 2, ...)."""
    draw = random.Random(seed)
    [members] = draw.choices(categories, [len(category) ** 0.3 for category in categories])
    ours, *others = draw.sample(classes, min(len(classes), 8))
    clutter = [draw.choice(photos) for photos in others]
    # No two backdrops are of one kind, or they would have counterparts too.
    rivals = [category for category in categories if category is not members]
    others_photos = [draw.choice(kind).image for kind in draw.sample(rivals, min(6, len(rivals)))]
    backdrops: list[Path | ImageRef] = [*clutter[:3], *others_photos]
    draw.shuffle(backdrops)
    chosen = draw.sample(members, min(_OBJECTS, len(members)))
    objects = [
        _labelled(annotation, backdrop, clutter, draw)
        for annotation, backdrop in zip(chosen, cycle(backdrops))
    ]
    if others_of_the_kind := [annotation for annotation in members if annotation not in chosen]:
        objects[-1] = _two(chosen[-1], draw.choice(others_of_the_kind), backdrops[-1], draw) or objects[-1]
    photos = [_plain(path, clutter, draw) for path in draw.sample(ours, min(_PHOTOS, len(ours)))]
    stranger = _plain(clutter[0], clutter, draw)
    original = draw.choice([shown for shown in objects + photos if shown.occluder is None])
    copies = dict(_copy(original, strength, clutter, draw) for strength in (draw.random() ** 2 / 3, 1))

    copies |= dict(_turned(shown, draw, may_mirror=True) for shown in (original, original))
    turned = [_turned(shown, draw)[0] for shown in objects[:2] if shown.occluder is None]

    pairs = [
        *zip(turned, objects[2:], strict=False),
        *combinations(objects, 2),
        *combinations(photos, 2),
        *((stranger, image) for image in photos[:2]),
    ]
    pairs += [*zip(objects, photos[1:], strict=False), *((copy, original) for copy in copies)]
    warps = {(copy, original): warp for copy, warp in copies.items()}
    warps |= {(original, copy): geometry.invert(warp) for copy, warp in copies.items()}
    return _solved(model, pairs, warps, draw)


def solve_plain(model: DCTM, members: Sequence[Annotation], seed: int) -> dict[str, Tensor]:
    """Solve all pairs of some objects of one category in their own photos, and a few with one turned."""
    draw = random.Random(f"plain {seed}")
    chosen = draw.sample(members, min(_PLAIN_OBJECTS, len(members)))
    images = [_trial_image(read_rgb(a.image), a, a.points, torch.tensor(a.box).view(2, 2)) for a in chosen]
    turned = [_turned(image, draw)[0] for image in images[:2]]
    return _solved(model, [*combinations(images, 2), *product(turned, images[2:5])], {}, draw)


def solve_classes(model: DCTM, classes: Sequence[Sequence[Path]], seed: int) -> dict[str, Tensor]:
    """Solve pairs of photos of a few classes, and of turned copies of some.

    Often all lie on one blank colour, which is then alike in every pair.
    """
    draw = random.Random(f"classes {seed}")
    grey, share = draw.choice([0.0, 1.0, draw.random()]), draw.uniform(0.35, 1.0)
    is_on_canvas = draw.random() < 0.4
    images = [
        TrialImage(
            Scene.of(path, None, grey, share, draw).render()[None] if is_on_canvas else read_rgb(path),
            path.parent,
        )
        for photos in draw.sample(classes, min(len(classes), _CLASSES))
        for path in draw.sample(photos, min(len(photos), 2))
    ]
    pairs = [*pairwise(images), *zip(images[::2], images[3::2], strict=False)]
    warps: dict[tuple[TrialImage, TrialImage], Tensor] = {}
    for shown in images[::3]:
        copy, warp = _turned(shown, draw, may_mirror=True)
        pairs.append((copy, shown))
        warps |= {(copy, shown): warp, (shown, copy): geometry.invert(warp)}
    return _solved(model, pairs, warps, draw)


@torch.no_grad()
def _solved(
    model: DCTM,
    pairs: list[tuple[TrialImage, TrialImage]],
    warps: dict[tuple[TrialImage, TrialImage], Tensor],
    draw: random.Random,
) -> dict[str, Tensor]:
    """Solve the pairs as one batch, and return their evidence and labels, on the model's device."""
    encoder = model.pipeline.encoder
    images = list(dict.fromkeys(chain.from_iterable(pairs)))
    encoded = dict(
        zip(
            images,
            encoder.complete([encoder.squares(shown.image) for shown in images]),
            strict=True,
        )
    )
    source, target = (concatenate([encoded[shown] for shown in side]) for side in zip(*pairs, strict=True))
    pair = Pair(model.descriptor, model.config, source, target)
    pose = geometry.identity(2 * len(pairs), model.device)
    problem = pair.problem(pose)
    # A user may leave out some of the levels on pixels, or have no images for them.
    greys = dict(list(problem.greys.items())[: draw.choice([0, 1, *[None] * 8])])
    solved = model.solver(replace(problem, greys=greys), pose, Noise(model.pipeline.noise_table))
    assert solved.evidence is not None
    assert pair.images is not None

    owners = choose_owners(pair.images, solved.field.shape[-1])
    solutions = Solution(to_maps(solved.field), solved.evidence[:, :1], owners).map(Tensor.cpu).split(1)
    ways = [*pairs, *((back, there) for there, back in pairs)]
    rows = [_labels(solution, *way, warps.get(way)) for solution, way in zip(solutions, ways, strict=True)]
    trials = {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
    trials["evidence"] = evidence_of(solved, pair.cosines, pose)
    return {
        name: torch.stack(values.chunk(2), 1).to(model.device, torch.half) for name, values in trials.items()
    }


def _labels(
    solution: Solution, source: TrialImage, target: TrialImage, warp: Tensor | None
) -> dict[str, Tensor]:
    """The truth for each field of `Probabilities`, in its order. A cell's or a point's has a weight."""
    cells = geometry.centres(CELLS).flatten(0, 1)
    right, shared, same_surface = labels = torch.zeros(3, len(cells))
    weights = torch.tensor([[0], [_SHARED_WEIGHT], [_SURFACE_WEIGHT]]).repeat(1, len(cells))
    points = torch.zeros(0, 4)  # x, y, whether right, and the weight
    score, is_one_scene, is_turned = 1.0, False, source.is_turned != target.is_turned
    if warp is not None:
        truth = geometry.apply(warp, cells)
        misses = (solution.transfer(cells[None])[0] - truth).norm(dim=1)
        is_shown = geometry.inside(truth) & ~target.covers(truth) & ~source.covers(cells)
        right += is_shown & (misses < _WARP_TOLERANCE)
        shared += geometry.inside(truth)
        same_surface += is_shown & (misses < _SAME_POINT)
        weights[0] = _WARP_WEIGHT
        score = min(1.0, 1.5 * float(right.sum() / is_shown.sum().clamp(min=1))) if is_turned else 1.0
        is_one_scene = bool(same_surface.sum() > 0.3 * is_shown.sum())
        is_turned = is_turned and bool(same_surface.sum() < 0.9 * is_shown.sum())
    elif source.kind != target.kind:
        score = 0.0
    elif source.boxes is not None:
        points, share = _keypoint_labels(solution, source, target)
        score = share if is_turned else min(1.0, 0.3 + 1.4 * share)
        low, high = source.boxes[:, :, None].unbind(1)
        depths = torch.minimum(cells - low, high - cells)  # (I, N, 2): how far inside each box
        is_far = (depths < -_BACKGROUND_MARGIN * (high - low).amax(2, keepdim=True)).any(2).all(0)
        weights[0] = (is_far | source.covers(cells)) * _BACKGROUND_WEIGHT
        shared += (depths * CELLS / 2 + 0.5).clamp(0, 1).prod(2).amax(0)
    else:
        weights[1] = 0
    weights[0] *= torch.where(right > 0, 1, _WRONG_WEIGHT)
    return {
        "cells": labels.view(3, CELLS, CELLS),
        "weights": weights.view(3, CELLS, CELLS),
        "points": F.pad(points, (0, 0, 0, MOST_POINTS - len(points))),
        "pair": torch.tensor([score, is_one_scene, is_turned]),
    }


def _keypoint_labels(solution: Solution, source: TrialImage, target: TrialImage) -> tuple[Tensor, float]:
    """The rows of `_labels`' points, and the share that is right. A match with either of two objects is."""
    assert source.points is not None
    assert target.points is not None
    assert target.boxes is not None
    ours = source.points
    pixels = torch.tensor(target.image.shape[:1:-1])
    found = solution.transfer(ours.flatten(0, 1)[None]).view_as(ours)
    misses = ((found[:, None] - target.points) * pixels).norm(dim=3)  # (ours, theirs, K)
    sizes = (target.boxes.diff(dim=1) * pixels).amax(2)
    is_right = ((misses <= _TOLERANCE * sizes) & ~target.covers(target.points)).any(1) & ~source.covers(ours)
    is_shown = misses.isfinite().any(1)
    weights = ours.isfinite().all(2) * torch.where(is_shown, 1, _UNSHOWN_WEIGHT)
    rows = torch.cat([ours.nan_to_num(), is_right[..., None], weights[..., None]], 2).flatten(0, 1)
    return rows[:MOST_POINTS], float(is_right.sum() / is_shown.sum().clamp(min=1))


def _labelled(
    annotation: Annotation, backdrop: Path | ImageRef, clutter: Sequence[Path], draw: random.Random
) -> TrialImage:
    """The object as it is, close up, small in another photo, or on a canvas; and sometimes partly covered."""
    points = annotation.points
    box = torch.tensor(annotation.box).view(2, 2)
    image = read_rgb(annotation.image)
    if draw.random() < _PASTED_SHARE:
        share = draw.choice([0.25, 0.3, 0.35, 0.4, 0.55, 0.85])
        scene = Scene.of(annotation.image, annotation.box, _backdrop([backdrop], 0.85, draw), share, draw)
        points = scene.moved(points)
        box = scene.moved(box)
        image = scene.render()[None]
    shown = _trial_image(image, annotation, points, box)
    return _occluded(shown, clutter, draw) if draw.random() < 0.15 else shown


def _trial_image(image: Tensor, annotation: Annotation, points: Tensor, box: Tensor) -> TrialImage:
    """An image with its object's points (K, 2) and box (2, 2), which are given in its pixels."""
    size = image.shape[2], image.shape[3]
    return TrialImage(
        image,
        annotation.kind,
        geometry.to_normalised(points[None], size),
        geometry.to_normalised(box[None], size),
    )


def _two(
    annotation: Annotation, other: Annotation, backdrop: Path | ImageRef, draw: random.Random
) -> TrialImage | None:
    """An image with two objects, small in another photo.

    It teaches that what lies between them is neither.
    """
    for _ in range(_PLACINGS):
        first = Scene.of(annotation.image, annotation.box, backdrop, draw.uniform(0.25, 0.45), draw)
        second = Scene.of(other.image, other.box, first, draw.uniform(0.25, 0.45), draw)
        if not second.overlaps(first):
            points = torch.stack([first.moved(annotation.points), second.moved(other.points)])
            boxes = torch.tensor([first.moved_box(annotation.box), second.moved_box(other.box)]).view(2, 2, 2)
            points, boxes = (geometry.to_normalised(values, CANVAS) for values in (points, boxes))
            return TrialImage(second.render()[None], annotation.kind, points, boxes)
    return None


def _plain(path: Path, clutter: Sequence[Path], draw: random.Random) -> TrialImage:
    if draw.random() < 0.6:
        return TrialImage(read_rgb(path), path.parent)
    backdrop = _backdrop(clutter, 0.2, draw)
    return TrialImage(
        Scene.of(path, None, backdrop, draw.uniform(0.4, 1.1), draw).render()[None], path.parent
    )


def _copy(
    shown: TrialImage, strength: float, clutter: Sequence[Path], draw: random.Random
) -> tuple[TrialImage, Tensor]:
    """The image under a share of a random warp, and often partly covered; and that warp (2, 3)."""
    warp = geometry.identity(1)[0].lerp(
        random_warp(torch.Generator().manual_seed(draw.getrandbits(32))), strength
    )
    copy = TrialImage(
        geometry.view(shown.image, warp[None], 400, draw.choice(["zeros", "reflection"])),
        shown.kind,
    )
    return _occluded(copy, clutter, draw) if draw.random() < 0.7 else copy, warp


def _turned(shown: TrialImage, draw: random.Random, may_mirror: bool = False) -> tuple[TrialImage, Tensor]:
    """The image far from upright or mirrored, and the map (2, 3) from it to the original."""
    is_mirrored = may_mirror and draw.random() < 0.6
    angle = draw.choice([90, 180, 180, 270, draw.uniform(60, 300), *[0] * 5 * is_mirrored])
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    size = torch.tensor(shown.image.shape[:1:-1])
    turned_size = size.flip(0) if abs(sin) > 0.7 else size
    linear = (
        torch.tensor([[cos, -sin], [sin, cos]])
        * torch.tensor([1 - 2 * is_mirrored, 1])
        * turned_size
        / size[:, None]
    )
    jitter = random_warp(torch.Generator().manual_seed(draw.getrandbits(32)))
    warp = geometry.compose(
        F.pad(linear, (0, 1)), geometry.identity(1)[0].lerp(jitter, draw.choice([0, 0.5]))
    )
    height, width = turned_size.flip(0).tolist()
    places = geometry.apply(
        warp, geometry.to_normalised(geometry.pixel_grid((height, width)), (height, width))
    )
    turned = TrialImage(
        geometry.sample(shown.image, places[None], draw.choice(["zeros", "border"])),
        shown.kind,
        is_turned=True,
    )
    if shown.points is None or shown.boxes is None:
        return turned, warp
    back = geometry.invert(warp)
    corners = geometry.apply(
        back,
        geometry.apply(
            geometry.frame_of(shown.boxes.flatten(1))[:, None], 2 * geometry.centres(2).flatten(0, 1)
        ),
    )
    boxes = torch.stack(corners.aminmax(dim=1), 1)
    return replace(turned, points=geometry.apply(back, shown.points), boxes=boxes), warp


def _backdrop(
    clutter: Sequence[Path | ImageRef], share: float, draw: random.Random
) -> Path | ImageRef | float:
    """A photo for this share of the draws, and otherwise white or black."""
    return draw.choice(clutter) if draw.random() < share else draw.choice([0.0, 1.0])


def _occluded(shown: TrialImage, clutter: Sequence[Path], draw: random.Random) -> TrialImage:
    """The image with a rectangle of another photo over a part of its object, or of the whole."""
    low, high = torch.tensor([[-1.0, -1], [1, 1]]) if shown.boxes is None else shown.boxes[0].clamp(-1, 1)
    extent = torch.tensor([draw.uniform(0.25, 0.6), draw.uniform(0.25, 0.6)]) * (high - low)
    corner = low + torch.tensor([draw.random(), draw.random()]) * (high - low - extent)
    shown = replace(shown, occluder=torch.stack([corner, corner + extent]))
    size = shown.image.shape[2], shown.image.shape[3]
    cover = geometry.resize(read_rgb(draw.choice(clutter)), size).clamp(0, 1)
    return replace(
        shown,
        image=cover.where(shown.covers(geometry.to_normalised(geometry.pixel_grid(size), size)), shown.image),
    )
