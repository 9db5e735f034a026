"""The photos with their labels, as the page reads and changes them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

from ..labelling.page.objects import Entry, accepted, annotation_of
from ..labels.collection import Labels
from .album import Album
from .as_read import AsRead
from .store import Store

NEW, PROPOSED, EMPTY, EDITED, ACCEPTED, FAILED = "new", "proposed", "empty", "edited", "accepted", "failed"
# The statuses that each choice of the queue lists, in their order.
FILTERS = {
    "open": (EDITED, PROPOSED, NEW, EMPTY, FAILED),
    "accepted": (ACCEPTED,),
    "empty": (EMPTY, FAILED),
    "all": (EDITED, PROPOSED, NEW, EMPTY, FAILED, ACCEPTED),
}


@dataclass(frozen=True)
class Project:
    folder: Path
    album: Album
    store: Store
    base: Path | None  # a labeller, to whose references the accepted photos are added
    warnings: list[str]
    _listed: dict[int, dict[str, list[int]]] = field(default_factory=dict)  # by the store's `changes`

    def status(self, key: str) -> str:
        if edit := self.store.edits.get(key):
            return ACCEPTED if edit.accepted else EDITED
        if (proposal := self.store.proposals.get(key)) is None:
            return NEW
        return FAILED if proposal.error else EMPTY if proposal.certainty is None else PROPOSED

    def listed(self) -> dict[str, list[int]]:
        """By status, the numbers of all photos, and of the frames that are queued or have labels.

        Proposed ones come with the most doubtful first.
        """
        if (changes := self.store.changes) not in (known := self._listed.copy()):
            known = {changes: self._by_status()}
            self._listed.clear()
            self._listed.update(known)
        return known[changes]

    def queue(self, choice: str, first: Sequence[int] = ()) -> list[int]:
        """The numbers of the photos that one of `FILTERS` lists. Those in `first` lead, unless accepted."""
        listed = self.listed()
        statuses = FILTERS[choice]
        leading = [k for k in first if self.status(self.album.key(k)) in set(statuses) - {ACCEPTED}]
        return list(dict.fromkeys(chain(leading, *(listed[status] for status in statuses))))

    def _by_status(self) -> dict[str, list[int]]:
        queued = dict(self.album.queued())
        proposals = self.store.proposals
        ranked: dict[str, list[tuple[float, int]]] = {status: [] for status in FILTERS["all"]}
        for key in queued.keys() | self.store.edits.keys() | proposals.keys():
            if (number := queued[key] if key in queued else self.album.number_of(key)) is not None:
                certainty = proposals[key].certainty if key in proposals else None
                status = self.status(key)
                ranked[status].append(((status == PROPOSED and certainty) or 0, number))
        return {status: [number for _, number in sorted(members)] for status, members in ranked.items()}

    def summary(self, number: int) -> dict[str, Any]:
        key = self.album.key(number)
        proposal = self.store.proposals.get(key)
        return {
            "number": number,
            "name": str(self.album[number]),
            "status": self.status(key),
            "certainty": proposal and proposal.certainty,
        }

    def photo(self, number: int) -> dict[str, Any]:
        size = self.album.sized(number).size
        assert size is not None
        objects, edit = self.store.objects(self.album.key(number))
        revision = edit.revision if edit else 0
        return self.summary(number) | {
            "height": size[0],
            "width": size[1],
            "revision": revision,
            "objects": objects,
        }

    def save(self, number: int, revision: int, status: str, objects: list[Entry]) -> int:
        """Returns the new revision. Any status but a person's gives the photo back to the model."""
        key = self.album.key(number)
        if status not in FILTERS["all"]:
            raise ValueError(f"a photo's status cannot be {status!r:.50}")
        if status not in (EDITED, ACCEPTED):
            self.store.drop_edit(key, revision)
            return 0
        schema, image = self.store.schema()[0], self.album.sized(number)
        for entry in objects:  # so that nothing unreadable is stored
            annotation_of(entry, schema, image)
        if status == ACCEPTED:
            objects = list(map(accepted, objects))
        return self.store.set_edit(key, revision, objects, status == ACCEPTED, self.album.file_bytes(number))

    def labels(self, numbers: Iterable[int]) -> Labels:
        """In the order of the file that they came from, and else in the album's."""
        as_read, schema = AsRead(self.store), self.store.schema()[0]
        images, annotations = [], []
        for number in sorted(numbers, key=lambda number: (as_read.rank(self.album.key(number)), number)):
            key = self.album.key(number)
            images.append(as_read.image(key, self.album.sized(number)))
            for entry in self.store.objects(key)[0]:
                if not (one := annotation_of(entry, schema, images[-1])).is_empty:
                    annotations.append((entry.get("as_read", {}).get("rank", math.inf), one))
        return as_read.labels([one for _, one in sorted(annotations, key=itemgetter(0))], images)
