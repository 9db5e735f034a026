"""LabelMe's JSON: one file an image, with points, rectangles, polygons, circles and masks."""

import base64
from collections import defaultdict
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from ..atomic import PathLike
from ..decoding import check_pixel_limit
from .objects import UNNAMED, Category, LabelledObject, as_points, box_around
from .shapes import Polygons, Runs, Shape

_CIRCLE_CORNERS = 64


def parse_labelme(path: PathLike, data: dict[str, Any]) -> list[LabelledObject]:
    """An object for each group of shapes. A rectangle is its box, and names its category."""
    try:
        size = (int(data["imageHeight"]), int(data["imageWidth"])) if data.get("imageHeight") else None
        image = Path(str(data.get("imagePath") or ""))
        objects = [
            _object(f"{Path(path).stem}#{k}", image, shapes)
            for k, shapes in enumerate(_groups(data["shapes"]), 1)
        ]
    except (
        KeyError,
        TypeError,
        AttributeError,
        ValueError,
        OverflowError,
        IndexError,
        OSError,
        SyntaxError,
        Image.DecompressionBombError,
    ) as error:
        raise ValueError(f"{path} is not a LabelMe file, or has a bad shape ({error!r:.200})") from error
    return [replace(one, image_size=size) for one in objects if len(one.points) or one.masks]


def _groups(shapes: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """By `group_id`. Shapes without one join the only group there is, or the rectangle that they start in."""
    groups = defaultdict(list)
    for shape in shapes:
        groups[shape.get("group_id")].append(shape)
    if len(groups) == 2 and None in groups:
        return [shapes]
    loose = groups.pop(None, [])
    boxes = [shape for shape in loose if shape.get("shape_type") == "rectangle"]
    if len(boxes) < 2:
        return [*groups.values(), loose]
    corners = np.sort(np.array([box["points"][:2] for box in boxes], float), 1)
    members = [[box] for box in boxes]
    for shape in loose:
        if shape.get("shape_type") != "rectangle":
            gaps = np.abs(np.mean(shape["points"], 0) - corners.mean(1)) / (np.ptp(corners, axis=1) + 1)
            members[gaps.max(1).argmin()].append(shape)
    return [*groups.values(), *members]


def _object(name: str, image: Path, shapes: list[dict[str, Any]]) -> LabelledObject:
    points = [shape for shape in shapes if shape.get("shape_type") == "point"]
    boxes = [shape for shape in shapes if shape.get("shape_type") == "rectangle"]
    category = Category(
        str(boxes[0]["label"]) if boxes else UNNAMED, tuple(str(shape["label"]) for shape in points)
    )
    return LabelledObject(
        name,
        image,
        category,
        as_points([[float(value) for value in shape["points"][0][:2]] for shape in points]),
        box_around(Polygons.of([box["points"]]).corners for box in boxes) if boxes else None,
        frozenset(k for k, shape in enumerate(points) if (shape.get("flags") or {}).get("hidden")),
        tuple(
            (Category(str(shape["label"])), area) for shape in shapes if (area := _area(shape)) is not None
        ),
    )


def _area(shape: dict[str, Any]) -> Shape | None:
    kind = shape.get("shape_type") or "polygon"
    if kind == "polygon":
        return Polygons.of([shape["points"]])
    if kind == "circle":
        centre, rim = np.array(shape["points"], float)
        angles = np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS, endpoint=False)
        return Polygons.of(
            [centre + np.linalg.norm(rim - centre) * np.stack([np.cos(angles), np.sin(angles)], 1)]
        )
    if kind == "mask":
        picture = Image.open(BytesIO(base64.b64decode(shape["mask"])), formats=["PNG"])
        check_pixel_limit("its mask", *picture.size)
        x, y = Polygons.of([shape["points"]]).corners[0].long().tolist()
        return replace(
            Runs.of_mask(torch.from_numpy(np.asarray(picture.convert("L")) > 0)), origin=(x, y), is_part=True
        )
    if kind not in ("point", "rectangle", "line", "linestrip", "points"):
        raise ValueError(f"unknown shape_type {kind}")
    return None
