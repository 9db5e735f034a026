"""Which photos to label: first, and next."""

import logging
from collections.abc import Generator, Sequence
from itertools import chain
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ..io.frames import numbered_frames
from ..jobs.threads import map_ahead, read_ahead
from ..labels.image import ImageRef
from ..model import DCTM
from .fitted.fitting import Progress
from .learned import working
from .photos import Decoded, decoded
from .records import Record
from .tools import Photo
from .video.sequence import Clip

Item = TypeVar("Item")

SUGGESTIONS = 5
_MOST_COMPARED, _MOST_FRAMES = (
    2000,
    300,
)  # photos, and frames of all videos. Of more, so many are taken at even steps


def worth_labelling_first(
    model: DCTM,
    photos: Sequence[ImageRef],
    clips: Sequence[Clip],
    count: int,
    workers: int,
    progress: Progress | None = None,
) -> list[ImageRef]:
    """The `count` photos or frames that stand best for all. So does each start of the list."""
    photos = _sample(photos, max(_MOST_COMPARED, 2 * count))
    most_frames = max(_MOST_FRAMES, 2 * count) // max(1, len(clips)) + 1
    frames = (one for clip in clips for one in read_ahead(_frames_of(clip, most_frames)))
    embeddings = {}
    pictures = chain(map_ahead(decoded, photos, workers), frames)
    bar = tqdm(pictures, "looking", None if clips else len(photos), unit="photo", disable=bool(progress))
    for number, picture in enumerate(bar):
        if progress:
            progress(number / max(1, len(photos)))
        if isinstance(picture, Exception):
            logging.getLogger(__name__).warning("left out: %s", picture)
            continue
        with working(model):
            embeddings[picture.image] = Photo.of(model, picture.pixels).embedding
    if not embeddings:
        raise ValueError("none of the photos can be read")
    return [list(embeddings)[k] for k in medoids(torch.stack(list(embeddings.values())), count)]


def _sample(items: Sequence[Item], most: int) -> Sequence[Item]:
    return items[:: -(-len(items) // most) or 1]


def _frames_of(clip: Clip, most: int) -> Generator[Decoded | Exception, None, None]:
    try:
        for frame in numbered_frames(clip.path, _sample(clip.expected, most)):
            yield Decoded(ImageRef(clip.name, clip.path, frame.number), frame.pixels, "")
    except (OSError, ValueError) as error:
        yield error


def medoids(embeddings: Tensor, count: int) -> list[int]:
    """Of rows (N, D), one by one, the one that most shortens the distances of all to their nearest chosen."""
    distances = torch.cdist(embeddings, embeddings)
    nearest = torch.full_like(distances[0], torch.inf)
    chosen: list[int] = []
    for _ in range(min(count, len(distances))):
        totals = distances.minimum(nearest).sum(1)
        totals[chosen] = torch.inf
        chosen.append(best := int(totals.argmin()))
        nearest = nearest.minimum(distances[best])
    return chosen


def worth_labelling_next(records: Sequence[tuple[str, Record]]) -> list[str]:
    """Uncertain photos that do show the object, each unlike those before it."""
    doubts = [
        (name, record, 1 - min(one.certainty for one in record.annotations))
        for name, record in records
        if record.annotations
    ]
    if not (doubts := [entry for entry in doubts if entry[2] > 0]):
        return []
    # A resumed folder may hold those of other weights, with another length.
    length = min(len(record.embedding) for _, record, _ in doubts)
    embeddings = F.normalize(torch.stack([record.embedding[:length] for _, record, _ in doubts]), dim=1)
    worth = torch.tensor([doubt * record.score for _, record, doubt in doubts]) + 1e-6
    chosen = []
    for _ in range(min(SUGGESTIONS, len(doubts))):
        chosen.append(best := int(worth.argmax()))
        worth = worth * (1 - embeddings @ embeddings[best]).clamp(0.01, 1)
        worth[chosen] = -1
    return [doubts[k][0] for k in chosen]
