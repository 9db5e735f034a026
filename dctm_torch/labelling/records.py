"""What a photo's content decides, and how a folder keeps that to resume from."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Size
from ..labels.annotation import Annotation
from ..labels.shapes import Runs

RECORD_VERSION = 2  # 1 has at most one annotation, without radii


@dataclass(frozen=True, eq=False)
class Record:
    size: Size
    score: float
    annotations: list[Annotation]  # the likeliest first. They do not know their image yet
    embedding: Tensor  # a short vector that is alike for photos that are

    def to_json(self) -> dict[str, Any]:
        return {
            "version": RECORD_VERSION,
            "size": self.size,
            "score": self.score,
            "look": self.embedding.tolist(),
            "annotations": list(map(annotation_to_json, self.annotations)),
        }

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Record":
        if record["version"] not in (1, RECORD_VERSION):
            raise ValueError("the record is of another version")
        entries = record["annotations"] if record["version"] > 1 else filter(None, [record.get("annotation")])
        height, width = record["size"]
        annotations = list(map(annotation_from_json, entries))
        return cls((height, width), record["score"], annotations, _floats(record["look"]))


def annotation_to_json(one: Annotation) -> dict[str, Any]:
    """Without its image and its skeleton. Its masks must be in `runs`."""
    return {
        "category": one.category,
        "point_names": one.point_names,
        "points": one.points.tolist(),
        "confidence": one.confidence.tolist(),
        "visible": one.visible.tolist(),
        "box": one.box,
        "certainty": one.certainty,
        "runs": {name: runs.entry for name, runs in one.runs.items()},
        "radii": None if one.stated_radii is None else one.stated_radii.tolist(),
        "mirrored": one.mirrored,
        "curves": {name: curve.tolist() for name, curve in one.curves.items()},
        "individual": one.individual,
    }


def annotation_from_json(entry: dict[str, Any]) -> Annotation:
    x0, y0, x1, y1 = map(float, entry["box"])
    one = Annotation(
        str(entry["category"]),
        tuple(map(str, entry["point_names"])),
        _floats(entry["points"]).view(-1, 2),
        _floats(entry["confidence"]),
        torch.tensor(entry["visible"], dtype=torch.bool),
        (x0, y0, x1, y1),
        float(entry["certainty"]),
        {name: Runs.of(runs) for name, runs in entry["runs"].items()},
        stated_radii=None if entry.get("radii") is None else _floats(entry["radii"]),
        mirrored=bool(entry.get("mirrored")),
        curves={name: _floats(curve).view(-1, 2) for name, curve in entry.get("curves", {}).items()},
        individual=str(entry.get("individual", "")),
    )
    if not len(one.point_names) == len(one.points) == len(one.confidence) == len(one.visible):
        raise ValueError("an annotation's lists differ in length")
    return one


def _floats(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
