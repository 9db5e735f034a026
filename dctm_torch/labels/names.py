"""One spelling for each name, and one list of points for each category."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from ..io.wording import listed
from .annotation import (
    SCENE,
    UNNAMED,
    Annotation,
    Category,
    by_image,
    links_by_name,
    named_links,
    numbered,
)

_OPPOSITE = {"left": "right", "right": "left", "l": "r", "r": "l"}

_logger = logging.getLogger(__name__)


def respelt(
    annotations: list[Annotation], declared: list[Category]
) -> tuple[list[Annotation], list[Category]]:
    """Names that differ only in case, spacing, a last full stop or their Unicode form become one."""
    points = _spellings("points", [one.point_names for one in annotations])
    curves = _spellings("curves", [tuple(one.curves) for one in annotations])
    labels = [(label.name,) for one in annotations for label, _ in one.shapes]
    kinds = _spellings("categories", [(one.category,) for one in annotations] + labels)
    if not (points or curves or kinds):
        return annotations, declared

    def kind(category: Category) -> Category:
        names = tuple(points.get(name, name) for name in category.point_names)
        return replace(category, name=kinds.get(category.name, category.name), point_names=names)

    annotations = [
        replace(
            one,
            category=kind(one.kind).name,
            point_names=kind(one.kind).point_names,
            curves={curves.get(name, name): curve for name, curve in one.curves.items()},
            shapes=tuple((kind(label), shape) for label, shape in one.shapes),
        )
        for one in annotations
    ]
    return annotations, list(map(kind, declared))


def unified(annotations: Sequence[Annotation]) -> list[Annotation]:
    """Those of one category get all its points, in one order, and its whole skeleton."""
    _check_counts(annotations)
    annotations = [_with_names(one) for one in annotations]
    annotations = _unnamed_joined(_scene_set_apart(annotations))
    kinds: dict[str, dict[object, Category]] = defaultdict(dict)
    for one in annotations:
        if len(one.points):
            kinds[one.category][one.point_names, one.skeleton, one.category_id] = one.kind
    merged = {name: _merged(list(variants.values())) for name, variants in kinds.items()}

    def as_its_kind(one: Annotation) -> Annotation:
        kind = merged[one.category]
        return replace(one.with_points(kind.point_names), skeleton=kind.skeleton, category_id=kind.id)

    return [as_its_kind(one) if len(one.points) else one for one in annotations]


def check_distinct(one: Annotation) -> None:
    for name, count in Counter(one.point_names).items():
        if count > 1:
            raise ValueError(
                f"{one.image} has {count} points named {name!r}. Give each a name of its own, or each "
                "object a group of its own"
            )


def mirrored_order(names: Sequence[str]) -> list[int] | None:
    """For each point, the one that it becomes in a mirror; None if the names do not say.

    It knows `left_eye`, `LeftEye`, `l_eye`, `eyeL`, `leftear` and their like.
    """
    order = _mirrored_order(tuple(names))
    return None if order is None else list(order)


@lru_cache  # training asks for every view
def _mirrored_order(names: tuple[str, ...]) -> tuple[int, ...] | None:
    def words(name: str) -> tuple[str, ...]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).casefold()
        return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"left|right", r" \g<0> ", spaced)))

    spelt = [words(name) for name in names]
    mirrored = [tuple(_OPPOSITE.get(word, word) for word in name) for name in spelt]
    if mirrored == spelt or len(set(spelt)) < len(spelt) or set(mirrored) != set(spelt):
        return None
    return tuple(map(spelt.index, mirrored))


def essence(name: str) -> str:
    """What is left of a name without its spelling. A prime stays: in anatomy, N and N' are two landmarks."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    visible = "".join(character for character in plain if unicodedata.category(character) != "Cf")
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", " ", visible).strip().rstrip(" .,;:。")


