"""Going on from where an object was, with a student or with the kind's own heads."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from ...config import MIN_SCORE
from ...io.frames import numbered_frames, until_damage
from ...jobs.threads import read_ahead
from ..fitted import frames as fr
from ..found import Found, less_certain
from ..kind import Kind
from ..learned import Learned, Objects, working
from ..tools import Photo, Tools
from .rows import BY_STUDENT, FOLLOWED, Trail
from .student import Example, Student

WORTH_A_STUDENT = 400  # frames
_SAMPLE = 40  # objects of a kind, from at most so many frames
_LEAST_PRESENCE, _SUDDEN_DROP = 0.55, 0.7  # under it an object is lost, or under this share of what it had
_LEAST_SIZE = 2  # pixels


@dataclass(frozen=True)
class Guide:
    kind: Kind
    student: Student | None

    def frame_of(self, found: Found) -> Tensor | None:
        """Of an object that a search found, if it can be followed."""
        frame = found.frame
        if self.kind.fitted is None and self.student is not None and found.annotation is not None:
            heads = self.student.heads
            frame = heads.judge.frame_of(found.annotation, heads.placer.prior.mean)
        return frame if frame is not None and fr.scale_of(frame) > _LEAST_SIZE else None

    def follow(self, tools: Tools, photo: Photo, trails: Sequence[Trail]) -> tuple[list[Found | None], str]:
        """Each object in the next picture, or None if it is lost; and the slowest way that this took."""
        assert tools.networks is not None
        frames = torch.stack([one.frame + F.pad(one.motion[:, None], (2, 0)) for one in trails])
        frames = frames.to(tools.model.device)
        category = self.kind.category
        found: list[Found | None] = [None] * len(trails)
        if self.student is not None:
            found = self.student(tools.networks, photo.picture, category, frames)
        doubted = [k for k, one in enumerate(found) if one is None]
        if doubted and self.kind.fitted is not None:
            heads = self.kind.fitted.heads
            placed = heads.placer(tools.networks, photo.picture, frames[doubted])
            for k, one in zip(doubted, heads.found(placed, category, photo.picture), strict=True):
                least = max(_LEAST_PRESENCE, _SUDDEN_DROP * min(1, trails[k].presence))
                found[k] = one if one.presence > least else None
        finished = [one and self._finished(tools, photo, one) for one in found]
        return finished, FOLLOWED if doubted else BY_STUDENT

    def _finished(self, tools: Tools, photo: Photo, found: Found) -> Found | None:
        assert found.annotation is not None
        frame = found.frame
        assert frame is not None
        if not fr.scale_of(frame) > _LEAST_SIZE:
            return None
        found = replace(found, annotation=less_certain(found.annotation, found.presence))
        if self.kind.outliner is not None and self.kind.fitted is not None:
            found = replace(found, square=self.kind.fitted.posed_square(frame, self.kind.category))
        return self.kind.outlined(tools, photo, found)


def guides_for(learned: Learned, video: Path, frames: range, objects: Objects) -> dict[str, Guide]:
    """By category. Where the frames are many, each tries to teach a student."""
    guides = {name: Guide(kind, None) for name, kind in learned.kinds.items()}
    if len(frames) < WORTH_A_STUDENT or learned.method == "match" or learned.tools.networks is None:
        return guides
    logger = logging.getLogger(__name__)
    model = learned.tools.model
    logger.info("teaching a quicker labeller on a sample of %s", video.name)
    with working(model):
        for name, examples in _examples(learned, video, frames, objects).items():
            generator = torch.Generator().manual_seed(model.seed)
            student = Student.taught(learned.tools.networks, learned.kinds[name], examples, generator)
            guides[name] = Guide(learned.kinds[name], student)
    if untaught := [name for name, guide in guides.items() if guide.student is None]:
        logger.info("it would be less exact for %s, so the slow one goes on", ", ".join(untaught))
    return guides


def search(learned: Learned, photo: Photo, objects: Objects, min_score: float) -> list[Found]:
    """Sizes under the references' take several times as long, and are tried only if it finds nothing."""
    found = learned.search(photo, objects, min_score, thorough=False)
    return (
        found if any(one.score >= MIN_SCORE for one in found) else learned.search(photo, objects, min_score)
    )


def _examples(learned: Learned, video: Path, frames: range, objects: Objects) -> dict[str, list[Example]]:
    """The surest objects of frames at even steps. Each frame gives its share, so that they differ."""
    examples: dict[str, list[Example]] = defaultdict(list)
    step = len(frames) // _SAMPLE
    sample = read_ahead(numbered_frames(video, frames[step // 2 :: step][:_SAMPLE]))
    for frame in until_damage(sample, []):  # which is reported when the labelling comes to it
        photo = Photo.of(learned.tools.model, frame.pixels)
        best = learned.best(search(learned, photo, objects, MIN_SCORE), objects, MIN_SCORE)
        taken = [example for one in best if (example := Example.of(one, photo.picture))]
        for name in dict.fromkeys(one.annotation.category for one in taken):
            ours = [one for one in taken if one.annotation.category == name]
            examples[name].append(ours[len(examples[name]) % len(ours)])
    return examples
