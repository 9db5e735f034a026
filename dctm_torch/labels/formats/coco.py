"""COCO's JSON: keypoints, boxes, and masks as polygons or run lengths.

Keypoints are pixel indices, and boxes and polygons count from the image's corner. We add `mm_per_pixel` to an
image, and to an annotation `curves`, `individual`, `score`, `keypoint_scores`, `keypoint_radii`,
`keypoint_review`, `mirrored`, and a `group` that ties an object's masks to it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from ...io.numbers import MAX_COORDINATE
from ...io.regions import Box
from ...io.wording import counted, listed
from ..annotation import OTHER_MODEL, OUR_MODEL, OUR_NAME, REVIEWS, Annotation, Category, annotate, as_curve
from ..collection import Labels
from ..destination import Destination, distinct
from ..format import Format, is_any_file
from ..image import ImageRef
from ..rows import points_of, rounded
from ..shapes import Polygons, Runs, Shape
from ..source import LabelFile

FILE_NAME = "annotations.json"
VERSION = 2

_MALFORMED = (KeyError, TypeError, AttributeError, ValueError, OverflowError, IndexError)


def recognises(file: LabelFile) -> bool:
    return isinstance(file.json, dict) and "categories" in file.json and "shapes" not in file.json


def read(file: LabelFile) -> Labels:
    try:
        named_images = [entry for entry in file.json["images"] if entry["file_name"]]
        images = [(str(entry["id"]), _image(entry)) for entry in named_images]
        categories = [(str(entry["id"]), _category(entry, file)) for entry in file.json["categories"]]
        entries = _without_crowds(_without_repeats(file.json["annotations"], file), file)
    except _MALFORMED as error:
        raise ValueError(
            f"{file.path} is not a COCO keypoints file, which lists images (id, file_name), categories "
            f"(id, name) and annotations ({error!r:.200})"
        ) from error
    image_of, category_of = _by_id(images, "images"), _by_id(categories, "categories")
    is_ours = _is_ours(file)

    objects: dict[object, Annotation] = {}
    for number, entry in enumerate(entries, 1):
        name = f"{entry.get('id', number)!s:.100}"
        try:
            category = _referred(entry, "category_id", category_of)
            one = _annotation(entry, _referred(entry, "image_id", image_of), category, is_ours)
        except _MALFORMED as error:
            raise ValueError(f"annotation {name}: {error}") from error
        key = (one.image, str(entry["group"])) if is_ours and "group" in entry else number
        objects[key] = _joined(objects[key], one) if key in objects else replace(one, id=name)
    return Labels(list(objects.values()), list(image_of.values()), declared=list(category_of.values()))


def write(labels: Labels, destination: Destination) -> str:
    categories = {category.name: category for category in labels.categories}
    numbered = list(enumerate(labels.by_image().items(), 1))
    entries = [
        entry | {"image_id": number}
        for number, (_, members) in numbered
        for entry in annotation_entries(members, categories)
    ]
    data = {
        "info": {"description": labels.credit, "version": str(VERSION)},
        "licenses": [],
        "categories": list(map(category_entry, categories.values())),
        "images": [image_entry(number, image) for number, (image, _) in numbered],
        "annotations": [{"id": number, **entry} for number, entry in enumerate(entries, 1)],
    }
    return destination.write_json(FILE_NAME, data)


def image_entry(number: int, image: ImageRef) -> dict[str, Any]:
    entry: dict[str, Any] = {"id": number, "file_name": image.name}
    if image.size:
        entry |= {"width": image.size[1], "height": image.size[0]}
    return entry | ({"mm_per_pixel": image.mm_per_pixel} if image.mm_per_pixel else {})


def category_entry(category: Category) -> dict[str, Any]:
    return {
        "id": category.id,
        "name": category.name,
        "supercategory": category.name,
        "keypoints": list(category.point_names),
        "skeleton": [[a + 1, b + 1] for a, b in category.skeleton],
    }


def annotation_entries(
    members: Sequence[Annotation], categories: Mapping[str, Category]
) -> Iterator[dict[str, Any]]:
    """Of one image. An object's entry takes a mask of its own category. Each other mask gets an entry."""
    for group, one in enumerate(members, 1):
        parts = list(one.mask_parts)
        own = next((part for part in parts if part[0].name == one.category), None)
        shared = {"iscrowd": 0, "group": group} | (
            {"score": round(one.certainty, 3)} if one.labelled_by else {}
        )
        if one.category in categories and (own or not one.is_only_masks):
            yield _object_entry(one, categories[one.category], own and own[1]) | shared
            parts = [part for part in parts if part is not own]
        for label, shape in parts:
            x0, y0, x1, y1 = shape.corners.flatten().tolist()
            yield _entry(categories[label.name], (x0, y0, x1, y1), shape, one.image) | shared


