"""The labels as other tools read them: COCO, CSV, label images and LabelMe."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..geometry import Size
from ..io.atomic import write_bytes
from ..io.images import write_png
from ..io.labels.objects import Category
from ..io.tables import write_table
from .outlines import outlines
from .references import MODEL_MARK
from .results import Annotation, LabelledPhoto

FORMAT_VERSION = 1
CREDIT = f"Model-labelled by {MODEL_MARK}, from labelled references."


def write_coco(path: Path, photos: Sequence[LabelledPhoto], categories: Sequence[Category]) -> None:
    readable = [(number, photo) for number, photo in enumerate(photos, 1) if photo.size is not None]
    entries = (
        entry | {"image_id": number}
        for number, photo in readable
        for entry in coco_entries(photo, categories)
    )
    data = {
        "info": {"description": CREDIT, "version": str(FORMAT_VERSION)},
        "licenses": [],
        "categories": [coco_category(category) for category in categories],
        "images": [coco_image(number, photo) for number, photo in readable],
        "annotations": [{"id": number, **entry} for number, entry in enumerate(entries, 1)],
    }
    write_bytes(path, json.dumps(data, allow_nan=False).encode())


def coco_image(number: int, photo: LabelledPhoto) -> dict[str, Any]:
    height, width = photo.size or (0, 0)
    return {"id": number, "file_name": photo.name, "width": width, "height": height}


def coco_category(category: Category) -> dict[str, Any]:
    skeleton = [[a + 1, b + 1] for a, b in category.skeleton]
    return {
        "id": category.id,
        "name": category.name,
        "supercategory": category.name,
        "keypoints": list(category.point_names),
        "skeleton": skeleton,
    }


def coco_entries(photo: LabelledPhoto, categories: Sequence[Category]) -> Iterator[dict[str, Any]]:
    """An annotation for the points, with the mask of its own category, and one for each other mask."""
    if (one := photo.annotation) is None:
        return
    for category in categories:
        has_points, runs = category.name == one.category and len(one.points), one.runs.get(category.name)
        if not has_points and runs is None:
            continue
        x0, y0, x1, y1 = one.box if has_points or runs is None else runs.corners.flatten().tolist()
        rows = _rows(one) if has_points else [None] * len(category.point_names)
        yield {
            "category_id": category.id,
            "iscrowd": 0,
            "bbox": [round(value, 2) for value in (x0, y0, x1 - x0, y1 - y0)],
            "area": round((x1 - x0) * (y1 - y0), 2) if runs is None else runs.area,
            "score": round(one.certainty, 3),
            "num_keypoints": sum(row is not None for row in rows),
            "keypoints": [
                value for row in rows for value in ((0, 0, 0) if row is None else (*row[:2], 1 + row[3]))
            ],
            **({"keypoint_scores": [0 if row is None else row[2] for row in rows]} if has_points else {}),
            **({} if runs is None else {"segmentation": runs.entry}),
        }


def write_keypoints(path: Path, photos: Sequence[LabelledPhoto]) -> None:
    rows: list[list[Any]] = [["image", "name", "x", "y", "confidence", "visible", "category", "labelled_by"]]
    for photo in photos:
        if (one := photo.annotation) is not None:
            named = zip(one.point_names, _rows(one), strict=True)
            rows += [
                [photo.name, name, *(row or [""] * 4), one.category, f"model ({MODEL_MARK})"]
                for name, row in named
            ]
    write_table(path, rows)


def write_index(path: Path, photos: Sequence[LabelledPhoto]) -> None:
    """A row for every photo, also those without the object and those that could not be read."""
    rows: list[list[Any]] = [["image", "status", "category", "score", "certainty", "error"]]
    for photo in photos:
        if photo.error:
            rows.append([photo.name, "failed", "", "", "", photo.error])
        elif (one := photo.annotation) is None:
            rows.append([photo.name, "no object", "", round(photo.score, 3), "", ""])
        else:
            rows.append(
                [photo.name, "labelled", one.category, round(photo.score, 3), round(one.certainty, 3), ""]
            )
    write_table(path, rows)


def label_image(one: Annotation, labels: Sequence[Category], size: Size) -> Tensor:
    """(H, W): 0, or the label's number from 1. Where masks overlap the smaller one shows."""
    values, names = torch.zeros(size, dtype=torch.int16), [label.name for label in labels]
    for name, runs in sorted(one.runs.items(), key=lambda item: -item[1].area):
        values[runs.mask(size)] = names.index(name) + 1
    return values


def label_colours(count: int) -> np.ndarray:
    """(count + 1, 3) uint8: black, then hues that stay apart."""
    hues = (np.arange(count)[:, None] * 0.618 + np.array([0, 2 / 3, 1 / 3])) % 1
    return np.concatenate([np.zeros((1, 3)), 255 * np.clip(np.abs(6 * hues - 3) - 1, 0, 1)]).astype(np.uint8)


def write_label_image(path: Path, values: Tensor, count: int) -> None:
    image = Image.fromarray(values.numpy().astype(np.uint8 if count < 256 else np.uint16))
    if count < 256:
        image.putpalette(label_colours(count).tobytes())
    write_png(path, image, CREDIT)


def write_labelme(path: Path, photo: LabelledPhoto) -> None:
    """Also for a photo without the object, so that it can be labelled there."""
    shapes = []

    def add(label: str, kind: str, points: list[Any], **flags: bool) -> None:
        shapes.append(
            {
                "label": label,
                "points": points,
                "group_id": None,
                "description": CREDIT,
                "shape_type": kind,
                "flags": flags,
            }
        )

    if (one := photo.annotation) is not None:
        if len(one.points):
            add(one.category, "rectangle", np.round(one.box, 2).reshape(2, 2).tolist())
        for name, mask in one.masks.items():
            for outline in outlines(mask.numpy()):
                add(name, "polygon", outline.tolist())
        for name, row in zip(one.point_names, _rows(one), strict=True):
            if row is not None:
                add(name, "point", [row[:2]], hidden=not row[3])
    try:
        image = Path(os.path.relpath(photo.path.resolve(), path.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        image = str(photo.path.resolve())
    height, width = photo.size or (0, 0)
    data: dict[str, Any] = {
        "version": "5.4.1",
        "flags": {},
        "description": CREDIT,
        "shapes": shapes,
        "imagePath": image,
        "imageData": None,
        "imageHeight": height,
        "imageWidth": width,
    }
    write_bytes(path, json.dumps(data, indent=1).encode())


def _rows(one: Annotation) -> Sequence[list[Any] | None]:
    """x, y, the confidence and 1 if visible, for each point that has a place."""
    columns = zip(one.points.tolist(), one.confidence.tolist(), one.visible.tolist(), strict=True)
    return [
        None if math.isnan(x) else [round(x, 2), round(y, 2), round(trust, 3), int(seen)]
        for (x, y), trust, seen in columns
    ]
