"""Finding the part of each image that has a counterpart in the other, to match again at close range."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..features import Features, searched
from ..fields.solution import Solution
from ..solver.boxes import box_mean
from .cutting import hide
from .encoder import Encoder

_CELLS = 24
_LENGTHS = (3, 4, 5, 6, 8, 10, 12, 15, 18, 21, 24)  # of a box's sides, in cells
_QUERIES = 96  # the cells whose counterparts a box has to hold

# Chosen on the tuning objects, pasted into other photos.
TEMPERATURE = 0.1  # a place less alike by this much holds a cell's counterpart e times less well
TRUST_POWER, STANDING_OUT_POWER = 2.7, 6.0
LARGE_OBJECT = 0.35  # the mean confidence at which the object is too large to stand out
_USUAL_RANK = 100  # of a cell's likeness to the other cells of its image
SIDE_PRICE = 0.5  # a box of the whole image costs this share of the counterparts
ORDER_SHARE, ORDER_WIDTH = 0.3, 0.5  # what a part loses by lying elsewhere in the box than in the object
MARGIN = 1.0, 0.1  # in cells, and of the box's side
SURE_POWER = 8  # on the confidence, so that a wide, half-trusted background does not outweigh a sure object


@torch.no_grad()
def find_frames(source: Tensor, target: Tensor, confidence: Tensor) -> Tensor:
    """Frames (B, 2, 2, 3) of the source and the target, from their features and the source's confidence."""
    ours, theirs = (F.normalize(geometry.resize(x, _CELLS), dim=1).flatten(2) for x in (source, target))
    similarity = ours.mT @ theirs
    # A small object's cells are more like their counterparts than like most of their own image. Sky is not.
    usual = (ours.mT @ ours).topk(_USUAL_RANK).values[..., -1]
    standing_out = (similarity.amax(2) - usual).clamp(min=0).view(-1, 1, _CELLS, _CELLS)
    trusted = box_mean(geometry.resize(confidence, _CELLS), 1) + 1e-3
    power = STANDING_OUT_POWER * (1 - trusted.mean((2, 3), keepdim=True) / LARGE_OBJECT).clamp(min=0)
    weights = (trusted**TRUST_POWER * (box_mean(standing_out, 1) + 1e-2) ** power).flatten(1)
    weights = weights / weights.amax(1, keepdim=True)
    in_target = _smallest_box(similarity, weights)

    # The source's box has to hold the counterparts of that one object, not of its rivals.
    places = geometry.centres(_CELLS, source.device).flatten(0, 1)
    is_held = ((places > in_target[:, None, :2]) & (places < in_target[:, None, 2:])).all(2)
    arrivals = weights[:, None] @ (similarity / (TEMPERATURE / 2)).softmax(2)
    in_source = _smallest_box(similarity.mT, arrivals[:, 0] * is_held)

    low, high = torch.stack([in_source, in_target], 1).split(2, 2)
    margin = MARGIN[0] * 2 / _CELLS + MARGIN[1] * (high - low)
    return geometry.frame_of(torch.cat([low - margin, high + margin], 2).clamp(-1, 1))


def close_ups(encoder: Encoder, source: Features, target: Features, frames: Tensor) -> list[Features]:
    """What the frames show, encoded in one pass: a part has no detail for a larger one to find."""
    sides, size = [], encoder.config.image_size
    for whole, frame in zip((source, target), frames.unbind(1), strict=True):
        images = geometry.crop(whole.images, frame, size)
        first, *others = encoder.describe(images, size)
        allowed = geometry.crop(searched(whole).to(frame.dtype), frame, first.shape[-1]) > 0.5
        sides.append(replace(whole, images=images, maps=(hide(first, allowed), *others)))
    return sides


def keep_better(whole: list[Solution], close: list[Solution], frames: Tensor) -> list[Solution]:
    """For each pair, the solutions under which more of the source is matched with confidence."""
    area = frames[:, 0, 0, 0] * frames[:, 0, 1, 1]
    wide, near = (solutions[0].confidence.pow(SURE_POWER).mean((1, 2, 3)) for solutions in (whole, close))
    is_closer = area * near > wide
    unzoomed, kept = geometry.identity(1, frames.device).expand_as(frames), []
    for one, other, its_frames in zip(whole, close, (frames, frames.flip(1)), strict=False):
        far, zoomed = replace(one, frames=unzoomed).tensors(), replace(other, frames=its_frames).tensors()
        choice = {name: is_closer.view(-1, *[1] * (value.ndim - 1)) for name, value in far.items()}
        kept.append(Solution(**{name: zoomed[name].where(choice[name], far[name]) for name in far}))
    return kept


def _smallest_box(similarity: Tensor, weights: Tensor) -> Tensor:
    """The box (B, 4) that holds a counterpart for the most weight (B, N), less a price on its size.

    `similarity` (B, N, M) goes from the weighted cells to those of the box's image. A second object of
    the kind adds size and no new counterpart, so the box holds one.
    """
    weights, index = weights.topk(_QUERIES)
    weights = weights / (weights.sum(1, keepdim=True) + 1e-20)
    rows = similarity.gather(1, index[..., None].expand(-1, -1, similarity.shape[2]))
    likeness = ((rows - rows.amax(2, keepdim=True)) / TEMPERATURE).exp().unflatten(2, (_CELLS, _CELLS))

    places = geometry.centres(_CELLS, index.device).flatten(0, 1)[index]
    offsets = places - (weights[..., None] * places).sum(1, keepdim=True)
    spread = (weights[..., None] * offsets.square()).sum(1, keepdim=True).sqrt() + 0.5 / _CELLS
    in_object = (offsets / (2 * spread)).clamp(-1, 1)  # (B, Q, 2)

    low, high = _spans(index.device)
    in_box = (geometry.centres(_CELLS, index.device)[0, :, 0] - (low + high)[:, None] / 2) / (
        (high - low)[:, None] / 2
    )
    in_order = ((in_box - in_object[..., None, None]) / ORDER_WIDTH).square().mul(-0.5).exp()
    across, down = ((in_box.abs() < 1) * (1 - ORDER_SHARE + ORDER_SHARE * in_order)).unbind(2)
    # A high power makes the sum over a box nearly its maximum.
    held = (down**4 @ likeness**4 @ across.mT**4).clamp(max=1).sqrt().sqrt()
    gain = (weights[:, None] @ held.flatten(2))[:, 0] - (SIDE_PRICE / 4) * (
        (high - low)[:, None] + high - low
    ).flatten()
    best = gain.argmax(1)
    x, y = best % len(low), best // len(low)
    return torch.stack([low[x], low[y], high[x], high[y]], 1)


def _spans(device: torch.device) -> tuple[Tensor, Tensor]:
    """Where each candidate begins and ends along one axis, in unit coordinates."""
    starts = [torch.arange(_CELLS - length + 1, dtype=torch.float32, device=device) for length in _LENGTHS]
    ends = [some + length for some, length in zip(starts, _LENGTHS, strict=True)]
    return torch.cat(starts) * (2 / _CELLS) - 1, torch.cat(ends) * (2 / _CELLS) - 1
