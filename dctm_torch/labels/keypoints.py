"""The keypoints of one image, from any file of labels."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from ..io.atomic import PathLike, is_file
from ..io.frames import header_of
from . import checks
from .annotation import Annotation
from .attaching import Attacher
from .collection import Labels
from .coordinates import from_file
from .loading import read_file
from .locating import name_likeness
from .source import LabelFile


@dataclass(frozen=True)
class Keypoints:
    """One object's points.

    Attributes:
        points: (N, 2) float32, x and y in pixels. NaN for a point without a label.
        names: one for each, or None if the file has none.
    """

    points: Tensor
    names: list[str] | None


def read_keypoints(path: PathLike, image: PathLike | None = None) -> Keypoints:
    """One object's points, from a table or from any file that `Labels.load` reads.

    It needs no image, but for formats whose numbers depend on the image's size.

    Args:
        path: the file.
        image: the name or the path of the image to read the points of, if the file labels several.

    Returns:
        The points, with their names.
    """
    labels, format = read_file(file := LabelFile(Path(path)))
    annotations = checks.without_placeholders([one for one in labels.annotations if len(one.points)], path)
    annotations = [one for one in annotations if one.labelled.any()] or annotations[:1]
    if not annotations:
        raise ValueError(f"{path} has no keypoints")
    if image is not None:
        annotations = _on_image(annotations, image, file)
    if len(annotations) > 1:
        raise ValueError(
            f"{path} labels {len(annotations)} objects or frames, and one is needed: name its image, or keep "
            "only its rows"
        )
    [one] = annotations
    if format.origin.needs_size:
        one = _with_size(one, image, file)
    one = from_file(one, format.origin)
    checks.check_not_normalised(f"{path}", one.points)
    return Keypoints(one.points, list(one.point_names) or None)


def paired_keypoints(paths: tuple[Path, Path], images: tuple[Path, Path]) -> tuple[Tensor, Tensor]:
    """Two images' points (N, 2), in the first's order: paired by name if both have names, or else by number.

    A point that the second lacks is NaN there.
    """
    ours, theirs = map(read_keypoints, paths, images)
    found = theirs.points
    if ours.names and theirs.names and ours.names != theirs.names:
        by_name = dict(zip(theirs.names, theirs.points, strict=True))
        if len(by_name) < len(theirs.names) or len(set(ours.names)) < len(ours.names):
            raise ValueError(f"{paths[0]} and {paths[1]} repeat a name, so their points cannot be paired")
        found = torch.stack([by_name.get(name, found.new_full((2,), torch.nan)) for name in ours.names])
    if len(found) != len(ours.points):
        raise ValueError(
            f"{paths[0]} has {len(ours.points)} points and {paths[1]} has {len(found)}. Name them"
        )
    if not (ours.points + found).isfinite().all(1).any():
        raise ValueError(f"{paths[0]} and {paths[1]} have no labelled point in common")
    return ours.points, found


def _on_image(annotations: list[Annotation], image: PathLike, file: LabelFile) -> list[Annotation]:
    likeness = [name_likeness(one.image.name, Path(image)) for one in annotations]
    best = max(likeness)
    first = annotations[0].image
    if not best and first.name and len(annotations) > 1:
        raise ValueError(f"{file.path} has no keypoints for {image}. It labels {first}, and others")
    if not best and first.name:
        file.warn(f"it labels {first}, and is used for {image}")
    return [one for one, shared in zip(annotations, likeness, strict=True) if shared == best]


def _with_size(one: Annotation, image: PathLike | None, file: LabelFile) -> Annotation:
    if image is not None and is_file(image):
        return replace(one, image=replace(one.image, size=header_of(Path(image)).size))
    [one] = Attacher().attach(Labels([one]), file, [], []).annotations
    if one.image.size is None:
        raise ValueError(f"{file.path}: its points depend on the size of {one.image}, which is missing")
    return one
