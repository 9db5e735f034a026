"""The function behind `dctm propagate`."""

import copy
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from tqdm import tqdm

from ..config import MIN_SCORE
from ..io.atomic import PathLike
from ..io.folders import find_photos
from ..jobs import distributed, folder
from ..jobs.resumable import content_digest
from ..model import DCTM
from ..training.keypoint_trainer import train_on_keypoints
from ..training.trainer import Recipe
from ..training.views import fingerprint
from .advice import leave_one_out, worth_labelling
from .examples import encode_example
from .job import RECORDS, Job, check_outputs, write_outputs
from .labeller import Labeller
from .references import References, read_references
from .results import Finding, LabelledPhoto, Propagation

FORMATS = ("coco", "labelme")

Paths = PathLike | Sequence[PathLike]


def propagate(
    references: Paths,
    photos: Paths,
    output: PathLike | None = None,
    *,
    model: DCTM | None = None,
    images: PathLike | None = None,
    format: str = "coco",
    tune: bool = False,
    min_score: float = MIN_SCORE,
    workers: int = 0,
    progress: bool = True,
) -> Propagation:
    """Carry the keypoints and masks of a few labelled photos to many others.

    Args:
        references: files of labels (COCO, DeepLabCut, or a table with image, name, x and y), or folders of
            LabelMe files.
        photos: folders, which are searched at any depth; image files; or text files that list them.
        output: the folder to write the labels and the review page in. A stopped run goes on from it.
        model: None builds the default.
        images: where the references' images are, if not near their files.
        format: "labelme" also writes a LabelMe file for each photo.
        tune: first train a copy of the model on the references.
        min_score: a photo whose matches score lower gets no annotation.
        workers: processes that decode photos.
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, got {format!r}")
    if not 0 <= min_score <= 1:
        raise ValueError(f"min_score must be from 0 to 1, got {min_score!r}")
    output, files = None if output is None else Path(output), _paths(references)
    root, found = find_photos(_paths(photos), skipped=output)
    labelled = read_references(files, None if images is None else Path(images), root)
    if output is not None:
        check_outputs(output, [*files, *_paths(photos), *found.values()], root)
    model, key = model or DCTM(), _key(labelled)

    with ExitStack() as stack:
        if output is not None:
            stack.enter_context(
                folder.claimed(output, model, RECORDS, references=key, tune=tune, min_score=min_score)
            )
        if tune:
            model = copy.deepcopy(model)
            _tune(
                model,
                labelled,
                output / "tuned" if output else Path(stack.enter_context(TemporaryDirectory())),
            )
        quiet = not progress or distributed.rank() > 0
        objects = tqdm(labelled.objects, "references", unit="object", disable=quiet)
        examples = [encode_example(model, one, labelled.mask_labels) for one in objects]
        labeller = Labeller(model, examples, labelled.mask_labels, min_score)
        with Job(labeller, labelled, output, workers).run(
            list(found.values()), "labelling", progress
        ) as outcomes:
            keyed = [
                (record, _photo(*photo, outcome))
                for photo, (record, outcome) in zip(found.items(), outcomes, strict=True)
            ]
            if output is not None and distributed.rank() == 0:
                write_outputs(output, keyed, labelled, format == "labelme", key)

    findings = [
        (name, outcome)
        for name, (_, outcome) in zip(found, outcomes, strict=True)
        if isinstance(outcome, Finding)
    ]
    accuracy = leave_one_out(labeller) if distributed.rank() == 0 else {}
    return Propagation([photo for _, photo in keyed], accuracy, worth_labelling(findings))


def _paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]


def _key(references: References) -> str:
    """Names all that the results take from the references."""
    return fingerprint(
        [
            (
                content_digest(one.image),
                (
                    one.category.name,
                    one.category.point_names,
                    one.points.tolist(),
                    one.box,
                    sorted(one.hidden),
                ),
                [(label.name, shape.key) for label, shape in one.masks],
            )
            for one in references.objects
        ]
    )


def _tune(model: DCTM, references: References, folder: Path) -> None:
    if not (objects := [one for one in references.objects if one.labelled.any()]):
        raise ValueError("tuning learns from keypoints, and the references have only masks")
    groups = 4 if 4 % distributed.world_size() == 0 else distributed.world_size()
    train_on_keypoints(model, objects, None, folder, Recipe(pairs_per_step=groups))


def _photo(name: str, path: Path, outcome: Finding | str) -> LabelledPhoto:
    if isinstance(outcome, str):
        return LabelledPhoto(path, name, None, 0.0, None, outcome)
    return LabelledPhoto(path, name, outcome.size, outcome.score, outcome.annotation)
