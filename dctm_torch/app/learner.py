"""Fitting a labeller to the accepted photos, again and again as they grow."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..labelling import storage
from ..labelling.learned import Learned
from ..labelling.page.schema import Schema, first_key
from ..labelling.references import checked_photos, references_of, worth_learning_from
from ..labelling.tools import Tools
from ..model import DCTM
from .project import Project

FILE_NAME = f"learned{storage.SUFFIX}"
_MOST_PHOTOS = 100  # the latest
_WORTH_A_FIT = 0.2  # the share of the references that must be new


@dataclass(frozen=True)
class Fit:
    learned: Learned
    schema: Schema  # that gives its landmarks' names their keys
    round: int  # a later one's proposals replace an earlier one's
    revisions: frozenset[int] | None  # of the accepted photos that it knows. None if it is a stopgap

    def expected_errors(self) -> dict[str, dict[str, Any]]:
        """By kind and key, in pixels and mm, where they are known."""
        errors: dict[str, dict[str, Any]] = {}
        for name, kind in self.learned.kinds.items():
            lengths = zip(kind.report.pixels.tolist(), kind.report.millimetres.tolist(), strict=True)
            errors[name] = {
                str(self.schema.kind(name).key_of(point)): {"px": px, "mm": mm if mm == mm else None}
                for point, (px, mm) in zip(kind.category.point_names, lengths, strict=True)
                if px == px
            }
        return errors


@dataclass(frozen=True)
class Learner:
    project: Project
    model: DCTM

    def recalled(self) -> Fit | None:
        """The last fit of an earlier sitting, or else the labeller that the folder began with."""
        store = self.project.store
        if note := store.note("fit"):
            with suppress(OSError, ValueError):  # it is fitted again
                saved = storage.Saved.read(self.project.folder / FILE_NAME)
                if saved.contents["key"] == note["key"]:
                    learned = saved.learned(self.model, None, False)
                    return Fit(
                        learned, Schema.from_json(note["schema"]), note["round"], frozenset(note["revisions"])
                    )
        if self._base is None:
            return None
        schema, revision = store.schema()
        known = {kind.name for kind in schema.kinds}
        if new := [
            one.annotation for one in self._base.tools.references if one.annotation.category not in known
        ]:
            store.set_schema(schema := schema.extended(new), revision)
        return Fit(self._base, schema, 0, frozenset())

    def is_behind(self, fit: Fit | None) -> bool:
        accepted = frozenset(self._accepted())
        if fit is None or fit.revisions is None:
            return bool(accepted)
        if accepted and fit.schema != self.project.store.schema()[0]:
            return True
        return len(accepted ^ fit.revisions) > _WORTH_A_FIT * len(fit.revisions)

    def fitted(self, last: Fit | None, progress: Callable[[float], object]) -> Fit | None:
        """The first is the matcher alone, which is ready in a moment. None if no object is labelled."""
        accepted = self._accepted()
        schema = self.project.store.schema()[0]
        if (learned := self._unfitted(accepted, schema, "fit" if last else "match")) is None:
            return None
        is_stopgap = last is None and self._base is None
        rounds = [proposal.round for proposal in self.project.store.proposals.values()]
        number = max([last.round if last else 0, *rounds]) + 1
        fit = Fit(learned.completed(progress), schema, number, None if is_stopgap else frozenset(accepted))
        if not is_stopgap:
            with suppress(OSError):  # the labels are what counts, and their own saving reports a full disk
                self._keep(fit)
        return fit

    def keep_latest(self, fit: Fit | None) -> None:
        """Save a labeller that has every accepted photo. What `fit` lacks is fitted when the file is used."""
        accepted, schema = self._accepted(), self.project.store.schema()[0]
        is_saved = fit is not None and (fit.revisions, fit.schema) == (frozenset(accepted), schema)
        if accepted and not is_saved and (learned := self._unfitted(accepted, schema, "fit")):
            storage.save(self.project.folder / FILE_NAME, learned)

    def _unfitted(self, accepted: dict[int, int], schema: Schema, method: str) -> Learned | None:
        labels = self.project.labels(accepted.values())
        base = self._renamed_base(schema)
        references = references_of(worth_learning_from(labels), are_named=base is None)
        references = replace(references, scorer=labels.scorer, checked=checked_photos(labels))
        if base is not None:
            return base.with_references(references, progress=False)
        return Learned.unfitted(self.model, references, method, False) if references.annotations else None

    def _accepted(self) -> dict[int, int]:
        """By revision, their numbers in the album."""
        edits = sorted(
            (edit.revision, key) for key, edit in self.project.store.edits.items() if edit.accepted
        )
        numbers = ((revision, self.project.album.number_of(key)) for revision, key in edits[-_MOST_PHOTOS:])
        return {revision: number for revision, number in numbers if number is not None}

    def _keep(self, fit: Fit) -> None:
        storage.save(self.project.folder / FILE_NAME, fit.learned)
        note = {"key": fit.learned.key, "schema": fit.schema.to_json(), "round": fit.round}
        self.project.store.set_note("fit", note | {"revisions": sorted(fit.revisions or ())})

    @cached_property
    def _base(self) -> Learned | None:
        path = self.project.base
        return None if path is None else storage.Saved.read(path).learned(self.model, None, False)

    def _renamed_base(self, schema: Schema) -> Learned | None:
        """Its references with the landmarks that there are now, and nothing fitted."""
        if self._base is None:
            return None
        references = []
        for reference in self._base.tools.references:
            kind = schema.kind(reference.annotation.category)
            old = {kind.key_of(name) or first_key(name): name for name in reference.annotation.point_names}
            one = reference.annotation.with_points([old.get(point.key, "") for point in kind.points])
            one = replace(one, point_names=kind.category.point_names, skeleton=kind.category.skeleton)
            references.append(replace(reference, annotation=one))
        tools = Tools(self.model, references, self._base.tools.mask_labels)
        return replace(self._base, tools=tools, kinds={}, method="fit")
