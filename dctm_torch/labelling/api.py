"""The function behind `dctm propagate`."""

import copy
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tqdm import tqdm

from ..config import MIN_SCORE
from ..io.atomic import PathLike
from ..io.folders import absolute, find_photos, warn_of_skipped
from ..jobs import distributed, folder
from ..jobs.resumable import fingerprint
from ..labels.annotation import OUR_MODEL
from ..labels.collection import Labels
from ..labels.formats import writer_named
from ..labels.image import ImageRef
from ..model import DCTM
from ..runtime.extras import require
from ..runtime.quiet import without_warnings
from .advice import leave_one_out, worth_labelling
from .encoded import encode_reference
from .job import RECORDS, Job
from .labeller import Labeller
from .outputs import check_outputs, write_outputs
from .photos import describe_photos
from .references import References, read_references
from .results import LabelledPhoto, Propagation, Record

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
        references: files or folders of labels, in any format that `Labels.load` reads.
        photos: folders, which are searched at any depth; image files; or text files that list them.
        output: the folder to write the labels and the review page in. A stopped run resumes from it.
        model: None builds the default.
        images: where the references' images are, if not near their files.
        format: any that `Labels.save` writes. COCO and a table are always written, and another format goes
            into a folder of its name.
        tune: first train a copy of the model on the references.
        min_score: a photo whose matches score lower gets no annotation.
        workers: processes that decode photos.
    """
    require(*writer_named(format).modules)
    if not 0 <= min_score <= 1:
        raise ValueError(f"min_score must be from 0 to 1, got {min_score!r}")
    output, files = None if output is None else Path(output), _paths(references)
    found = find_photos(_paths(photos), skipped=output)
    read = partial(read_references, files, None if images is None else Path(images), found.root)
    labelled = read()
    label_files = set(map(absolute, labelled.sources))
    warn_of_skipped([path for path in found.others if path not in label_files], found.root)
    if any(one.curves for one in labelled.annotations):
        logging.getLogger(__name__).warning("the references' curves are not carried to other photos")
    described, key = describe_photos(found), _key(labelled)
    if output is not None:
        check_outputs(output, [*labelled.sources, *_paths(photos), *found.paths.values()], found.root, format)
        key = _key_to_resume(output, key, read)
    model = model or DCTM()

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
        annotations = tqdm(labelled.annotations, "references", unit="object", disable=quiet)
        encoded = [encode_reference(model, one, labelled.mask_labels) for one in annotations]
        labeller = Labeller(model, encoded, labelled.mask_labels, min_score)
        job = Job(labeller, labelled, output, workers)
        with job.run(list(found.paths.values()), "labelling", progress) as results:
            keyed = [
                (name, _photo(image, result, job))
                for image, (name, result) in zip(described, results, strict=True)
            ]
            if output is not None and distributed.rank() == 0:
                labels = _as_labels(described, [photo for _, photo in keyed], labelled)
                write_outputs(output, keyed, labels, labelled, format, key)

    records = [
        (name, result)
        for name, (_, result) in zip(found.paths, results, strict=True)
        if isinstance(result, Record)
    ]
    accuracy = leave_one_out(labeller) if distributed.rank() == 0 else {}
    return Propagation([photo for _, photo in keyed], accuracy, worth_labelling(records))


def _paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]


def _key(references: References) -> str:
    """Names all that the results take from the references."""
    return fingerprint(
        [
            (
                one.image.digest(),
                (
                    one.category,
                    one.point_names,
                    one.points.tolist(),
                    one.box,
                    one.hidden.nonzero()[:, 0].tolist(),
                ),
                [(label.name, shape.key) for label, shape in one.mask_parts],
            )
            for one in references.annotations
        ]
    )


def _key_to_resume(output: Path, key: str, read: Callable[..., References]) -> str:
    """A folder of release 0.1 knows the same LabelMe files by their points half a pixel away."""
    recorded = folder.recorded(output, "references")
    if recorded in (None, key):
        return key
    with without_warnings():
        return recorded if _key(read(as_released=True)) == recorded else key


def _tune(model: DCTM, references: References, folder: Path) -> None:
    # Only tuning needs the trainers.
    from ..training.keypoint_trainer import train_on_keypoints
    from ..training.trainer import Recipe

    if not (annotations := [one for one in references.annotations if one.labelled.any()]):
        raise ValueError("tuning learns from keypoints, and the references have only masks")
    groups = 4 if 4 % distributed.world_size() == 0 else distributed.world_size()
    train_on_keypoints(model, annotations, None, folder, Recipe(pairs_per_step=groups))


def _photo(image: ImageRef, result: Record | str, job: Job) -> LabelledPhoto:
    assert image.path is not None
    if isinstance(result, str):
        return LabelledPhoto(image.path, image.name, None, 0.0, None, result)
    if (one := result.annotation) is not None:
        given = job.given(image.path)
        kind = next(other.kind for other in job.references.annotations if other.category == one.category)
        scale = image.mm_per_pixel or (given.image.mm_per_pixel if given else None)
        one = replace(
            one,
            image=replace(image, size=result.size, mm_per_pixel=scale),
            curves=given.curves if given else {},
            skeleton=kind.skeleton,
            category_id=kind.id,
            labelled_by=OUR_MODEL,
        )
    return LabelledPhoto(image.path, image.name, result.size, result.score, one)


def _as_labels(images: list[ImageRef], photos: list[LabelledPhoto], references: References) -> Labels:
    """Of the photos that could be read."""
    readable = [
        photo.annotation.image if photo.annotation else replace(image, size=photo.size)
        for image, photo in zip(images, photos, strict=True)
        if photo.size is not None
    ]
    annotations = [photo.annotation for photo in photos if photo.annotation]
    return Labels(annotations, readable, declared=references.categories, scorer=references.scorer)
