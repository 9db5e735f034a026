"""The references' mean shape, each one's frame, and how far their points stray from the mean."""

from dataclasses import dataclass, replace
from enum import Enum

import torch
from torch import Tensor

from ... import geometry, transforms

LEAST_SIZE = 6  # pixels. Points that lie closer give no frame
_ROUNDS = 4
_MIRROR_GAIN = 0.4  # a reference is a mirror image if that leaves under this share of its misfit,
_MIRROR_MISFIT = 0.05  # and the misfit was over this
_SAME_HEADING = 0.8  # the length of the mean of the headings' unit vectors, over which they have one

# The prior, as shares of the object's size.
LEAST_SPREAD = 0.02
_REACH = 0.15  # over which neighbouring points stray together
_TOGETHER, _ALONE = 2.0, 0.2  # variances of those two ways to stray, in units of the references'
_PRIOR_REFERENCES = 5  # beyond so many, those give way to the references' own covariance
POSE_SPREAD = 0.05  # of the error in a frame
_UPRIGHT_REACH = 0.7  # of an upright frame's view, each way


class Framing(Enum):
    """What an object's frame follows."""

    POSE = "pose"  # the place, size, heading and side of its points
    UPRIGHT = "upright"  # only their place and size, as their shape changes with the view or the limbs
    RIG = "rig"  # what stays still while the points move


@dataclass(frozen=True)
class AlignedShapes:
    """R references in their own coordinates."""

    frames: Tensor  # (R, 2, 3)
    points: Tensor  # (R, K, 2), NaN where missing
    framing: Framing

    @property
    def mean(self) -> Tensor:
        """The mean shape (K, 2)."""
        return self.points.nanmean(0)

    @property
    def outline(self) -> Tensor:
        """(N, 2): places whose hull is the object."""
        return self.mean if self.framing is Framing.POSE else _placed(self.points)

    @property
    def misfit(self) -> float:
        """The points' mean distance from the mean shape, as a share of the size."""
        return float((self.points - self.mean).norm(dim=2).nanmean())

    def of_points(self, chosen: Tensor) -> "AlignedShapes":
        return replace(self, points=self.points[:, chosen])

    def corners(self, margin: float) -> tuple[Tensor, Tensor]:
        """The corners of the box around the mean shape, with a margin, and around all the points."""
        if self.framing is Framing.UPRIGHT:
            return self.points.new_full((2,), -_UPRIGHT_REACH), self.points.new_full((2,), _UPRIGHT_REACH)
        placed = _placed(self.points)
        low = (self.mean.amin(0) - margin).minimum(placed.amin(0) - margin / 2)
        return low, (self.mean.amax(0) + margin).maximum(placed.amax(0) + margin / 2)


def alignable(points: Tensor) -> Tensor:
    """(R,) bool: the references (R, K, 2) that two points apart tie to the fullest one, or to one so tied."""
    labelled = points.isfinite().all(2)
    known = labelled[labelled.sum(1).argmax()]
    for _ in range(_ROUNDS):
        tied = torch.tensor(
            [transforms.size_of(shape[known]) >= LEAST_SIZE for shape in points], device=points.device
        )
        known = labelled[tied].any(0)
    return tied


def align_freely(points: Tensor, in_a_mirror: Tensor) -> AlignedShapes:
    """Procrustes analysis of points (R, K, 2) in pixels. Most references come out upright and unmirrored.

    `in_a_mirror` (K,) is the order in which a reference gives its points if its frame is mirrored. Points
    that no reference then has are NaN.
    """
    reordered = points[:, in_a_mirror]

    def inside(frames: Tensor) -> Tensor:
        return _in_frames(reordered.where(transforms.is_mirrored(frames)[:, None, None], points), frames)

    mean = points[points.isfinite().all(2).sum(1).argmax()]
    for _ in range(2 * _ROUNDS):
        mean = _normalised(inside(_best_frames(mean, points, reordered)).nanmean(0))
    frames = _best_frames(mean, points, reordered)
    if 2 * transforms.is_mirrored(frames).sum() > len(frames):
        frames = transforms.mirrored(frames)
    frames = geometry.compose(frames, transforms.similarity(-_usual_heading(frames, inside(frames))))
    return _centred(AlignedShapes(frames, inside(frames), Framing.POSE))


def align_upright(points: Tensor) -> AlignedShapes:
    """Points (R, K, 2) in pixels, in upright frames, as they stand in their photos."""
    frames = transforms.upright_around(points)
    return AlignedShapes(frames, _in_frames(points, frames), Framing.UPRIGHT)


def align_in(points: Tensor, frames: Tensor) -> AlignedShapes:
    """Points (R, K, 2) in frames (R, 2, 3) that follow something else than them, such as a still rig."""
    size = transforms.size_of(_in_frames(points, frames).flatten(0, 1))
    frames = geometry.compose(frames, transforms.similarity(points.new_zeros(()), size))
    return _centred(AlignedShapes(frames, _in_frames(points, frames), Framing.RIG))