def _object_entry(one: Annotation, category: Category, shape: Shape | None) -> dict[str, Any]:
    entry = _entry(category, one.box, shape, one.image)
    if points := points_of(one):
        triples = ((0, 0, 0) if point.is_missing else (point.x, point.y, point.flag) for point in points)
        entry["keypoints"] = [value for triple in triples for value in triple]
        entry["num_keypoints"] = int(one.labelled.sum())
        if one.labelled_by:
            entry["keypoint_scores"] = [0 if point.is_missing else point.confidence for point in points]
        if any(point.radius is not None for point in points):
            entry["keypoint_radii"] = [point.radius or 0 for point in points]
    if one.review:
        entry["keypoint_review"] = list(one.review)
    if one.mirrored:
        entry["mirrored"] = True
    if one.curves:
        entry["curves"] = {name: rounded(curve) for name, curve in one.curves.items()}
    return entry | ({"individual": one.individual} if one.individual else {})


def _entry(category: Category, box: Box, shape: Shape | None, image: ImageRef) -> dict[str, Any]:
    x0, y0, x1, y1 = box
    segmentation: object = []  # CVAT refuses an annotation without one
    if isinstance(shape, Polygons):
        segmentation = [[value for corner in rounded(ring) for value in corner] for ring in shape.rings]
    elif shape is not None:
        if shape.is_part and image.size is None:
            raise FileNotFoundError(f"a mask needs the size of {image}, which is missing")
        segmentation = (Runs.of_mask(shape.mask(image.size)) if shape.is_part and image.size else shape).entry
    return {
        "category_id": category.id,
        "bbox": [round(value, 2) for value in (x0, y0, x1 - x0, y1 - y0)],
        "area": round((x1 - x0) * (y1 - y0) if shape is None else shape.area, 2),
        "num_keypoints": 0,
        "keypoints": [0, 0, 0] * len(category.point_names),
        "segmentation": segmentation,
    }


def _is_ours(file: LabelFile) -> bool:
    info = file.json.get("info")
    if not isinstance(info, dict) or OUR_NAME not in str(info.get("description")):
        return False
    if (version := str(info.get("version"))).isdecimal() and int(version) > VERSION:
        raise ValueError(f"{file.path} is from a newer release: upgrade {OUR_NAME}")
    return True


def _without_repeats(entries: list[dict[str, Any]], file: LabelFile) -> list[dict[str, Any]]:
    """Files that were joined may have an annotation twice, id and all."""
    first: dict[str, dict[str, Any]] = {}
    kept = []
    for entry in entries:
        earlier = first.setdefault(str(entry.get("id")), entry)
        if earlier is entry or earlier != entry:
            kept.append(entry)
    if len(kept) < len(entries):
        file.warn(f"{counted(len(entries) - len(kept), 'annotation')} stand twice, and count once")
    return kept


def _without_crowds(entries: list[dict[str, Any]], file: LabelFile) -> list[dict[str, Any]]:
    """CVAT, whose entries have `attributes`, and other brush tools mark every run-length mask as a crowd."""
    has_single_masks = any(entry.get("segmentation") and not entry.get("iscrowd") for entry in entries)
    kept = [
        entry
        for entry in entries
        if not entry.get("iscrowd")
        or (isinstance(entry.get("segmentation"), dict) and ("attributes" in entry or not has_single_masks))
    ]
    if len(kept) < len(entries):
        file.warn(f"{counted(len(entries) - len(kept), 'crowd')} left out (iscrowd)")
    return kept


def _by_id(entries: list[tuple[str, Any]], what: str) -> dict[str, Any]:
    """Some files list an entry twice, which does no harm."""
    table: dict[str, Any] = {}
    for key, entry in entries:
        if table.setdefault(key, entry) != entry:
            raise ValueError(
                f"two {what} have the same id {key:.100}, so their annotations cannot be told apart: "
                f"{listed([table[key].name, entry.name])}"
            )
    return table


def _image(entry: dict[str, Any]) -> ImageRef:
    size = (int(entry["height"]), int(entry["width"])) if entry.get("width") and entry.get("height") else None
    scale = float(entry.get("mm_per_pixel") or 0)
    return ImageRef(str(entry["file_name"]), size=size, mm_per_pixel=scale if 0 < scale < math.inf else None)


