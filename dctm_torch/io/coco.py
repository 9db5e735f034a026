"""Labelled objects in a COCO keypoints file."""

import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .regions import Box
from .tables import locate, read_text


@dataclass(frozen=True)
class Category:
    name: str
    point_names: tuple[str, ...]  # empty if the file gives none


@dataclass(frozen=True, eq=False)
class LabelledObject:
    id: str
    image: Path
    category: Category
    points: Tensor  # (K, 2) in pixels, NaN where a point has no label
    box: Box

    @property
    def labelled(self) -> Tensor:
        """(K,) bool."""
        return self.points.isfinite().all(1)

    @property
    def region(self) -> Box:
        """The box, grown to hold every labelled point's pixel."""
        corners = torch.cat([torch.tensor(self.box).view(2, 2), self.points[self.labelled] - 1, self.points[self.labelled] + 1])
        (x0, y0), (x1, y1) = corners.amin(0).tolist(), corners.amax(0).tolist()
        return x0, y0, x1, y1

    @property
    def side(self) -> float:
        """The longer side of the box."""
        return max(self.box[2] - self.box[0], self.box[3] - self.box[1])


def read_objects(path: Path, images: Path | None = None) -> list[LabelledObject]:
    """The objects that have a labelled point. File names start at `images`, or else beside the file."""
    try:
        data = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON ({error})") from error
    try:
        files = {str(image["id"]): str(image["file_name"]) for image in data["images"]}
        categories = {
            str(entry["id"]): Category(str(entry["name"]), tuple(map(str, entry.get("keypoints") or ())))
            for entry in data["categories"]
        }
        entries = [e for e in data["annotations"] if e.get("keypoints") and not e.get("iscrowd")]
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a COCO keypoints file, which lists images (id, file_name), categories "
            f"(id, name) and annotations ({error!r})"
        ) from error

    objects, counts = [], {category: len(category.point_names) for category in categories.values()}
    for number, entry in enumerate(entries, 1):
        name = str(entry.get("id", number))
        try:
            category = _referred(entry, "category_id", categories)
            points = _points(entry["keypoints"], counts[category])
            counts[category] = len(points)
            if points.isfinite().any():
                image = locate(images or path.parent, _referred(entry, "image_id", files))
                objects.append(LabelledObject(name, image, category, points, _box(entry.get("bbox"), points)))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path}, annotation {name}: {error}") from error
    if not objects:
        raise ValueError(f"{path} has no labelled keypoints")
    if missing := next((one.image for one in objects if not one.image.is_file()), None):
        raise FileNotFoundError(
            f"{path} names the image {missing}, which is missing. If the images are elsewhere, give --images"
        )
    return objects


def by_category(objects: list[LabelledObject]) -> dict[Category, list[LabelledObject]]:
    groups = defaultdict(list)
    for one in objects:
        groups[one.category].append(one)
    return dict(groups)


def _referred(entry: dict[str, Any], key: str, table: dict[str, Any]) -> Any:
    if str(entry.get(key)) not in table:
        raise ValueError(f"its {key} is {entry.get(key)!r}, which the file does not list")
    return table[str(entry[key])]


def _points(values: list[Any], count: int) -> Tensor:
    """From x, y and a flag for each point. The flag is 0 for no label, 1 for hidden and 2 for visible."""
    if not isinstance(values, list) or len(values) % 3 or (count and len(values) != 3 * count):
        raise ValueError(f"keypoints must be x, y and a flag for each of {count or 'its'} points")
    triples = torch.tensor([torch.nan if v is None else float(v) for v in values], dtype=torch.float32)
    triples = triples.view(-1, 3)
    return triples[:, :2].where(((triples[:, 2] > 0) & triples.isfinite().all(1))[:, None], torch.nan)


def _box(bbox: list[Any] | None, points: Tensor) -> Box:
    """COCO's x, y, width and height; or where that is absent or empty, the box around the points."""
    x, y, width, height = map(float, bbox or (0, 0, 0, 0))
    if not all(abs(value) < 1e9 for value in (x, y, width, height)):
        raise ValueError(f"bbox must be four finite numbers, got {bbox}")
    if max(width, height) > 0:
        return x, y, x + width, y + height
    seen = points[points.isfinite().all(1)]
    (x0, y0), (x1, y1) = seen.amin(0).tolist(), seen.amax(0).tolist()
    return x0, y0, max(x1, x0 + 1), max(y1, y0 + 1)