@dataclass(frozen=True)
class ShapePrior:
    """A Gaussian over all the points of an object, in a frame that is about right."""

    mean: Tensor  # (K, 2)
    covariance: Tensor  # (2K, 2K), with x and y of a point side by side
    spreads: Tensor  # (K,): how far each point strays along an axis

    @classmethod
    def fit(cls, points: Tensor, fallback: Tensor) -> "ShapePrior":
        """The prior of aligned points (R, K, 2).

        A point that none has takes its place in `fallback` (K, 2).
        """
        counts = points.isfinite().all(2).sum(0)
        mean = points.nanmean(0).where(counts[:, None] > 0, fallback)
        strays = (points - mean).nan_to_num()
        variances = strays.square().sum((0, 2)) / (2 * (counts - 1).clamp(min=1))
        if (counts > 1).any():  # a few references say little of one point, so all points have a say
            usual = variances[counts > 1].median()
            variances = ((variances + usual) / 2).where(counts > 1, variances.max())
        spreads = (variances + LEAST_SPREAD**2 * (1 + 1 / len(points) ** 2)).sqrt()

        apart = (mean[:, None] - mean).norm(dim=2) * (3**0.5 / _REACH)
        alike = _TOGETHER * (1 + apart) * (-apart).exp() + _ALONE * torch.eye(len(mean)).to(mean)
        smooth = torch.kron(alike * spreads * spreads[:, None], torch.eye(2).to(mean))
        seen = strays.flatten(1).T @ strays.flatten(1) / max(1, len(points) - 1)
        poses = _pose_modes(mean)
        smooth = smooth * min(1, _PRIOR_REFERENCES / len(points))
        return cls(mean, smooth + seen + POSE_SPREAD**2 * poses.T @ poses, spreads)

    @classmethod
    def anywhere(cls, points: Tensor) -> "ShapePrior":
        """The prior for points (R, K, 2) in upright frames: each may lie anywhere, whatever the others do."""
        mean = points.new_zeros(points.shape[1:])
        spreads = torch.full_like(mean[:, 0], _UPRIGHT_REACH)
        return cls(mean, spreads.square().repeat_interleave(2).diag(), spreads)

    def alone(self) -> tuple[Tensor, Tensor]:
        """Each point's mean (K, 2) and covariance (K, 2, 2), with nothing known of the others."""
        return self.mean, _blocks(self.covariance)

    def given_the_others(self, places: Tensor, uncertainties: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's mean and covariance, given measurements (N, K, 2) and (N, K, 2, 2) of the others."""
        measured, noise = places.cpu().double(), uncertainties.cpu().double()
        on_diagonal = torch.diag_embed(noise.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
        precision = torch.linalg.inv(self.covariance.cpu() + on_diagonal.flatten(1, 2).flatten(2, 3))
        pulls = (precision @ (measured - self.mean.cpu()).flatten(1)[..., None]).unflatten(1, (-1, 2))
        # Leave-one-out of a Gaussian process: Rasmussen and Williams, 2006, Eq. 5.12.
        predictive = torch.linalg.inv(_blocks(precision))
        return (measured - (predictive @ pulls)[..., 0]).to(places), (predictive - noise).to(places)


def _blocks(matrix: Tensor) -> Tensor:
    """The blocks (..., K, 2, 2) on the diagonal of matrices (..., 2K, 2K)."""
    return matrix.unflatten(-1, (-1, 2)).unflatten(-3, (-1, 2)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def _pose_modes(mean: Tensor) -> Tensor:
    """(4, 2K): how the points move when the frame shifts in x and in y, grows, and turns."""
    across = mean.new_tensor([1, 0]).expand_as(mean)
    return torch.stack([across, across.flip(1), mean, mean.flip(1) * mean.new_tensor([-1, 1])]).flatten(1)


def _in_frames(points: Tensor, frames: Tensor) -> Tensor:
    inside = geometry.apply(geometry.invert(frames)[:, None], points)
    return inside.where(inside.isfinite(), torch.nan)


def _normalised(shape: Tensor) -> Tensor:
    return (shape - shape.nanmean(0)) / transforms.size_of(shape)


def _centred(alignment: AlignedShapes) -> AlignedShapes:
    outline = _placed(alignment.outline)
    centre = (outline.amin(0) + outline.amax(0)) / 2
    frames = geometry.compose(alignment.frames, transforms.similarity(centre.new_zeros(()), 1.0, centre))
    return AlignedShapes(frames, alignment.points - centre, alignment.framing)


def _placed(points: Tensor) -> Tensor:
    """The points (N, 2) among (..., 2) that are not missing."""
    return points[points.isfinite().all(-1)]


def _best_frames(mean: Tensor, points: Tensor, reordered: Tensor) -> Tensor:
    plain = transforms.fit_similarity(mean, points)
    flipped = transforms.mirrored(transforms.fit_similarity(mean * mean.new_tensor([-1, 1]), reordered))
    sizes = points.new_tensor([transforms.size_of(shape) for shape in points])

    def misfit(frames: Tensor, targets: Tensor) -> Tensor:
        return (geometry.apply(frames[:, None], mean) - targets).norm(dim=2).nanmean(1) / sizes

    ours, theirs = misfit(plain, points), misfit(flipped, reordered)
    can_tell = (mean + reordered).isfinite().all(2).sum(1) > 2  # two points fit either way
    is_mirror_image = can_tell & (theirs < _MIRROR_GAIN * ours) & (ours > _MIRROR_MISFIT)
    return flipped.where(is_mirror_image[:, None, None], plain)


def _usual_heading(frames: Tensor, inside: Tensor) -> Tensor:
    """The heading that the references share, as networks know things best upright; or a level shape's."""
    angles = transforms.heading_of(frames) * (1 - 2 * transforms.is_mirrored(frames).to(frames.dtype))
    cos, sin = angles.cos().mean(), angles.sin().mean()
    if torch.hypot(cos, sin) > _SAME_HEADING:
        return torch.atan2(sin, cos)
    (xx, xy), (_, yy) = _placed(inside.nanmean(0)).T.cov()
    return -torch.atan2(2 * xy, xx - yy) / 2
