"""What `propagate` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..geometry import Size
from ..io.labels.shapes import Runs
from ..io.regions import Box

RECORD_VERSION = 1


@dataclass(frozen=True, eq=False)
class Annotation:
    """One object's labels, made by the model, in its photo's pixels."""

    category: str
    point_names: tuple[str, ...]
    points: Tensor  # (K, 2), NaN where no reference has the point
    confidence: Tensor  # (K,)
    visible: Tensor  # (K,) bool. A point that is not visible still has a best guess at its place
    box: Box
    certainty: float  # in [0, 1], of the whole
    runs: dict[str, Runs] = field(default_factory=dict, repr=False)  # `masks`, compressed

    @property
    def masks(self) -> dict[str, Tensor]:
        """(H, W) bool for each label that was found. They are unpacked anew each time."""
        return {name: runs.mask(runs.size) for name, runs in self.runs.items()}


@dataclass(frozen=True, eq=False)
class Finding:
    """What a photo's content decides, and a folder keeps to go on from."""

    size: Size
    score: float
    annotation: Annotation | None
    look: Tensor  # a short vector that is alike for photos that are

    def record(self) -> dict[str, Any]:
        """For JSON."""
        record: dict[str, Any] = {
            "version": RECORD_VERSION,
            "size": self.size,
            "score": self.score,
            "look": self.look.tolist(),
        }
        if (one := self.annotation) is not None:
            record["annotation"] = {
                name: value.tolist() if isinstance(value, Tensor) else value
                for name, value in vars(one).items()
            }
            record["annotation"]["runs"] = {name: runs.entry for name, runs in one.runs.items()}
        return record

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Finding":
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
