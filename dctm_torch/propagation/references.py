"""Files of labels -> the labelled objects that photos are matched with, grouped by kind."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ..io.keypoints import check_not_normalised
from ..io.labels.objects import UNNAMED, Category, LabelledObject, as_points, box_around, by_category
from ..io.labels.reading import read_labels, usual_folders, with_images

MAX_REFERENCES = 1000
MODEL_MARK = "dctm-torch"  # in every file that we write


@dataclass(frozen=True)
class References:
    objects: list[LabelledObject]  # all of one kind share one `category`, and have its points in its order
    mask_labels: tuple[Category, ...]  # label k of a label image is the one at k - 1

    @property
    def kinds(self) -> list[Category]:
        return list(by_category(self.objects))

    @property
    def categories(self) -> list[Category]:
        """The kinds that have points, and the masks' labels, each with an id: its own, if that is free."""
        named = {label.name: label for label in self.mask_labels} | {
            k.name: k for k in self.kinds if k.point_names
        }
        uses = Counter(category.id for category in named.values())
        free = (number for number in range(1, 2 * len(named) + 1) if number not in uses)
        return [
            c if c.id is not None and uses[c.id] == 1 else replace(c, id=next(free)) for c in named.values()
        ]


def read_references(
    paths: Sequence[Path], images: Path | None = None, photos: Path | None = None
) -> References:
    """From files and folders of them. `photos` is where the images of our own corrections are."""
    objects: dict[Path, list[LabelledObject]] = {}
    for path in paths:
        for file in _files_in(path):
            found = [one for one in read_labels(file) if one.labelled.any() or one.masks]
            folders = [*filter(None, [images]), *usual_folders(file), *filter(None, [photos])]
            if photos is not None and MODEL_MARK.encode() in _start_of(file) and file == path:
                folders.insert(0, photos)
            by_image = defaultdict(list)
            for one in with_images(found, file, folders):
                check_not_normalised(str(file), one.points)
                _check_names(file, one)
                by_image[one.image.resolve()].append(one)
            objects |= by_image  # a later file's labels of an image replace an earlier one's
    if not objects:
        raise ValueError(f"{', '.join(map(str, paths))}: there is no labelled keypoint or mask")
    return references_of([one for members in objects.values() for one in members])


def references_of(objects: list[LabelledObject]) -> References:
    by_image = defaultdict(list)
    for one in objects:
        by_image[one.image].append(one)
    joined = [one for members in by_image.values() for one in _with_their_masks(members)]
    if len(joined) > MAX_REFERENCES:
        raise ValueError(
            f"{len(joined):,} labelled objects are over the limit of {MAX_REFERENCES:,} references: keep some"
        )
    labels = {label.name: label for one in joined[::-1] for label, _ in one.masks}
    ordered = sorted(labels.values(), key=lambda label: (label.id is None, label.id or 0, label.name))
    return References(_unified(_mask_kinds_named(joined)), tuple(ordered))


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in sorted(path.rglob("*"))
        if file.suffix.lower() == ".json" and not file.name.startswith(".")
    ]
    if not (files := files or sorted(path.rglob("CollectedData_*.csv"))):
        raise ValueError(
            f"{path} holds no LabelMe files (*.json). The labels come first, and then the photos"
        )
    return files


def _start_of(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(300)


def _check_names(file: Path, one: LabelledObject) -> None:
    for name, count in Counter(one.category.point_names).items():
        if count > 1:
            raise ValueError(
                f"{file}: {one.image.name} has {count} points named {name!r}. Give each a name of its "
                "own, or each object a group of its own"
            )


def _with_their_masks(members: list[LabelledObject]) -> list[LabelledObject]:
    """One image's objects. A mask goes with the points that it lies among, and the rest form one object."""
    with_points, rest = [one for one in members if one.labelled.any()], []
    for part in (one for one in members if not one.labelled.any()):
        overlaps = [_overlap(one, part) * (one.category.name != part.category.name) for one in with_points]
        if max(overlaps, default=0) > 0:
            owner = with_points[index := overlaps.index(max(overlaps))]
            with_points[index] = replace(owner, masks=owner.masks + part.masks)
        else:
            rest.append(part)
    if rest:
        box = box_around(torch.tensor(part.region).view(2, 2) for part in rest)
        masks = tuple(mask for part in rest for mask in part.masks)
        with_points.append(
            replace(rest[0], category=Category(""), points=as_points([]), given_box=box, masks=masks)
        )
    return with_points


def _overlap(one: LabelledObject, other: LabelledObject) -> float:
    ours, theirs = (torch.tensor(x.region).view(2, 2) for x in (one, other))
    return float((ours[1].minimum(theirs[1]) - ours[0].maximum(theirs[0])).clamp(min=0).prod())


def _mask_kinds_named(objects: list[LabelledObject]) -> list[LabelledObject]:
    """Objects without points are of one kind if their masks share a label, also through other objects."""
    groups: list[set[str]] = []
    for names in map(_mask_names, objects):
        groups = [g for g in groups if not g & names] + [names.union(*(g for g in groups if g & names))]

    def kind(one: LabelledObject) -> Category:
        [group] = (g for g in groups if g & _mask_names(one))
        pointed = (
            o.category for o in objects if len(o.points) and group & {o.category.name, *_mask_names(o)}
        )
        return Category(next(pointed, Category(" + ".join(sorted(group)))).name)

    return [one if len(one.points) else replace(one, category=kind(one)) for one in objects]


def _mask_names(one: LabelledObject) -> set[str]:
    return {label.name for label, _ in one.masks}


def _unified(objects: list[LabelledObject]) -> list[LabelledObject]:
    """Categories of one name as one, with all their points. Points without names are numbered."""
    known = {
        (one.category.name, point) for one in objects if one.category.name != UNNAMED for point in _names(one)
    }
    groups = defaultdict(list)
    for one in objects:
        name = one.category.name
        if name == UNNAMED:  # it joins the one category that has its points
            fitting = {category for category, point in known if point in _names(one)}
            name = fitting.pop() if len(fitting) == 1 else name
        groups[name].append(one)

    unified = []
    for name, members in groups.items():
        if len({len(one.points) for one in members if len(one.points) and not one.category.point_names}) > 1:
            raise ValueError(
                f"the references of {name} have different numbers of points, and no names to pair them by"
            )
        names = tuple(dict.fromkeys(point for one in members for point in _names(one)))
        links = (
            tuple(names.index(_names(one)[k]) for k in link)
            for one in members
            for link in one.category.skeleton
            if len(one.points)
        )
        skeleton = tuple((a, b) for a, b in dict.fromkeys(links))
        category = Category(
            name, names, skeleton, next((o.category.id for o in members if o.category.id is not None), None)
        )
        for one in members:
            places = [names.index(point) for point in _names(one)]
            points = torch.full((len(names), 2), torch.nan, dtype=torch.float32)
            points[places] = one.points.to(points.dtype)
            unified.append(
                replace(
                    one, category=category, points=points, hidden=frozenset(places[k] for k in one.hidden)
                )
            )
    return unified


def _names(one: LabelledObject) -> tuple[str, ...]:
    return one.category.point_names[: len(one.points)] or tuple(str(k + 1) for k in range(len(one.points)))
