"""LabelMe's JSON, which X-AnyLabeling writes too: a file for each image.

LabelMe keeps keys that it does not know. Ours is `dctm`, with the version, the scale, and each category's
order of points and skeleton.
"""

import base64
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ...io.atomic import is_file
from ...io.decoding import decode_bytes, read_header
from ...io.folders import relative
from ...io.images import as_it_looks, encode_image, own_values
from ..annotation import OUR_MODEL, OUR_NAME, UNNAMED, Annotation
from ..collection import Labels
from ..destination import Destination, stems_of
from ..format import Feature, Format, Needs
from ..image import ImageRef
from ..marks import OUR_KEY, Mark, annotations_of, as_listed, listing
from ..origins import Origin
from ..outlines import outlines
from ..rows import points_of, rounded
from ..shapes import Polygons, Runs, Shape
from ..source import LabelFile

_VERSION = 2
_BOXES = ("rectangle", "oriented_rectangle", "rotation")
_CURVES = ("line", "linestrip")


def recognises(file: LabelFile) -> bool:
    return isinstance(file.json, dict) and "shapes" in file.json


def read(file: LabelFile) -> Labels:
    ours = file.json.get(OUR_KEY) or {}
    if ours.get("version", _VERSION) > _VERSION:
        raise ValueError(f"{file.path} is from a newer release: upgrade {OUR_NAME}")
    image = replace(_image(file), mm_per_pixel=float(ours.get("mm_per_pixel") or 0) or None)
    marks = [mark for shape in file.json["shapes"] for mark in _marks(shape)]
    is_by_us = f"Model-labelled by {OUR_NAME}" in str(file.json.get("description"))
    annotations = annotations_of(
        image, marks, file.path.stem, **({"labelled_by": OUR_MODEL} if is_by_us else {})
    )
    return Labels([as_listed(one, ours.get("categories", {})) for one in annotations], [image])


def write(labels: Labels, destination: Destination) -> str:
    categories = listing(labels.categories)
    names = _file_names(labels.images, destination.folder)
    for name, (image, members) in zip(names, labels.by_image().items(), strict=True):
        assert image.path is not None and image.size is not None
        groups = range(1, len(members) + 1) if len(members) > 1 else [None] * len(members)
        credit = Labels(members).credit
        data = {
            "version": "5.4.1",
            "flags": {},
            "description": credit,
            "shapes": [
                shape | {"group_id": group, "description": credit if one.labelled_by else ""}
                for group, one in zip(groups, members, strict=True)
                for shape in _shapes(one)
            ],
            "imagePath": relative(image.path, (destination.folder / name).parent),
            "imageData": None,
            "imageHeight": image.size[0],
            "imageWidth": image.size[1],
            OUR_KEY: {"version": _VERSION, "mm_per_pixel": image.mm_per_pixel, "categories": categories},
        }
        destination.write_json(name, data, indent=1)
    return ""


def _file_names(images: list[ImageRef], folder: Path) -> list[str]:
    """`labelme PHOTOS --output FOLDER` looks for an image's stem in that folder itself, never in a subfolder.

    Only images that share a stem keep their folders, as does a file that is already there.
    """
    stems = [PurePosixPath(stem) for stem in stems_of(images)]
    counts = Counter(stem.name.casefold() for stem in stems)
    return [
        f"{stem}.json"
        if counts[stem.name.casefold()] > 1 or is_file(folder / f"{stem}.json")
        else f"{stem.name}.json"
        for stem in stems
    ]


def _shapes(one: Annotation) -> Iterator[dict[str, Any]]:
    def shape(label: str, kind: str, points: Any, **more: Any) -> dict[str, Any]:
        return {
            "label": label,
            "points": rounded(np.reshape(points, (-1, 2))),
            "shape_type": kind,
            "flags": {},
        } | more

    if not one.is_only_masks and (one.has_box or one.category != UNNAMED):
        yield shape(one.category, "rectangle", one.box)
    for label, part in one.mask_parts:
        if isinstance(part, Polygons):
            yield from (shape(label.name, "polygon", ring) for ring in part.rings)
            continue
        values, left, top = part.as_part()
        if one.labelled_by:  # for a person to correct, which LabelMe allows only for polygons
            yield from (
                shape(label.name, "polygon", ring + np.array([left, top])) for ring in outlines(values)
            )
        else:
            picture = base64.b64encode(encode_image(Image.fromarray(values.astype(np.uint8)), "PNG")).decode()
            corners = [left, top, left + values.shape[1] - 1, top + values.shape[0] - 1]
            yield shape(label.name, "mask", corners, mask=picture)
    for name, curve in one.curves.items():
        yield shape(name, "linestrip", curve.numpy())
    for point in points_of(one):
        if not point.is_missing:
            yield shape(point.name, "point", [point.x, point.y], flags={"hidden": not point.visible})


def _image(file: LabelFile) -> ImageRef:
    data = file.json
    size = (int(data["imageHeight"]), int(data["imageWidth"])) if data.get("imageHeight") else None
    image = ImageRef(str(data.get("imagePath") or ""), size=size)
    if not data.get("imageData"):
        return image
    size = read_header(f"{file.path}, its embedded picture", base64.b64decode(data["imageData"])).size
    image.check_size(size)
    return replace(image, size=size, embedded=partial(_embedded, file.path.absolute()))


def _embedded(path: Path) -> Tensor:
    """Read again when it is needed, so that a folder's pictures are never all in memory."""
    data = base64.b64decode(LabelFile(path).json["imageData"])
    return as_it_looks(decode_bytes(f"{path}, its embedded picture", data))


def _marks(shape: dict[str, Any]) -> list[Mark]:
    kind = (shape.get("shape_type") or "polygon").lower()
    label = str(shape["label"])
    points = shape["points"]
    mark = partial(Mark, group=shape.get("group_id"))
    if kind == "point":
        is_hidden = bool((shape.get("flags") or {}).get("hidden"))
        return [mark(label, point=_point(points[0]), hidden=is_hidden, score=shape.get("score"))]
    if kind == "points":
        return [mark(f"{label} {k}", point=_point(point)) for k, point in enumerate(points, 1)]
    if kind in _BOXES:
        return [mark(label, box=points)]
    if kind in _CURVES:
        return [mark(label, curve=points)]
    return [mark(label, area=_area(kind, shape))]


def _point(values: list[Any]) -> tuple[float, float]:
    x, y = (math.nan if value is None else float(value) for value in values[:2])
    return x, y


def _area(kind: str, shape: dict[str, Any]) -> Shape:
    if kind in ("polygon", "quadrilateral"):
        return Polygons.of([shape["points"]])
    if kind == "circle":
        centre, rim = np.array(shape["points"], float)
        return Polygons.ellipse(centre, np.linalg.norm(rim - centre))
    if kind == "mask":
        values, _ = own_values(decode_bytes("its mask", base64.b64decode(shape["mask"])), labels=True)
        left, top = Polygons.of([shape["points"]]).corners[0].long().tolist()
        return Runs.of_part(values[..., 0], left, top)
    raise ValueError(f"unknown shape_type {kind}")


FORMAT = Format(
    name="labelme",
    title="LabelMe",
    recognises=recognises,
    read=read,
    write=write,
    origin=Origin.CORNER,
    lacks=frozenset({Feature.INDIVIDUALS, Feature.CONFIDENCE}),
    needs=Needs.FILE,
)
