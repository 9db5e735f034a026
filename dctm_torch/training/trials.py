"""Pairs whose right answer is known, solved, for the confidence to learn from."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, cycle, pairwise
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..features import concatenate
from ..fields.solution import Solution
from ..labels.annotation import Annotation
from ..labels.image import ImageRef
from ..matching.confidence import measures_for
from ..matching.evidence import CELLS
from ..model import DCTM
from .scenes import CANVAS, Scene, read_rgb
from .views import random_warp

MOST_POINTS = 32
_OBJECTS, _PHOTOS = 6, 3  # in a group: labelled objects of one category, and photos of one class
_CANVAS_CLASSES = 3
_PLACINGS = 10  # tries to put two objects apart
_TOLERANCE = 0.1  # of the object's size
_WARP_TOLERANCE = 0.08  # in unit coordinates: a tenth of an object that spans two fifths of the image
_BACKGROUND_MARGIN = 0.2  # of the object's size: background is what lies further from its box
# What all of a pair's cells weigh together, and what a point weighs that the target has no label for,
# against one keypoint.
_BACKGROUND_WEIGHT, _UNRELATED_WEIGHT, _WARP_WEIGHT, _UNSHOWN_WEIGHT = 3.0, 8.0, 12.0, 0.3


@dataclass(frozen=True, eq=False)
class Shot:
    """An image, and what is known of it in unit coordinates."""

    image: Tensor  # (1, 3, H, W)
    kind: object
    points: Tensor | None = None  # (I, K, 2) for I objects of the kind, NaN without a label
    boxes: Tensor | None = None  # (I, 2, 2)
    occluder: Tensor | None = None  # (2, 2)

    def covers(self, points: Tensor) -> Tensor:
        if self.occluder is None:
            return torch.zeros(points.shape[:-1], dtype=torch.bool)
        return ((points > self.occluder[0]) & (points < self.occluder[1])).all(-1)


def solve_group(
    model: DCTM, categories: Sequence[Sequence[Annotation]], classes: Sequence[Sequence[Path]], seed: int
) -> dict[str, Tensor]:
    """Draw a few images and solve pairs of them, both ways. Each tensor has a row for each direction."""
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
    objects = [_labelled(one, backdrop, clutter, draw) for one, backdrop in zip(chosen, cycle(backdrops))]
    if others_of_the_kind := [one for one in members if one not in chosen]:
        objects[-1] = _two(chosen[-1], draw.choice(others_of_the_kind), backdrops[-1], draw) or objects[-1]
    photos = [_plain(path, clutter, draw) for path in draw.sample(ours, min(_PHOTOS, len(ours)))]
    stranger = _plain(clutter[0], clutter, draw)
    original = draw.choice([shot for shot in objects + photos if shot.occluder is None])
    copies = dict(_copy(original, strength, clutter, draw) for strength in (draw.random() ** 2 / 3, 1))

    pairs = [*combinations(objects, 2), *combinations(photos, 2), *((stranger, one) for one in photos[:2])]
    pairs += [*zip(objects, photos[1:], strict=False), *((copy, original) for copy in copies)]
    warps = {(copy, original): warp for copy, warp in copies.items()}
    warps |= {(original, copy): geometry.invert(warp) for copy, warp in copies.items()}
    return _solved(model, pairs, warps)


def solve_canvases(model: DCTM, classes: Sequence[Sequence[Path]], seed: int) -> dict[str, Tensor]:
    """As `solve_group`, for photos of a few classes on one blank colour, which is alike in every pair."""
    draw = random.Random(seed)
    grey = draw.choice([0.0, 1.0, draw.random()])
    share = draw.uniform(0.35, 1.0)
    shots = [
        Shot(Scene.of(path, None, grey, share, draw).render()[None], path.parent)
        for photos in draw.sample(classes, min(len(classes), _CANVAS_CLASSES))
        for path in draw.sample(photos, min(len(photos), 2))
    ]
    return _solved(model, [*pairwise(shots), *zip(shots, shots[2:], strict=False)], {})


def _solved(
    model: DCTM, pairs: list[tuple[Shot, Shot]], warps: dict[tuple[Shot, Shot], Tensor]
) -> dict[str, Tensor]:
    encoded = {shot: model.encode(shot.image) for shot in dict.fromkeys(chain.from_iterable(pairs))}
    sources, targets = (concatenate([encoded[shot] for shot in side]) for side in zip(*pairs, strict=True))
    with model.pipeline.own_modes():
        aligned, pair = model.pipeline.find_field(sources, targets)
        values = measures_for(aligned, pair).cpu()
    solution = Solution(aligned.field, aligned.verified, aligned.owners).map(Tensor.cpu)
    directed = [*pairs, *((target, source) for source, target in pairs)]
    rows = [_labels(solution[k : k + 1], *both, warps.get(both)) for k, both in enumerate(directed)]
    return {"measures": values.half()} | {name: torch.stack([row[name] for row in rows]) for name in rows[0]}


def _labels(solution: Solution, source: Shot, target: Shot, warp: Tensor | None) -> dict[str, Tensor]:
    """Whether each match is right, which cells show what both images have, and the pair's score.

    A weight stands beside each label of a cell or a point.
    """
    cells = geometry.centres(CELLS).flatten(0, 1)
    right = torch.zeros(len(cells))
    weights = torch.zeros(len(cells))
    score = 1.0
    points = torch.zeros(0, 4)  # x, y, whether right, and the weight
    shared = torch.zeros(len(cells))
    is_shared_known = True
    if warp is not None:
        truth = geometry.apply(warp, cells)
        is_near = (solution.transfer(cells[None])[0] - truth).norm(dim=1) < _WARP_TOLERANCE
        right = (is_near & geometry.inside(truth) & ~target.covers(truth) & ~source.covers(cells)).float()
        weights += _WARP_WEIGHT / len(cells)
        shared = geometry.inside(truth).float()
    elif source.kind != target.kind:
        weights = weights + _UNRELATED_WEIGHT / len(cells)
        score = 0.0
    elif source.boxes is not None:
        points, score = _keypoint_labels(solution, source, target)
        low, high = source.boxes[:, :, None].unbind(1)
        depths = torch.minimum(cells - low, high - cells)  # (I, N, 2): how far inside each box
        is_far = (depths < -_BACKGROUND_MARGIN * (high - low).amax(2, keepdim=True)).any(2).all(0)
        weights = (is_far | source.covers(cells)) * (_BACKGROUND_WEIGHT / len(cells))
        shared = (depths * CELLS / 2 + 0.5).clamp(0, 1).prod(2).amax(0)
    else:
        is_shared_known = False
    return {
        "cells": torch.stack([right, weights]).view(2, CELLS, CELLS),
        "shared": torch.stack([shared, torch.full_like(shared, is_shared_known)]).view(2, CELLS, CELLS),
        "points": F.pad(points, (0, 0, 0, MOST_POINTS - len(points))),
        "score": torch.tensor(score),
    }


def _keypoint_labels(solution: Solution, source: Shot, target: Shot) -> tuple[Tensor, float]:
    """The rows of `_labels`' points, and the score. A match with either of two objects is right."""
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
    return rows[:MOST_POINTS], min(1.0, 0.3 + 1.4 * float(is_right.sum() / is_shown.sum().clamp(min=1)))


