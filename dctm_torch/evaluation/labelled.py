"""Pairs of objects from a COCO keypoints file."""

import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..io.coco import LabelledObject, by_category, read_objects
from ..io.tables import read_table
from .case import ALPHAS, Case, Prediction, Score, keypoint_score

PAIRS_PER_CATEGORY = 100
_TRIES_PER_PAIR = 20  # bounds the search in a category whose objects rarely share a point

Pair = tuple[LabelledObject, LabelledObject]


def labelled_pairs(
    path: Path, pairs: Path | None = None, images: Path | None = None, seed: int = 0, count: int | None = None
) -> list[Case]:
    """The pairs that the list `pairs` names, or else up to `count` random ones of each category."""
    objects = read_objects(path, images)
    chosen = (
        list(_listed(pairs, objects)) if pairs else random_pairs(objects, count or PAIRS_PER_CATEGORY, seed)
    )
    cases = [case_of(source, target) for source, target in chosen if share_a_point(source, target)]
    if not cases:
        raise ValueError(f"{pairs or path}: no two objects of one category have a labelled point in common")
    return cases


def case_of(source: LabelledObject, target: LabelledObject) -> Case:
    group = source.category.name
    name = f"{group}/{source.id}__{target.id}"
    return Case(group, name, source.image, target.image, partial(_score, source, target))


def random_pairs(objects: list[LabelledObject], count: int, seed: int) -> list[Pair]:
    """Up to `count` distinct pairs of each category, from different images and with a point in common."""
    pairs = []
    for members in by_category(objects).values():
        every = range(len(members) ** 2)
        drawn = random.Random(seed).sample(every, min(len(every), _TRIES_PER_PAIR * count))
        both = ((members[k // len(members)], members[k % len(members)]) for k in drawn)
        pairs += [(a, b) for a, b in both if a.image != b.image and share_a_point(a, b)][:count]
    return pairs


def _listed(path: Path, objects: list[LabelledObject]) -> Iterator[Pair]:
    table, by_id = read_table(path), {one.id: one for one in objects}
    found = table.under_header(("source", "src"), ("target", "tgt", "trg"))
    if found is None and any(len(row.cells) != 2 for row in table.rows):
        raise ValueError(
            f"{path}: expected two columns of annotation ids, or a header with source and target"
        )
    columns, rows = found or ([0, 1], table.rows)
    for row in rows:
        names = [row.at(column) for column in columns]
        if unknown := [name for name in names if name not in by_id]:
            raise ValueError(
                f"{path}, line {row.line}: no annotation with keypoints has the id {unknown[0]!r}"
            )
        source, target = (by_id[name] for name in names)
        if source.category != target.category:
            raise ValueError(
                f"{path}, line {row.line}: {source.category.name} is paired with {target.category.name}"
            )
        yield source, target


def share_a_point(source: LabelledObject, target: LabelledObject) -> bool:
    return bool((source.labelled & target.labelled).any())


def _score(source: LabelledObject, target: LabelledObject, prediction: Prediction) -> Score:
    both = source.labelled & target.labelled
    return keypoint_score(prediction, source.points[both], target.points[both], target.side, ALPHAS)