def _category(entry: dict[str, Any], file: LabelFile) -> Category:
    stated = list(map(str, entry.get("keypoints") or ()))
    names = tuple(stated if len(set(stated)) == len(stated) else distinct(stated, " "))
    if list(names) != stated:
        file.warn(f"points of {entry['name']} share a name, and are numbered: {listed(names)}")
    links = [
        link
        for link in entry.get("skeleton") or ()
        if len(link) == 2 and all(isinstance(k, int) for k in link)
    ]
    first = 0 if any(0 in link for link in links) else 1  # COCO counts from 1, and some tools from 0
    skeleton = tuple(
        (a - first, b - first) for a, b in links if first <= min(a, b) <= max(a, b) < len(names) + first
    )
    return Category(str(entry["name"]), names, skeleton, entry["id"] if type(entry["id"]) is int else None)


def _referred(entry: dict[str, Any], key: str, table: dict[str, Any]) -> Any:
    if str(entry.get(key)) not in table:
        raise ValueError(f"its {key} is {entry.get(key)!r:.100}, which the file does not list")
    return table[str(entry[key])]


def _annotation(entry: dict[str, Any], image: ImageRef, category: Category, is_ours: bool) -> Annotation:
    triples = _triples(entry.get("keypoints") or [], len(category.point_names))
    flags = [flag for _, _, flag in triples]
    # A model's results have a score in place of each flag.
    scores = flags if any(flag % 1 > 0 for flag in flags) else entry.get("keypoint_scores")
    if scores is not None and len(scores) != len(triples):
        raise ValueError("keypoint_scores must have a number for each point")
    more: dict[str, Any] = {}
    if scores is not None or entry.get("score") is not None:
        more["labelled_by"] = OUR_MODEL if is_ours else OTHER_MODEL
    if is_ours and triples and (review := tuple(entry.get("keypoint_review") or ())):
        if len(review) != len(triples) or set(review) - {"", *REVIEWS}:
            raise ValueError(f"keypoint_review must be one of {', '.join(REVIEWS)} for each point")
        more["review"] = review
    if is_ours and "score" in entry:
        more["certainty"] = float(entry["score"])
    return annotate(
        image,
        category,
        [(x, y) if flag > 0 else (math.nan, math.nan) for x, y, flag in triples],
        box=_box(entry.get("bbox")),
        hidden=[k for k, flag in enumerate(flags) if flag == 1 and scores is not flags],
        scores=scores,
        radii=entry.get("keypoint_radii") if is_ours else None,
        mirrored=is_ours and entry.get("mirrored") is True,
        shapes=tuple((category, shape) for shape in _shapes(entry.get("segmentation"))),
        curves={str(name): as_curve(curve) for name, curve in (entry.get("curves") or {}).items()},
        individual=str(entry.get("individual") or ""),
        **more,
    )


def _joined(one: Annotation, part: Annotation) -> Annotation:
    """With a further mask. A box that was only the first mask's grows to hold the others."""
    is_a_masks_box = (
        bool(one.shapes) and (one.shapes[0][1].corners.flatten() - torch.tensor(one.box)).abs().max() < 0.02
    )
    return one.changed(
        shapes=one.shapes + part.shapes,
        has_box=one.has_box and (bool(one.labelled.any()) or not is_a_masks_box),
    )


def _triples(values: list[Any], count: int) -> list[tuple[float, float, float]]:
    """x, y and a flag for each point. The flag is 0 for no label, 1 for hidden and 2 for visible."""
    if not isinstance(values, list) or len(values) % 3 or (count and values and len(values) != 3 * count):
        raise ValueError(f"keypoints must be x, y and a flag for each of {count or 'its'} points")
    numbers = [float("nan" if value is None else value) for value in values]
    return list(zip(numbers[::3], numbers[1::3], numbers[2::3], strict=True))


def _box(bbox: list[Any] | None) -> Box | None:
    """From COCO's x, y, width and height."""
    x, y, width, height = map(float, bbox or (0, 0, 0, 0))
    if not all(abs(value) < MAX_COORDINATE for value in (x, y, width, height)):
        raise ValueError(f"bbox must be four finite numbers, got {bbox}")
    return (x, y, x + width, y + height) if max(width, height) > 0 else None


def _shapes(segmentation: Any) -> list[Shape]:
    if isinstance(segmentation, dict) and segmentation:
        runs = Runs.of(segmentation)
        return [runs] if runs.area else []
    is_flat = segmentation and isinstance(segmentation[0], int | float)
    rings = [ring for ring in ([segmentation] if is_flat else segmentation or ()) if len(ring) >= 6]
    return [Polygons.of(rings)] if rings else []


FORMAT = Format(
    name="coco", title="COCO", recognises=recognises, read=read, write=write, refers_to=is_any_file
)