def _labelled(
    one: Annotation, backdrop: Path | ImageRef, clutter: Sequence[Path], draw: random.Random
) -> Shot:
    """The object as it is, close up, small in another photo, or on a canvas; and sometimes partly covered."""
    points = one.points
    box = torch.tensor(one.box).view(2, 2)
    image = read_rgb(one.image)
    if draw.random() < 0.5:
        share = draw.choice([0.25, 0.3, 0.35, 0.4, 0.55, 0.85])
        scene = Scene.of(one.image, one.box, _backdrop([backdrop], 0.85, draw), share, draw)
        points = scene.moved(points)
        box = scene.moved(box)
        image = scene.render()[None]
    size = image.shape[2], image.shape[3]
    shot = Shot(image, one.kind, geometry.to_unit(points[None], size), geometry.to_unit(box[None], size))
    return _occluded(shot, clutter, draw) if draw.random() < 0.15 else shot


def _two(one: Annotation, other: Annotation, backdrop: Path | ImageRef, draw: random.Random) -> Shot | None:
    """Both small in another photo, so that the network learns that what lies between them is neither."""
    for _ in range(_PLACINGS):
        first = Scene.of(one.image, one.box, backdrop, draw.uniform(0.25, 0.45), draw)
        second = Scene.of(other.image, other.box, first, draw.uniform(0.25, 0.45), draw)
        if not second.overlaps(first):
            points = torch.stack([first.moved(one.points), second.moved(other.points)])
            boxes = torch.tensor([first.moved_box(one.box), second.moved_box(other.box)]).view(2, 2, 2)
            return Shot(
                second.render()[None], one.kind, *(geometry.to_unit(x, CANVAS) for x in (points, boxes))
            )
    return None


def _plain(path: Path, clutter: Sequence[Path], draw: random.Random) -> Shot:
    if draw.random() < 0.6:
        return Shot(read_rgb(path), path.parent)
    backdrop = _backdrop(clutter, 0.2, draw)
    return Shot(Scene.of(path, None, backdrop, draw.uniform(0.4, 1.1), draw).render()[None], path.parent)


def _copy(shot: Shot, strength: float, clutter: Sequence[Path], draw: random.Random) -> tuple[Shot, Tensor]:
    """The image under a share of a random warp, and often partly covered; and that warp (2, 3)."""
    warp = geometry.identity(1)[0].lerp(
        random_warp(torch.Generator().manual_seed(draw.getrandbits(32))), strength
    )
    copy = Shot(geometry.view(shot.image, warp[None], 400, draw.choice(["zeros", "reflection"])), shot.kind)
    return _occluded(copy, clutter, draw) if draw.random() < 0.7 else copy, warp


def _backdrop(
    clutter: Sequence[Path | ImageRef], share: float, draw: random.Random
) -> Path | ImageRef | float:
    """A photo for this share of the draws, and otherwise white or black."""
    return draw.choice(clutter) if draw.random() < share else draw.choice([0.0, 1.0])


def _occluded(shot: Shot, clutter: Sequence[Path], draw: random.Random) -> Shot:
    """With a rectangle of another photo over a part of the object, or of the image."""
    low, high = torch.tensor([[-1.0, -1], [1, 1]]) if shot.boxes is None else shot.boxes[0].clamp(-1, 1)
    extent = torch.tensor([draw.uniform(0.25, 0.6), draw.uniform(0.25, 0.6)]) * (high - low)
    corner = low + torch.tensor([draw.random(), draw.random()]) * (high - low - extent)
    shot = replace(shot, occluder=torch.stack([corner, corner + extent]))
    size = shot.image.shape[2], shot.image.shape[3]
    cover = geometry.resize(read_rgb(draw.choice(clutter)), size).clamp(0, 1)
    return replace(
        shot, image=cover.where(shot.covers(geometry.to_unit(geometry.pixel_grid(size), size)), shot.image)
    )
