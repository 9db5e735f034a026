"""What `propagate` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..geometry import Size
from ..labels.annotation import Annotation
from ..labels.shapes import Runs

RECORD_VERSION = 1


@dataclass(frozen=True, eq=False)
class Record:
    """What a photo's content decides, and a folder keeps to resume from."""

    size: Size
    score: float
    annotation: Annotation | None
    embedding: Tensor  # a short vector that is alike for photos that are

    def to_json(self) -> dict[str, Any]:
        data = {
            "version": RECORD_VERSION,
            "size": self.size,
            "score": self.score,
            "look": self.embedding.tolist(),
        }
        if (one := self.annotation) is not None:
            data["annotation"] = {
                "category": one.category,
                "point_names": one.point_names,
                "points": one.points.tolist(),
                "confidence": one.confidence.tolist(),
                "visible": one.visible.tolist(),
                "box": one.box,
                "certainty": one.certainty,
                "runs": {name: runs.entry for name, runs in one.runs.items()},
            }
        return data

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Record":
        if record["version"] != RECORD_VERSION:
            raise ValueError("the record is of another version")
        annotation, (height, width) = None, record["size"]
        if one := record.get("annotation"):
            annotation = Annotation(
                one["category"],
                tuple(one["point_names"]),
                torch.tensor(one["points"], dtype=torch.float32).view(-1, 2),
                torch.tensor(one["confidence"], dtype=torch.float32),
                torch.tensor(one["visible"], dtype=torch.bool),
                tuple(one["box"]),
                one["certainty"],
                {name: Runs.of(entry) for name, entry in one["runs"].items()},
            )
        return cls(
            (height, width), record["score"], annotation, torch.tensor(record["look"], dtype=torch.float32)
        )


@dataclass(frozen=True, eq=False)
class LabelledPhoto:
    path: Path
    name: str  # relative to the photos' folder, with forward slashes
    size: Size | None  # (height, width); None if it could not be read
    score: float  # in [0, 1]: whether it shows the references' kind of object
    annotation: Annotation | None  # None if it does not, or could not be read
    error: str = ""


@dataclass(frozen=True, eq=False)
class Propagation:
    photos: list[LabelledPhoto]
    accuracy: dict[str, float]  # of references that were labelled from the others; empty for fewer than three
    label_next: list[str]  # the names of the photos that would help most as references
