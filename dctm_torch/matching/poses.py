"""Mirrored and rotated objects: try each pose of the target at the coarsest level, and keep the best."""

from dataclasses import replace

import torch
from torch import Tensor

from .. import geometry
from ..features import Features, searched
from ..solver.align import Aligned
from ..solver.start import fit_affine
from .encoder import Encoder
from .evidence import CELLS, plain_confidence
from .pair import Pair

TRIAL_SIZE = 196  # pixels of the images that the poses are tried on
_TRIAL_CELLS = 12  # at most, along a side of their one level
_MOST_STRETCH = 10
UPRIGHT_BONUS = 1.15  # a symmetric object scores about the same mirrored


def find_pose(
    encoder: Encoder, noise_table: Tensor, source: Features, target: Features
) -> tuple[Tensor, Features]:
    """Maps (B, 2, 3) that roughly relate the objects, and the target with its features taken in that pose."""
    pose, rest = rough_pose(encoder, noise_table, source.images, target.images)
    if encoder.config.poses == "any":
        pose = geometry.compose(pose, rest)
    return pose, in_pose(encoder, target, pose)


def in_pose(encoder: Encoder, target: Features, pose: Tensor) -> Features:
    """The target, encoded as the source would see it under maps (B, 2, 3).

    Backbones are not invariant to rotation or slant. The features go back onto the target's own grid, and
    the solver's maps carry the pose.
    """
    posed = encoder.describe(geometry.view(target.images, pose, target.images.shape[-1]))
    back = geometry.invert(pose)
    maps = []
    for upright, turned in zip(target.maps, posed, strict=True):
        places = geometry.apply(back[:, None, None], geometry.centres(upright.shape[-1], back.device))
        maps.append(geometry.sample(turned, places).where(geometry.inside(places)[:, None], upright))
    maps[0] = maps[0] * searched(target)
    return replace(target, maps=tuple(maps))


@torch.no_grad()
def pose_of(aligned: Aligned, batch: int) -> Tensor:
    """The maps (B, 2, 3) that best explain the forward fields, where their pixels correlate."""
    field = geometry.nearest_cells(aligned.field[:batch], CELLS)
    device = aligned.field.device
    weights = geometry.resize(aligned.verified[:batch], CELLS).flatten(1) + 0.02
    # The cells' own maps carry a mirroring or a turn, which a fit from the identity would refuse.
    rough = (field.flatten(1, 2) * weights[..., None, None]).sum(1) / weights.sum(1).view(-1, 1, 1)
    places = geometry.centres(CELLS, device).flatten(0, 1)
    fitted = fit_affine(places, geometry.positions(field).flatten(1, 2), weights, rough)
    is_sound = geometry.invert(fitted).abs().amax((1, 2), keepdim=True) < _MOST_STRETCH
    return fitted.where(is_sound, geometry.identity(batch, device))


def _candidates(allowed: str, like: Tensor) -> Tensor:
    """(P, 2, 3), upright first. "mirror" allows both mirror images, and "any" those at each quarter turn."""
    x, y = torch.eye(2, 3, dtype=torch.float32, device=like.device)
    rotations = [(x, y), (-y, x), (-x, -y), (y, -x)] if allowed == "any" else [(x, y)]
    signs = (1,) if allowed == "upright" else (1, -1)
    return torch.stack([torch.stack([sign * first, second]) for first, second in rotations for sign in signs])


@torch.no_grad()
def rough_pose(
    encoder: Encoder, noise_table: Tensor, source: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """For each pair of images, the best allowed pose, and the affine map that is left to apply before it."""
    poses = _candidates(encoder.config.poses, source)
    batch, count = len(source), len(poses)
    trials = _trials(encoder, source, target, poses)
    unmoved = geometry.identity(2 * batch * count, source.device)
    field = trials.solve_smooth(unmoved, noise_table)

    # The confidence joins the two things that tell poses apart: how well features match, and consistency.
    confidence = plain_confidence(field, trials.cosines)
    scores = confidence.mean((1, 2, 3)).view(2, batch, count).sum(0)
    scores[:, 0].mul_(UPRIGHT_BONUS)
    best = scores.argmax(1)

    winners = torch.arange(batch, device=best.device) * count + best
    places = geometry.centres(CELLS, field.device).flatten(0, 1)
    found = geometry.positions(geometry.resize_field(field[winners], CELLS)).flatten(1, 2)
    rest = fit_affine(places, found, confidence[winners].flatten(1), unmoved[:batch])
    return poses[best], rest


def _trials(encoder: Encoder, source: Tensor, target: Tensor, poses: Tensor) -> Pair:
    """Each source against its target in each pose, as small images on one coarse level."""
    batch, count = len(source), len(poses)
    size = min(TRIAL_SIZE, encoder.config.image_size)
    sizes = ((size, size),) * (batch * count)

    def encoded(images: Tensor, poses: Tensor | None) -> Features:
        """Each image `count` times. One that is broadcast over the batch is encoded only once."""
        images = geometry.resize(images[:1] if images.stride(0) == 0 else images, size, "bicubic")
        distinct = len(images)
        if poses is not None:
            images = geometry.view(images.repeat_interleave(count, 0), poses.repeat(distinct, 1, 1), size)
        images, *maps = (
            values.unflatten(0, (distinct, -1)).expand(batch, count, -1, -1, -1).flatten(0, 1)
            for values in (images, *encoder.describe(images, size))
        )
        return Features(images, tuple(maps), sizes, encoder.settings)

    coarsest = replace(
        encoder.config,
        levels=(min(encoder.config.levels[0], _TRIAL_CELLS),),
        iterations=(max(encoder.config.iterations),),
        bidirectional=True,
        piecewise=False,
    )
    return Pair(encoder.descriptor, coarsest, encoded(source, None), encoded(target, poses))
