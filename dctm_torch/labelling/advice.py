"""Which photos to label: first, and next."""

import logging
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ..io.folders import Photos
from ..jobs.streaming import decode_each
from ..model import DCTM
from .learned import working
from .records import Record
from .tools import Photo

SUGGESTIONS = 5
_MOST_COMPARED = 2000  # photos. Of more, so many are taken at even steps


def worth_labelling_first(model: DCTM, photos: Photos, count: int, workers: int) -> list[str]:
    """The names of the `count` photos that stand best for all. So does each start of the list."""
    names = list(photos.paths)[:: -(-len(photos.paths) // max(_MOST_COMPARED, 2 * count))]
    decoded = decode_each([photos.paths[name] for name in names], workers=workers)
    embeddings = {}
    for name, photo in zip(names, tqdm(decoded, "looking", len(names), unit="photo"), strict=True):
        if isinstance(photo, Exception):
            logging.getLogger(__name__).warning("left out: %s", photo)
            continue
        with working(model):
            embeddings[name] = Photo.of(model, photo[0][0]).embedding
    if not embeddings:
        raise ValueError(f"none of the photos in {photos.root} can be read")
    return [list(embeddings)[k] for k in medoids(torch.stack(list(embeddings.values())), count)]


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
    embeddings = F.normalize(torch.stack([record.embedding for _, record, _ in doubts]), dim=1)
    worth, chosen = torch.tensor([doubt * record.score for _, record, doubt in doubts]) + 1e-6, []
    for _ in range(min(SUGGESTIONS, len(doubts))):
        chosen.append(best := int(worth.argmax()))
        worth = worth * (1 - embeddings @ embeddings[best]).clamp(0.01, 1)
        worth[chosen] = -1
    return [doubts[k][0] for k in chosen]
