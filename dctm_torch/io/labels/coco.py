"""COCO's JSON: keypoints, boxes, and masks as polygons or run lengths."""

from pathlib import Path
from typing import Any

from ..atomic import PathLike
from ..regions import Box
from .objects import MAX_COORDINATE, Category, LabelledObject, as_points
from .shapes import Polygons, Runs, Shape

_MALFORMED = (KeyError, TypeError, AttributeError, ValueError, OverflowError, IndexError)


def parse_coco(path: PathLike, data: Any) -> list[LabelledObject]:
    """An object for each annotation that has keypoints or a mask. Crowds are left out."""
    try:
        images = {str(entry["id"]): entry for entry in data["images"] if entry["file_name"]}
        categories = {str(entry["id"]): _category(entry) for entry in data["categories"]}
        entries = [
            e
            for e in data["annotations"]
            if (e.get("keypoints") or e.get("segmentation")) and not e.get("iscrowd")
        ]
    except _MALFORMED as error:
        raise ValueError(
            f"{path} is not a COCO keypoints file, which lists images (id, file_name), categories "
            f"(id, name) and annotations ({error!r:.200})"
        ) from error

    objects, counts = [], {category: len(category.point_names) for category in categories.values()}
    for number, entry in enumerate(entries, 1):
        name = f"{entry.get('id', number)!s:.100}"
        try:
            category = _referred(entry, "category_id", categories)
            image = _referred(entry, "image_id", images)
            triples = _triples(entry.get("keypoints") or [], counts[category])
            counts[category] = counts[category] or len(triples)
            points = as_points([(x, y) if flag > 0 else (float("nan"),) * 2 for x, y, flag in triples])
            hidden = frozenset(k for k, (_, _, flag) in enumerate(triples) if flag == 1)
            masks = tuple((category, shape) for shape in _shapes(entry.get("segmentation")))
            size = (
                (int(image["height"]), int(image["width"]))
                if image.get("width") and image.get("height")
                else None
            )
            file = Path(str(image["file_name"]))
            objects.append(
                LabelledObject(name, file, category, points, _box(entry.get("bbox")), hidden, masks, size)
            )
        except _MALFORMED as error:
            raise ValueError(f"{path}, annotation {name}: {error}") from error
    return objects


def _category(entry: dict[str, Any]) -> Category:
    names = tuple(map(str, entry.get("keypoints") or ()))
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
