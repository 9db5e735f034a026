"""The caller's pins: checking them, and the pose and the close-up that they ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry, transforms
from ..features import Features
from ..ops.linalg import ramp
from ..solver.fitting import fit_affine
from ..solver.pins import PINNED_CELLS, Pins

MOST_PINS = 1000
# Two pins within one cell contradict each other if, in the other image, they are so many cells apart.
_CELL, _TOO_FAR_APART = 2 / PINNED_CELLS, 16
_MIRROR_GAIN = 0.5  # the other handedness must leave at most this share of the squared misses
_LEAST_EXTENT = 0.02  # of the pins, in normalised coordinates, for them to give a pose
_SURE_WITHIN = (0.2, 0.07)  # of a pin: where the confidence begins to rise, and where it is 1
_PLAIN_POSE = 0.35  # a pose that moves no entry of the map by more needs no second encoding
_AROUND_PINS, _LEAST_CLOSE_UP = 2.0, 0.2  # a close-up's side: against the pins' extent, and the image's


def take_pins(
    src_points: Any, tgt_points: Any, source: Features, target: Features, check: bool
) -> Pins | None:
    """The caller's pins, in the coordinates of what the descriptor saw.

    `check` allows reading their values.
    """
    if src_points is None and tgt_points is None:
        return None
    ours, theirs = _as_points(src_points, source, "src_points"), _as_points(tgt_points, target, "tgt_points")
    if ours.shape[1] != theirs.shape[1]:
        raise ValueError(
            f"src_points has {ours.shape[1]} points and tgt_points {theirs.shape[1]}: they are pairs"
        )
    if not ours.shape[1]:
        return None
    is_present = ~(ours.isnan().any(2) | theirs.isnan().any(2))
    ours, theirs = (points.where(is_present[..., None], 0) for points in (ours, theirs))
    pins = Pins(
        _in_frame(ours, is_present, source, "src", check),
        _in_frame(theirs, is_present, target, "tgt", check),
        is_present.to(ours.dtype),
    )
    if check:
        _check_consistent(pins, ours, "source")
        _check_consistent(pins.reversed(), theirs, "target")
    return pins


@dataclass(frozen=True)
class Pinned:
    """Pins, and the shapes of their images, without which a turn cannot be told from a shear."""

    pins: Pins
    half_sizes: (
        Tensor  # (B, 2, 2): half the width and the height in pixels, of the source and then the target
    )

    @classmethod
    def of(cls, pins: Pins, pairs: Sequence[tuple[Features, Features]]) -> Self:
        return cls(
            pins, torch.cat([torch.stack([_half_sizes(features) for features in pair], 1) for pair in pairs])
        )

    def __getitem__(self, part: slice) -> Self:
        return type(self)(self.pins[part], self.half_sizes[part])

    def into(self, frames: Tensor) -> Self:
        return type(self)(self.pins.into(frames), self.half_sizes * frames.diagonal(dim1=2, dim2=3))

    def pose(self, otherwise: Tensor) -> Tensor:
        """The maps (B, 2, 3) that best take the pins to their places.

        Two pins give a turn and a scale, and three a mirroring. What they leave open is as in `otherwise`.
        """
        pins = self.pins
        ours, theirs = self.half_sizes.unbind(1)
        points, positions = pins.ours * ours[:, None], pins.theirs * theirs[:, None]
        weights = pins.present + 1e-9
        handedness = geometry.determinant(otherwise).sign()
        usual = transforms.fit_symmetrically(points, positions, weights, handedness)
        other = transforms.fit_symmetrically(points, positions, weights, -handedness)
        label_noise = (0.02 * theirs.amax(1, keepdim=True)) ** 2

        def misses(maps: Tensor) -> Tensor:
            squares = (geometry.apply(maps[:, None], points) - positions).square().sum(2)
            return (weights * (squares + label_noise)).sum(1).view(-1, 1, 1)

        in_pixels = other.where(misses(other) < _MIRROR_GAIN * misses(usual), usual)
        similarity = transforms.in_normalised(in_pixels, ours, theirs)
        fitted = fit_affine(pins.ours, pins.theirs, pins.present, similarity)
        _, extent = _box_around(pins.ours, pins.present)
        return fitted.where(extent.amax(1).view(-1, 1, 1) > _LEAST_EXTENT, otherwise)

    def frames(self, found: Tensor | None) -> Tensor:
        """Frames (B, 2, 2, 3) for a close-up: those that the zoom `found`, if they hold every pin.

        Otherwise a square around each image's pins, or with fewer than two of them the whole image.
        """
        pins = self.pins
        count = self.pins.present.sum(1, keepdim=True)
        squares = []
        for points, half_sizes in zip((pins.ours, pins.theirs), self.half_sizes.unbind(1), strict=True):
            centre, extent = _box_around(points, pins.present)
            in_pixels = (_AROUND_PINS / 2 * extent).clamp(min=_LEAST_CLOSE_UP) * half_sizes
            half = (in_pixels.amax(1, keepdim=True) / half_sizes).where(count > 1, 2)
            squares.append(geometry.frame_of(torch.cat([centre - half, centre + half], 1).clamp(-1, 1)))
        if found is None:
            return torch.stack(squares, 1)
        holds_all = pins.into(found).present.sum(1, keepdim=True) == count
        return found.where(holds_all[..., None, None], torch.stack(squares, 1))


def sure_at(pins: Pins, confidence: Tensor) -> Tensor:
    """The confidence (B, 1, n, n), raised to 1 around the pins."""
    distances = pins.distances(confidence.shape[-1]).view_as(confidence)
    return confidence.maximum(ramp(distances, _SURE_WITHIN))


def is_unusual(pose: Tensor, usual: Tensor) -> Tensor:
    """(B,): whether the backbone may see the object differently in `pose` than in the `usual` one."""
    return (pose - usual)[..., :2].abs().amax((1, 2)) > _PLAIN_POSE


def more_alike(
    pins: Pins, source: Features, target: Features, other: Features, may_change: Tensor
) -> Features:
    """Of two encodings of each target, the one that is more like the source at the pins."""
    ours = geometry.sample(source.maps[0], pins.ours[:, None])

    def similarity(theirs: Features) -> Tensor:
        cosines = F.cosine_similarity(ours, geometry.sample(theirs.maps[0], pins.theirs[:, None]))
        return (cosines[:, 0] * pins.present).sum(1)

    is_better = (may_change & (similarity(other) > similarity(target))).view(-1, 1, 1, 1)
    maps = (new.where(is_better, old) for new, old in zip(other.maps, target.maps, strict=True))
    return replace(target, maps=tuple(maps))


def _box_around(points: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The centre (B, 2) and the sides (B, 2) of the box around the points that are present."""
    is_present = present[..., None] > 0
    low = points.where(is_present, 1).amin(1)
    high = points.where(is_present, -1).amax(1)
    return (low + high) / 2, (high - low).clamp(min=0)


