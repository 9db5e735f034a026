"""The keypoints of one image, from any file of labels."""

import logging
from dataclasses import dataclass
from pathlib import PureWindowsPath

from torch import Tensor

from ..geometry import Size
from .atomic import PathLike
from .labels.objects import LabelledObject
from .labels.reading import read_labels


@dataclass(frozen=True)
class Keypoints:
    points: Tensor  # (N, 2) float32: x and y in pixels, and NaN for a point without a label
    names: list[str] | None


def read_keypoints(path: PathLike, image: PathLike | None = None) -> Keypoints:
    """From a table, or from DeepLabCut's, SLEAP's, LabelMe's or COCO's file.

    If the file labels several images, `image` is the name or the path of the one to read.
    """
    objects = [one for one in read_labels(path) if len(one.points)]
    objects = [one for one in objects if one.labelled.any()] or objects[:1]
    if not objects:
        raise ValueError(f"{path} has no keypoints")
    if image is not None:
        likeness = [_shared_parts(one, image) for one in objects]
        best = max(likeness)
        if not best and len(objects) > 1 and objects[0].image.name:
            raise ValueError(f"{path} has no keypoints for {image}. It labels {objects[0].image}, and others")
        if not best and objects[0].image.name:
            logging.getLogger(__name__).warning(
                "%s labels %s, and is used for %s", path, objects[0].image, image
            )
        objects = [one for one, shared in zip(objects, likeness, strict=True) if shared == best]
    if len(objects) > 1:
        raise ValueError(
            f"{path} labels {len(objects)} objects or frames, and one is needed: name its image, or keep "
            "only its rows"
        )
    [one] = objects
    check_not_normalised(f"{path}", one.points)
    return Keypoints(one.points, list(one.category.point_names) or None)


def check_not_normalised(name: str, points: Tensor) -> None:
    known = points[points.isfinite().all(1)]
    if ((known >= 0) & (known <= 1)).all() and (known != known.round()).any():
        raise ValueError(
            f"{name}: all the points lie within [0, 1], so they look normalised. Multiply x by the image's "
            "width and y by its height"
        )


def warn_if_outside(name: str, points: Tensor, size: Size) -> None:
    # Half a pixel more, for tools that count from the image's corner.
    is_outside = ((points < -0.5) | (points > points.new_tensor(size[::-1]))).any(1)
    if count := int(is_outside.sum()):
        logging.getLogger(__name__).warning(
            "%s: %d of %d points lie outside the image of %dx%d. Are x and y swapped, or was it resized?",
            *(name, count, len(points), size[1], size[0]),
        )


def _shared_parts(one: LabelledObject, image: PathLike) -> int:
    """How many of the last parts of the two paths agree."""
    ours, theirs = (PureWindowsPath(str(path).casefold()).parts[::-1] for path in (one.image, image))
    return next(
        (k for k, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), min(len(ours), len(theirs))
    )
