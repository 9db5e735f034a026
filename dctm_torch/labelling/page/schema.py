"""What can be labelled. A landmark has a key beside its name, so that renaming it changes no photo."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from ...labels.annotation import Annotation, Category, links_by_name, named_links
from ..packing import Unpacker

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Landmark:
    key: str
    name: str


@dataclass(frozen=True)
class KindSchema:
    name: str
    points: tuple[Landmark, ...] = ()
    skeleton: tuple[tuple[str, str], ...] = ()  # pairs of keys
    curves: tuple[str, ...] = ()

    @property
    def category(self) -> Category:
        links = links_by_name(self.skeleton, [point.key for point in self.points])
        return Category(self.name, tuple(point.name for point in self.points), links)

    def key_of(self, name: str) -> str | None:
        """Of the landmark that has this name, or that came from a file under it."""
        named = (point.key for point in self.points if point.name == name)
        return next(named, next((point.key for point in self.points if point.key == first_key(name)), None))

    def extended(self, category: Category, curves: Iterable[str]) -> "KindSchema":
        new = [Landmark(first_key(name), name) for name in category.point_names if self.key_of(name) is None]
        kind = replace(
            self, points=(*self.points, *new), curves=tuple(dict.fromkeys([*self.curves, *curves]))
        )
        links = [(str(kind.key_of(a)), str(kind.key_of(b))) for a, b in named_links(category)]
        return replace(kind, skeleton=tuple(dict.fromkeys([*self.skeleton, *links])))


@dataclass(frozen=True)
class Schema:
    kinds: tuple[KindSchema, ...] = ()
    masks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _check_names("kind", [kind.name for kind in self.kinds])
        _check_names("mask", self.masks)
        for kind in self.kinds:
            _check_names("landmark", [point.name for point in kind.points])
            _check_names("landmark's key", [point.key for point in kind.points])
            _check_names("curve", kind.curves)

    @classmethod
    def from_json(cls, entry: Any) -> "Schema":
        schema: Schema = Unpacker()(cls, entry)
        return schema

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def kind(self, name: str) -> KindSchema:
        """For an unknown name the first, as the page shows it."""
        return next((kind for kind in self.kinds if kind.name == name), (*self.kinds, KindSchema(name))[0])

    def extended(self, annotations: Iterable[Annotation]) -> "Schema":
        """With all that these have."""
        kinds = {kind.name: kind for kind in self.kinds}
        masks = dict.fromkeys(self.masks)
        seen = set()
        for one in annotations:
            masks |= dict.fromkeys(label.name for label, _ in one.mask_parts)
            if (contents := (one.kind, *one.curves)) not in seen:
                kinds[one.category] = kinds.get(one.category, KindSchema(one.category)).extended(
                    one.kind, one.curves
                )
                seen.add(contents)
        return Schema(tuple(kinds.values()), tuple(masks))


def first_key(name: str) -> str:
    """Of a landmark that a file brings. The page makes up others."""
    return f"file:{name}"


def _check_names(what: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if not name.strip() or len(name) > _LONGEST_NAME:
            raise ValueError(f"a {what} needs a name of up to {_LONGEST_NAME} characters")
        if name in seen:
            raise ValueError(f"a {what} is already called {name!r}")
        seen.add(name)