def _spellings(what: str, lists: Iterable[tuple[str, ...]]) -> dict[str, str]:
    """For each rare spelling, the usual one. Two that one object has side by side are two names."""
    repeats = Counter(lists)
    uses: dict[str, Counter[str]] = defaultdict(Counter)
    side_by_side = set()
    for names, count in repeats.items():
        keys = Counter(map(essence, set(names)))
        side_by_side |= {key for key, times in keys.items() if times > 1}
        for name in names:
            uses[essence(name)][name] += count
    alike = {key: spellings for key, spellings in uses.items() if len(spellings) > 1}
    joined = {
        name: spellings.most_common(1)[0][0]
        for key, spellings in alike.items()
        for name in spellings
        if key not in side_by_side
    }
    if changes := [f"{name!r} as {usual!r}" for name, usual in joined.items() if name != usual]:
        _logger.warning(
            "names of %s differ only in their spelling, and are joined: %s", what, listed(changes)
        )
    if apart := [" and ".join(map(repr, alike[key])) for key in sorted(side_by_side)]:
        _logger.warning(
            "names of %s look alike, and are kept apart as one object has both: %s", what, listed(apart)
        )
    return joined


def _check_counts(annotations: Sequence[Annotation]) -> None:
    first: dict[str, Annotation] = {}
    for one in annotations:
        if len(one.points) and not one.point_names:
            other = first.setdefault(one.category, one)
            if len(one.points) != len(other.points):
                raise ValueError(
                    f"the objects have different numbers of points, and no names to pair them by: "
                    f"{len(other.points)} on {other.image}, and {len(one.points)} on {one.image}"
                )


def _with_names(one: Annotation) -> Annotation:
    if one.point_names and len(one.point_names) != len(one.points):
        raise ValueError(
            f"{one.image} has {len(one.points)} points, and {len(one.point_names)} names for them"
        )
    check_distinct(one)
    return one if one.point_names else replace(one, point_names=numbered(len(one.points)))


def _scene_set_apart(annotations: list[Annotation]) -> list[Annotation]:
    """Where an image has several animals, points that none of them has are the scene's, in every image."""
    of_animals: set[str] = set()
    beside_animals = []
    for members in by_image(annotations).values():
        uses = Counter(name for one in members for name in one.point_names)
        animals = [one for one in members if any(uses[name] > 1 for name in one.point_names)]
        of_animals.update(name for one in animals for name in one.point_names)
        beside_animals += [one for one in members if animals and one.category == UNNAMED]
    of_scene = {
        name for one in beside_animals if of_animals.isdisjoint(one.point_names) for name in one.point_names
    }

    parted = []
    for one in annotations:
        scenes = [name for name in one.point_names if name in of_scene]
        own = [name for name in one.point_names if name not in of_scene]
        if scenes and own:
            bare = replace(one, shapes=(), runs={}, curves={}, has_box=False, individual="", category_id=None)
            parted += [one.with_points(own), replace(bare.with_points(scenes), category=SCENE)]
        else:
            parted.append(replace(one, category=SCENE) if scenes else one)
    return parted


def _unnamed_joined(annotations: list[Annotation]) -> list[Annotation]:
    """An object without a category joins the one category that has its points."""
    owners = defaultdict(set)
    for category, names in {
        (one.category, one.point_names) for one in annotations if one.category != UNNAMED
    }:
        for name in names:
            owners[name].add(category)

    def joined(one: Annotation) -> Annotation:
        fitting = set().union(*(owners[name] for name in one.point_names))
        return replace(one, category=fitting.pop()) if len(fitting) == 1 else one

    return [joined(one) if one.category == UNNAMED else one for one in annotations]


def _merged(variants: list[Category]) -> Category:
    names = tuple(dict.fromkeys(name for kind in variants for name in kind.point_names))
    skeleton = links_by_name((link for kind in variants for link in named_links(kind)), names)
    return Category(
        variants[0].name, names, skeleton, next((k.id for k in variants if k.id is not None), None)
    )