def _as_points(points: Any, features: Features, name: str) -> Tensor:
    """The caller's points as (B, N, 2), in pixels."""
    if points is None:
        raise ValueError(f"{name} is missing: a pin is a point in each image")
    if isinstance(points, np.ndarray):
        points = torch.from_numpy(points.astype(np.float32, order="C"))
    try:
        points = torch.as_tensor(points, dtype=torch.float32, device=features.images.device).detach()
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name}: expected numbers of shape (B, N, 2) or (N, 2) ({error})") from error
    if points.ndim not in (2, 3) or points.shape[-1] != 2:
        raise ValueError(f"{name}: expected shape (B, N, 2) or (N, 2), got {tuple(points.shape)}")
    if points.ndim == 3 and len(points) not in (1, len(features)):
        raise ValueError(f"{name} is a batch of {len(points)}, and the images of {len(features)}")
    if points.shape[-2] > MOST_PINS:
        raise ValueError(f"{name} has {points.shape[-2]} points, and at most {MOST_PINS} can be pinned")
    return points.expand(len(features), -1, -1)


def _in_frame(points: Tensor, is_present: Tensor, features: Features, side: str, check: bool) -> Tensor:
    places = (2 * points + 1) / _sizes(features)[:, None] - 1
    if check and (first := _first(is_present & ~geometry.inside(places))):
        height, width = features.sizes[first[0]]
        raise ValueError(
            f"{side}_points: {_named(points, *first)} is off its image of {width}x{height}. "
            "Points are (x, y) in pixels"
        )
    if not features.cutouts:
        return places
    places = geometry.apply(geometry.invert(features.cutouts.frames)[:, None], places)
    if check and (first := _first(is_present & ~geometry.inside(places / 1.0001))):
        raise ValueError(f"{side}_points: {_named(points, *first)} is outside the region")
    return places


def _check_consistent(pins: Pins, pixels: Tensor, side: str) -> None:
    ours, theirs = ((points[:, :, None] - points[:, None]).norm(dim=3) for points in (pins.ours, pins.theirs))
    are_present = pins.present[:, None] * pins.present[..., None] > 0
    if first := _first(are_present & (ours < _CELL) & (theirs > _TOO_FAR_APART * _CELL)):
        pair, pin, other = first
        raise ValueError(
            f"the pins contradict each other: {_named(pixels, pair, pin)} and point {other} are about one "
            f"place in the {side}, and far apart in the other image"
        )


def _first(faults: Tensor) -> list[int]:
    """The index of the first fault that is set, or an empty list."""
    return faults.nonzero()[:1].flatten().tolist()


def _named(points: Tensor, pair: int, number: int) -> str:
    x, y = points[pair, number].tolist()
    return f"point {number}{f' of pair {pair}' if len(points) > 1 else ''} at ({x:g}, {y:g})"


def _half_sizes(features: Features) -> Tensor:
    """Half the width and the height (B, 2), in pixels, of what the descriptor saw."""
    half_sizes = _sizes(features) / 2
    return half_sizes * features.cutouts.frames.diagonal(dim1=1, dim2=2) if features.cutouts else half_sizes


def _sizes(features: Features) -> Tensor:
    """(B, 2): each image's width and height."""
    return features.images.new_tensor([size[::-1] for size in features.sizes])
