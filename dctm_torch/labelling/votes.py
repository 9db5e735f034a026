"""The matcher's points beside the heads': how far they may be off, and a place between the two."""

from dataclasses import replace

from torch import Tensor

from ..labels.annotation import Annotation
from .fitted.frames import size_of

_FURTHEST = 0.1  # of the size. Two places that lie further apart are two opinions, and not one


def doubts_of(voted: Annotation) -> Tensor:
    """(K,): about the errors of the matcher's points, as shares of the object's size."""
    return 0.02 + 0.15 * (1 - voted.confidence)


def extent_of(one: Annotation) -> float:
    """The object's size in pixels, also where its points are too few to say."""
    return max(size_of(one.points), one.side / 2, 1)


def weighed(leading: Annotation, other: Annotation) -> Annotation:
    """Each point moves up to halfway to the other's, by their radii, unless they lie apart."""
    ours, theirs = leading.radii.square(), other.radii.square()
    reach = leading.radii.clamp(max=_FURTHEST * extent_of(leading))
    do_agree = other.visible & ((leading.points - other.points).norm(dim=1) < reach)
    between = leading.points.lerp(other.points, (ours / (ours + theirs)).clamp(max=0.5)[:, None])
    return replace(leading, points=between.where(do_agree[:, None], leading.points))
