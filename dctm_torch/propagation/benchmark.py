"""`dctm evaluate propagation`: objects whose labels are known, labelled from others of their category."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..config import MIN_SCORE
from ..evaluation.caltech import outline_polygon, outlined_images, pulled_mask
from ..evaluation.methods import prediction_of
from ..evaluation.nearest import nearest
from ..evaluation.proposal_flow import willow_pairs
from ..features import Features
from ..io.labels.objects import Category, LabelledObject, as_points, by_category
from ..io.labels.reading import read_objects
from ..io.labels.shapes import Polygons, Runs
from ..model import DCTM
from .advice import agreement, means
from .examples import encode_example
from .labeller import Labeller
from .references import references_of
from .results import Annotation, Finding

PHOTOS_PER_CATEGORY = 30
_DOUBTFUL_SHARE = 0.2


def read_truth(root: Path, images: Path | None = None) -> list[LabelledObject]:
    """From a COCO keypoints file, from Caltech-101's outlines, or from a folder in PF-WILLOW's layout."""
    if not root.is_dir():
        return read_objects(root, images)
    if (root / "Annotations").is_dir():
        return [
            LabelledObject(
                image.name,
                image,
                Category(group),
                as_points([]),
                masks=((Category(group), Polygons.of([outline_polygon(path) + 0.5])),),
            )
            for group, outlines in outlined_images(root).items()
            for image, path in outlines.items()
        ]
    points = {
        path: xy
        for one, other, *both in willow_pairs(root)
        for path, xy in zip((one, other), both, strict=True)
    }
    return [
        LabelledObject(path.name, path, Category(path.parent.name), xy - 1)
        for path, xy in sorted(points.items())
    ]


def evaluate_propagation(
    model: DCTM, objects: list[LabelledObject], counts: Sequence[int], limit: int | None, seed: int
) -> dict[str, Any]:
    """Up to `limit` photos of each category, each labelled from its own random draw of the other photos.

    Beside them stand the first reference's plain match, and its `nearest`, both without regions. Every
    second photo's references also label a photo of another category, which should get no annotation.
    """
    groups = {
        kind: members
        for kind, members in by_category(objects).items()
        if len({one.image for one in members}) > max(counts)
    }
    if not groups:
        raise ValueError(f"no category has more than {max(counts)} labelled images")
    rows: dict[str, dict[str, list[dict[str, float]]]] = defaultdict(lambda: defaultdict(list))
    judged: dict[str, list[tuple[float, bool]]] = defaultdict(list)
    for kind, members in tqdm(groups.items(), "propagation", unit="category"):
        strangers = [one for one in objects if one.category != kind]
        for method, finding, truth in _trials(
            model, members[: limit or PHOTOS_PER_CATEGORY], members, strangers, counts, seed
        ):
            figures = (
                {"others refused": float(finding.score < MIN_SCORE)}
                if truth is None
                else agreement(finding, truth)
            )
            if truth is not None and method.endswith(("reference", "references")):
                figures["found"] = float(finding.score >= MIN_SCORE)
                if finding.annotation is not None:
                    errors = (finding.annotation.points - truth.points).norm(dim=1) / truth.side
                    judged[method] += zip(
                        finding.annotation.confidence[errors.isfinite()].tolist(),
                        (errors[errors.isfinite()] > 0.1).tolist(),
                        strict=True,
                    )
            rows[method][kind.name].append(figures)
    results = {}
    for method, by_kind in rows.items():
        table = {name: means(figures) for name, figures in by_kind.items()}
        results[method] = table | {
            "mean of categories": means(table.values()) | _errors_in_doubt(judged[method])
        }
    return results


def _trials(
    model: DCTM,
    truths: list[LabelledObject],
    members: list[LabelledObject],
    strangers: list[LabelledObject],
    counts: Sequence[int],
    seed: int,
) -> Iterator[tuple[str, Finding, LabelledObject | None]]:
    draw, labels = random.Random(seed), references_of(members[:1]).mask_labels
    pool = members[: max(len(truths), max(counts) + 3)]
    named = {one: references_of([one]).objects[0] for one in pool}
    examples = {one: encode_example(model, named[one], labels) for one in pool}
    photos = {one: model.encode(one.image) for one in pool}
    for number, truth in enumerate(truths):
        others = [one for one in pool if one.image != truth.image]
        drawn = draw.sample(others, min(max(counts), len(others)))
        for count in counts:
            labeller = Labeller(model, [examples[one] for one in drawn[:count]], labels, min_score=0)
            yield (method := f"{count} reference{'s' * (count > 1)}"), labeller.label(photos[truth]), truth
            if strangers and count == max(counts) and number % 2 == 0:
                yield method, labeller.label(model.encode(draw.choice(strangers).image)), None
        yield from (
            (method, finding, truth)
            for method, finding in _pairwise(model, drawn[0], photos[drawn[0]], photos[truth])
        )


def _pairwise(
    model: DCTM, one: LabelledObject, ours: Features, theirs: Features
) -> Iterator[tuple[str, Finding]]:
    [size] = theirs.sizes
    if one.masks:
        predictions = prediction_of(model.match(theirs, ours)), nearest(theirs, ours)
    else:
        predictions = prediction_of(model.match(ours, theirs)), nearest(ours, theirs)
    for method, prediction in zip(("pairwise", "nearest"), predictions, strict=True):
        points, runs = one.points.clone(), {}
        if one.masks:
            runs = {
                label.name: Runs.of_mask(pulled_mask(shape.mask(ours.sizes[0]), prediction))
                for label, shape in one.masks
            }
        else:
            points[one.labelled] = prediction.transfer(one.points[one.labelled])
        annotation = Annotation("", (), points, one.labelled.float(), one.labelled, one.box, 1.0, runs)
        yield method, Finding(size, 1.0, annotation, torch.zeros(0))


def _errors_in_doubt(judged: list[tuple[float, bool]]) -> dict[str, float]:
    wrong = [is_wrong for _, is_wrong in sorted(judged, key=lambda point: point[0])]
    if not any(wrong):
        return {}
    return {
        "errors in the least certain fifth": sum(wrong[: round(_DOUBTFUL_SHARE * len(wrong))]) / sum(wrong)
    }
