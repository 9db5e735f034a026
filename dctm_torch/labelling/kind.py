"""Labelling the objects of one kind in a photo: find, place, sharpen, judge."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import geometry
from ..config import MIN_SCORE
from ..labels.annotation import Annotation, Category, box_around
from .fitted import frames as fr
from .fitted.batches import chosen, joined
from .fitted.check import Checked
from .fitted.finder import Finder
from .fitted.judge import Judge
from .fitted.networks import Networks
from .fitted.placer import Placer
from .gate import Gate
from .matched.framed import vote_in
from .radii import Radii
from .report import Report
from .tools import Photo, Tools

# These are shares of the likeness that references have.
_LIKE_ENOUGH = 0.72  # for a score of `MIN_SCORE`
_WORTH_PLACING = 0.6
_BEYOND_DOUBT = 0.85  # over which a find does not need the matcher's second opinion
_PRESENCE_SHARE = 0.6  # of the points' own look, beside the whole object's
_STEEPNESS = 12  # of the score
_PAIR_ALLOWANCE = 0.2  # where the gate judges, the matcher's own score may be lower by this
_AROUND_A_FIND = 0.75  # half the side of what the matcher sees of it, in units of its size
_MOST_VOTED = 30  # finds in one photo


@dataclass(frozen=True)
class Found:
    annotation: Annotation | None  # None if it was too unlikely to be looked at closely
    score: float


@dataclass(frozen=True)
class Heads:
    """What places the points of a find."""

    placer: Placer
    judge: Judge
    square: Tensor  # (2, 3): from what the matcher sees of a reference to the object's own coordinates


@dataclass(frozen=True)
class Kind:
    """All that was fitted for one category. With none of the optional parts, the matcher labels alone."""

    category: Category
    report: Report
    gate: Gate | None = None
    finder: Finder | None = None
    heads: Heads | None = None
    vote_radii: Radii | None = None  # beside `heads`, only if the matcher's votes are about as good

    def label(self, tools: Tools, photo: Photo, most: int | None, min_score: float) -> list[Found]:
        """Up to `most` objects and at least one, which may score under `min_score`."""
        if self.finder is None or (self.heads is None and most == 1):
            return [self._by_votes(tools, photo)]
        finds, rivals = self.finder(_needed(tools.networks), photo.picture, most)
        likeness = finds.likeness / self.finder.usual
        is_worth = likeness > _WORTH_PLACING
        if self.heads is None:
            squares = _upright_squares(finds.frames[: max(1, min(int(is_worth.sum()), _MOST_VOTED))])
            return [self._by_votes(tools, photo, square) for square in squares]
        if self.vote_radii is not None and most == 1 and likeness[0] < _BEYOND_DOUBT:
            return [self._by_votes(tools, photo)]
        is_worth[0] |= min_score < MIN_SCORE
        if not is_worth.any():
            return [Found(None, score_of(float(likeness[0]) - _LIKE_ENOUGH))]
        rivals = rivals[rivals.likeness > _WORTH_PLACING * self.finder.usual]
        return self._by_heads(tools, photo, joined([finds[is_worth], rivals]), min_score)[:most]

    def _by_heads(self, tools: Tools, photo: Photo, finds: Checked, min_score: float) -> list[Found]:
        assert self.finder is not None
        assert self.heads is not None
        placed = self.heads.placer(_needed(tools.networks), photo.picture, finds.frames)
        likeness = (finds.likeness / self.finder.usual).lerp(
            self.heads.judge.presence_of(placed), _PRESENCE_SHARE
        )
        kept = self.finder.apart(photo.picture, finds.frames, likeness)
        placed, scores = chosen(placed, kept), map(score_of, (likeness[kept] - _LIKE_ENOUGH).tolist())
        annotations = self.heads.judge(placed, self.category, photo.picture.size)
        found = []
        for one, frame, score in zip(annotations, placed.frames, scores, strict=True):
            one = self._with_votes(tools, photo, one, frame) if score >= min_score else one
            found.append(Found(replace(one, certainty=one.certainty * score), score))
        return found

    def _by_votes(self, tools: Tools, photo: Photo, square: Tensor | None = None) -> Found:
        voters = tools.voters(tools.of_kind(self.category.name))
        one, score = voters(photo.features) if square is None else vote_in(voters, photo.picture, square)
        if one is not None and self.gate is not None:
            margin = self.gate.margin(_needed(tools.networks), photo.picture, one.box)
            score = min(score + _PAIR_ALLOWANCE, score_of(margin))
        return Found(one and self._with_radii(one), score)

    def _with_radii(self, voted: Annotation) -> Annotation:
        if self.vote_radii is None:
            return voted
        shares = self.vote_radii(doubts_of(voted).to(self.vote_radii.scales)).cpu()
        return replace(voted, stated_radii=shares * extent_of(voted))

    def _with_votes(self, tools: Tools, photo: Photo, one: Annotation, frame: Tensor) -> Annotation:
        """The matcher's masks, and its points weighed in. It sees the object posed as a reference is."""
        references = tools.of_kind(self.category.name)
        if self.vote_radii is None and not any(other.annotation.mask_parts for other in references):
            return one
        assert self.heads is not None
        square = geometry.compose(frame, self.heads.square)
        if self.heads.judge.names_sides and fr.is_mirrored(square):
            square = fr.mirrored(square)
        voted, _ = vote_in(tools.voters(references), photo.picture, square)
        if voted is None:
            return one
        one = one if self.vote_radii is None else weighed(one, self._with_radii(voted))
        corners = [torch.tensor(one.box).view(2, 2), *(runs.corners for runs in voted.runs.values())]
        return replace(one, runs=voted.runs, box=box_around(corners))


def weighed(placed: Annotation, voted: Annotation) -> Annotation:
    """Each point between the two, nearer to the one with the smaller radius; at it, if they lie apart."""
    ours, theirs = (one.radii.nan_to_num(1e9).square() for one in (placed, voted))
    shares = ours / (ours + theirs)
    do_agree = (placed.points - voted.points).norm(dim=1) < placed.radii + voted.radii
    is_voted = shares > 0.5
    better = voted.points.where(is_voted[:, None], placed.points)
    return replace(
        placed,
        points=placed.points.lerp(voted.points, shares[:, None]).where(do_agree[:, None], better),
        confidence=voted.confidence.where(is_voted, placed.confidence),
        visible=voted.visible.where(is_voted, placed.visible),
        stated_radii=voted.radii.where(is_voted, placed.radii),
    )


def score_of(margin: float) -> float:
    """In [0, 1], and `MIN_SCORE` for a margin of 0."""
    return 1 / (1 + (1 / MIN_SCORE - 1) * math.exp(-_STEEPNESS * margin))


def doubts_of(voted: Annotation) -> Tensor:
    """(K,): about the errors of the matcher's points, as shares of the object's size."""
    return 0.02 + 0.15 * (1 - voted.confidence)


def extent_of(one: Annotation) -> float:
    """The object's size in pixels, also where its points are too few to say."""
    return max(fr.size_of(one.points), one.side / 2, 1)


def _upright_squares(frames: Tensor) -> Tensor:
    return fr.similarity(frames.new_zeros(()), _AROUND_A_FIND * fr.scale_of(frames), frames[..., 2])


def _needed(networks: Networks | None) -> Networks:
    if networks is None:
        raise RuntimeError("this labeller was fitted with networks that cannot be loaded now")
    return networks
