"""Labelling many photos into a folder, from which a stopped run resumes."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..io.atomic import is_file, write_bytes
from ..io.text import parse_json, read_text
from ..jobs.resumable import Work, content_digest, result_name
from ..jobs.streaming import encode_each
from ..labels.annotation import Annotation
from . import review
from .labeller import Labeller
from .palette import label_image
from .references import References
from .results import Record

RECORDS = "records/*.json"


@dataclass
class Job(Work[Path, Record]):
    labeller: Labeller
    references: References
    output: Path | None  # None keeps everything in memory
    workers: int
    unit = "photo"

    def __post_init__(self) -> None:
        annotations = self.references.annotations
        digests = [one.image.digest() for one in annotations]
        counts = Counter(digests)
        self._given = {
            digest: one for digest, one in zip(digests, annotations, strict=True) if counts[digest] == 1
        }
        self._digests: dict[Path, str] = {}

    def given(self, photo: Path) -> Annotation | None:
        """A photo that is a reference, of one object, keeps the labels that it was given."""
        if photo not in self._digests:
            self._digests[photo] = content_digest(photo)
        return self._given.get(self._digests[photo])

    def name(self, task: Path) -> str:
        self._digests[task] = content_digest(task)
        return result_name([task], [self._digests[task]])

    def recall(self, name: str) -> Record | None:
        if self.output is not None and is_file(self.output / review.PICTURES / f"{name}.jpg"):
            with suppress(OSError, ValueError, KeyError, TypeError, RuntimeError):
                path = self.output / RECORDS.replace("*", name)
                return Record.from_json(parse_json(path, read_text(path)))
        return None

    def perform(self, tasks: dict[str, Path], wanted: set[str]) -> Iterator[Record | Exception]:
        encoded = encode_each(self.labeller.model, list(tasks.values()), workers=self.workers)
        labels = [label.name for label in self.references.mask_labels]
        for (name, path), photo in zip(tasks.items(), encoded, strict=True):
            if isinstance(photo, Exception):
                yield photo
                continue
            record = self.labeller.label(photo, self.given(path))
            if self.output is not None:
                one = record.annotation
                tint = label_image(one, labels, record.size) if one and one.runs else None
                review.write_picture(self.output / review.PICTURES / f"{name}.jpg", photo, tint, len(labels))
                write_bytes(self.output / RECORDS.replace("*", name), json.dumps(record.to_json()).encode())
            yield record
