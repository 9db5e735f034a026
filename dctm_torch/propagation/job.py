"""Labelling many photos into a folder, from which a stopped run goes on."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ..io.atomic import is_file, refuse_to_replace, write_bytes
from ..io.tables import write_table
from ..io.text import parse_json, read_text
from ..jobs.resumable import Work, content_digest, result_name
from ..jobs.streaming import encode_each
from . import exports, review
from .labeller import Labeller
from .references import References
from .results import Finding, LabelledPhoto

RECORDS = "records/*.json"
SUMMARIES = ("annotations.json", "keypoints.csv", "photos.csv", "mask-labels.csv", "review.html")


@dataclass
class Job(Work[Path, Finding]):
    labeller: Labeller
    references: References
    output: Path | None  # None keeps everything in memory
    workers: int
    unit = "photo"

    def __post_init__(self) -> None:
        # A photo that is a reference, of one object, keeps the labels that it was given.
        digests = [content_digest(one.image) for one in self.references.objects]
        self.given = {
            d: one for d, one in zip(digests, self.references.objects, strict=True) if digests.count(d) == 1
        }
        self.digests: dict[Path, str] = {}

    def name(self, task: Path) -> str:
        self.digests[task] = content_digest(task)
        return result_name([task], [self.digests[task]])

    def recall(self, name: str) -> Finding | None:
        if self.output is not None and is_file(self.output / review.PICTURES / f"{name}.jpg"):
            with suppress(OSError, ValueError, KeyError, TypeError, RuntimeError):
                path = self.output / RECORDS.replace("*", name)
                return Finding.of_record(parse_json(path, read_text(path)))
        return None

    def perform(self, tasks: dict[str, Path], wanted: set[str]) -> Iterator[Finding | Exception]:
        encoded = encode_each(self.labeller.model, list(tasks.values()), workers=self.workers)
        labels = self.references.mask_labels
        for (name, path), photo in zip(tasks.items(), encoded, strict=True):
            if isinstance(photo, Exception):
                yield photo
                continue
            finding = self.labeller.label(photo, self.given.get(self.digests[path]))
            if self.output is not None:
                one = finding.annotation
                tint = exports.label_image(one, labels, finding.size) if one and one.runs else None
                review.write_picture(self.output / review.PICTURES / f"{name}.jpg", photo, tint, len(labels))
                write_bytes(self.output / RECORDS.replace("*", name), json.dumps(finding.record()).encode())
            yield finding


def check_outputs(output: Path, inputs: Sequence[Path], photos: Path) -> None:
    if photos.resolve() in (
        output.resolve(),
        *(output.resolve() / name for name in ("masks", review.PICTURES)),
    ):
        raise ValueError(
            f"{photos} holds the photos, and would get pictures of ours too: choose another folder to "
            "write in"
        )
    refuse_to_replace(inputs, [output / name for name in (*SUMMARIES, "settings.json")])
    if taken := [
        name for name in SUMMARIES if is_file(output / name) and not is_file(output / "settings.json")
    ]:
        raise ValueError(
            f"{output / taken[0]} is not from `dctm propagate`, and would be replaced: choose another folder"
        )


def write_outputs(
    output: Path, keyed: list[tuple[str, LabelledPhoto]], references: References, labelme: bool, run: str
) -> None:
    """`keyed` has each photo with the name of its record."""
    photos, categories, labels = [photo for _, photo in keyed], references.categories, references.mask_labels
    exports.write_coco(output / "annotations.json", photos, categories)
    exports.write_keypoints(output / "keypoints.csv", photos)
    exports.write_index(output / "photos.csv", photos)
    review.write_page(output / "review.html", keyed, categories, run)
    if labels:
        write_table(
            output / "mask-labels.csv", [("value", "label"), *enumerate((label.name for label in labels), 1)]
        )
    for photo, stem in zip(photos, _stems(photos), strict=True):
        if labels and photo.annotation is not None and photo.size is not None:
            values = exports.label_image(photo.annotation, labels, photo.size)
            exports.write_label_image(output / "masks" / f"{stem}.png", values, len(labels))
        elif labels:
            (output / "masks" / f"{stem}.png").unlink(missing_ok=True)
        # A LabelMe file that is there may hold someone's corrections.
        if labelme and photo.size is not None and not is_file(path := output / "labelme" / f"{stem}.json"):
            exports.write_labelme(path, photo)


def _stems(photos: Sequence[LabelledPhoto]) -> list[str]:
    """Names without their suffix, unless two photos would then share one."""
    stems = [str(PurePosixPath(photo.name).with_suffix("")) for photo in photos]
    counts = Counter(stem.casefold() for stem in stems)
    return [
        stem if counts[stem.casefold()] == 1 else photo.name
        for stem, photo in zip(stems, photos, strict=True)
    ]
