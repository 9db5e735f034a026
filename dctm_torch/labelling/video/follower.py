"""Labelling frame after frame. It searches only when an object is lost, at a cut, and now and then."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ... import geometry
from ...io.inputs import to_rgb
from ...io.video import Frame
from ...labels.image import digest_of
from ..choosing import annotations_of, with_given
from ..fitted import frames as fr
from ..found import Found
from ..learned import Learned, Objects, working
from ..tools import Photo
from .guides import Guide, search
from .identities import Identities
from .rows import BY_STUDENT, FOLLOWED, GIVEN, SEARCHED, STILL, Row, Trail

_CHECK_EVERY, _WHEN_SHORT = 100, 10  # frames between searches, and if fewer objects are seen than may be
_THUMBNAIL, _SAMPLED = 32, 256  # its side, and about that of the pixels that it is the mean of
_CUT = 0.7  # the correlation of two thumbnails, under which they are of two shots
_STILL = 0.02  # of the grey levels: no cell of a still picture changes more
_UNCONFIRMED = 0.7  # the presence at which a followed object stays, although a search misses it
_LEAP = 0.5  # of its size. An object that moved further is not expected to do so again


class Follower:
    def __init__(
        self, learned: Learned, guides: dict[str, Guide], objects: Objects, min_score: float
    ) -> None:
        self.learned = learned
        self.guides = guides
        self.objects = objects
        self.min_score = min_score
        self._has_frames = bool(learned.checked) or any(
            one.annotation.image.frame is not None for one in learned.tools.references
        )
        self._identities = Identities()
        self._last: Row | None = None
        self._last_searched = 0
        self._since_search = 0
        self._thumbnails: dict[int, Tensor] = {}  # of the last frame, and of the last that was searched

    def __call__(self, frame: Frame) -> Row:
        """The frames must come in their order."""
        self._thumbnails[frame.number] = _thumbnail(frame.pixels)
        with working(self.learned.tools.model):
            row = self._labelled(frame, Photo.of(self.learned.tools.model, frame.pixels))
        if self.learned.most_in_all(self.objects) != 1:
            row = replace(row, annotations=self._identities.named(row.annotations))
        self.remember(row)
        self._thumbnails = {number: self._thumbnails[number] for number in (row.number, self._last_searched)}
        return row

    def remember(self, row: Row) -> None:
        """Go on as if it had just labelled this. After the last of a stopped run's rows, call `look_back`."""
        self._identities.remember(row.annotations)
        self._last, self._since_search = row, self._since_search + 1
        if row.how in (SEARCHED, GIVEN):
            self._last_searched = row.number
            self._since_search = 0

    def look_back(self, read: Callable[[int], Tensor]) -> None:
        """`read` gives the pixels of a frame by its number."""
        if self._last is not None:
            self._thumbnails = {k: _thumbnail(read(k)) for k in {self._last.number, self._last_searched}}

    def _labelled(self, frame: Frame, photo: Photo) -> Row:
        digest = digest_of(frame.pixels) if self._has_frames else ""
        given = self.learned.given(digest)
        is_checked = digest in self.learned.checked
        followed, how = self._followed(frame, photo)
        found = list(followed)
        if given or how == SEARCHED or self._is_due(found):
            found = self._searched(photo, found)
            how = SEARCHED
        best = self.learned.best(found, self.objects, self.min_score if how == SEARCHED else 0)
        annotations = annotations_of(best)
        trails = [self._trail(one, followed) for one in best]
        if given or is_checked:
            given = [replace(one, individual="") for one in given]  # names come from following alone
            annotations = with_given(
                [] if is_checked else annotations, given, self.learned.most_in_all(self.objects)
            )
            how = GIVEN
            trails = [None] * len(annotations)
        score = 1.0 if given else max((one.score for one in found), default=0.0)
        return Row(frame.number, frame.seconds, photo.picture.size, how, score, annotations, trails)

    def _followed(self, frame: Frame, photo: Photo) -> tuple[dict[Found, Trail], str]:
        """The objects that are not lost, each with its last trail; and how the frame must be labelled."""
        last = self._last
        thumbnail = self._thumbnails[frame.number]
        if (
            last is None
            or last.size != photo.picture.size
            or _is_cut(self._thumbnails[last.number], thumbnail)
        ):
            return {}, SEARCHED
        if not last.annotations:
            change = (thumbnail - self._thumbnails[self._last_searched]).abs().max()
            return {}, STILL if change < _STILL else SEARCHED
        followed: dict[Found, Trail] = {}
        ways = set()
        for name, guide in self.guides.items():
            objects = zip(last.annotations, last.trails, strict=True)
            if trails := [trail for one, trail in objects if trail and one.category == name]:
                found, way = guide.follow(self.learned.tools, photo, trails)
                followed |= {one: trail for one, trail in zip(found, trails, strict=True) if one}
                ways.add(way)
        # Two that have run onto one object count as one.
        if len(self.learned.best(list(followed), self.objects, 0)) < len(last.annotations):
            return followed, SEARCHED
        return followed, FOLLOWED if FOLLOWED in ways else BY_STUDENT

    def _is_due(self, followed: Sequence[Found]) -> bool:
        is_short = 0 < len(followed) < (self.learned.most_in_all(self.objects) or 0)
        return self._since_search + 1 >= (_WHEN_SHORT if is_short else _CHECK_EVERY)

    def _searched(self, photo: Photo, followed: Sequence[Found]) -> list[Found]:
        """What a search finds, and the followed objects that are plainly there too."""
        found = search(self.learned, photo, self.objects, self.min_score)
        found = [replace(one, frame=self._frame_of(one)) for one in found]
        found += [one for one in followed if one.presence > _UNCONFIRMED]
        # `best` knows how many objects a photo may have, but not how many of one kind.
        kept = []
        counts = Counter[str]()
        for one in sorted(found, key=lambda one: -one.score):
            name = one.annotation.category if one.annotation else ""
            counts[name] += 1
            if (
                not name
                or counts[name] == 1
                or self.learned.most_of(self.guides[name].kind, self.objects) != 1
            ):
                kept.append(one)
        return kept

    def _frame_of(self, found: Found) -> Tensor | None:
        return None if found.annotation is None else self.guides[found.annotation.category].frame_of(found)

    def _trail(self, found: Found, followed: dict[Found, Trail]) -> Trail | None:
        if found.frame is None:
            return None
        frame = found.frame.cpu()
        motion = frame[:, 2] - (followed[found].frame if found in followed else frame)[:, 2]
        return Trail(frame, motion * (motion.norm() < _LEAP * fr.scale_of(frame)), found.presence)


def _thumbnail(pixels: Tensor) -> Tensor:
    """Grey, (1, 1, s, s)."""
    step = max(1, min(pixels.shape[1:]) // _SAMPLED)
    grey = to_rgb(pixels[None, 1:2, ::step, ::step], torch.device("cpu"))[:, :1]
    return geometry.resize(grey, _THUMBNAIL)


def _is_cut(before: Tensor, after: Tensor) -> bool:
    """Not if both are blank, whose correlation is NaN."""
    return bool(torch.corrcoef(torch.cat([before, after]).flatten(1))[0, 1] < _CUT)
