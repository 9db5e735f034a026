"""From a photo to its objects' points: find, place, sharpen and judge; or by the matcher's votes alone."""

from dataclasses import dataclass, replace

from torch import Tensor

from .. import geometry
from ..config import MIN_SCORE
from ..labels.annotation import Annotation, Category
from ..labels.names import mirrored_order
from .fitted import frames as fr
from .fitted.batches import joined
from .fitted.finder import TemplateFinder
from .fitted.judge import Judge
from .fitted.part_finder import PartFinder
from .fitted.pictures import Picture
from .fitted.placer import Placed, Placer
from .found import Found, extent_of, less_certain, score_of
from .radii import Radii, confidence_of
from .tools import Photo, Tools

# These are shares of the likeness that references have.
_LIKE_ENOUGH = 0.55  # for a score of `MIN_SCORE`
_FURTHER_LIKE_ENOUGH = 0.58  # the same for a further object, as look-alikes tend to lie near the first
_BEYOND_DOUBT = 0.75  # over it, a find needs no gate
_WORTH_PLACING = 0.5
_PRESENCE_SHARE = 0.6  # of the points' own look, beside the whole object's

_PAIR_ALLOWANCE = 0.2  # where the gate judges too, the matcher's own score may be lower by this


@dataclass(frozen=True)
class Heads:
    """What places and judges the points of a find."""

    placer: Placer
    judge: Judge

    def found(self, placed: Placed, category: Category, photo: Picture) -> list[Found]:
        """Scored by their points alone."""
        annotations = self.judge(placed, category, photo.size)
        objects = zip(
            annotations, self.placer.own_frames(placed), self.judge.presence_of(placed).tolist(), strict=True
        )
        return [
            Found(annotation, score_of(presence - _LIKE_ENOUGH), frame=frame, presence=presence)
            for annotation, frame, presence in objects
        ]


@dataclass(frozen=True)
class Fitted:
    finder: TemplateFinder | PartFinder
    heads: Heads
    square: (
        Tensor | None
    )  # (2, 3): from what the matcher sees of a reference to own coordinates, if it is posed

    def __call__(
        self,
        tools: Tools,
        photo: Photo,
        category: Category,
        most: int | None,
        min_score: float,
        thorough: bool,
    ) -> list[Found]:
        finder, networks, picture = self.finder, tools.fitting_networks, photo.picture

        # Find: each object's frame, and other poses that are nearly as likely there.
        finds = joined(finder(networks, picture, most, thorough))
        is_worth = finds.likeness > _WORTH_PLACING * finder.usual
        is_worth[0] |= min_score < MIN_SCORE
        if not is_worth.any():
            return [Found(None, score_of(float(finds.likeness[0]) / finder.usual - _LIKE_ENOUGH))]
        finds = finds[is_worth]

        # Place and sharpen the points in each frame.
        placed = self.heads.placer(networks, picture, finds.frames)

        # Judge: the points decide between poses, and a pose that stays in doubt widens the radii.
        candidates = self.heads.found(placed, category, picture)
        likeness = (finds.likeness / finder.usual).lerp(self.heads.judge.presence_of(placed), _PRESENCE_SHARE)
        found: list[Found] = []
        for number, rivals in finder.winners(picture, finds.frames, likeness)[:most]:
            candidate, own = candidates[number], float(likeness[number])
            annotation = _allowing_for(candidate.annotation, [candidates[k].annotation for k in rivals])
            found.append(
                replace(
                    candidate,
                    annotation=less_certain(annotation, own),
                    score=score_of(own - (_FURTHER_LIKE_ENOUGH if found else _LIKE_ENOUGH)),
                    likeness=own,
                    needs_the_gate=own < _BEYOND_DOUBT,
                    square=self.posed_square(placed.frames[number], category),
                )
            )
        return found

    def posed_square(self, frame: Tensor, category: Category) -> Tensor | None:
        """In which the matcher sees the object posed as a reference is. Left and right never swap."""
        if self.square is None:
            return None
        square = geometry.compose(frame, self.square)
        names_sides = mirrored_order(category.point_names) is not None
        return fr.mirrored(square) if names_sides and fr.is_mirrored(square) else square


@dataclass(frozen=True)
class Voting:
    """For `method="match"`, and for references whose points give no frame, such as those with masks alone."""

    radii: Radii | None  # None if nothing was fitted

    def __call__(
        self,
        tools: Tools,
        photo: Photo,
        category: Category,
        most: int | None,
        min_score: float,
        thorough: bool,
    ) -> list[Found]:
        """Always one object."""
        voted, score = tools.voters(tools.of_kind(category.name))(photo.features)
        if voted is None or self.radii is None:
            return [Found(voted, score)]
        shares = self.radii(doubts_of(voted).to(self.radii.scales)).cpu()
        return [
            Found(replace(voted, stated_radii=shares * extent_of(voted)), min(1, score + _PAIR_ALLOWANCE))
        ]


def doubts_of(voted: Annotation) -> Tensor:
    """(K,): about the errors of the matcher's points, as shares of the object's size."""
    return 0.02 + 0.15 * (1 - voted.confidence)


def _allowing_for(annotation: Annotation | None, rivals: list[Annotation | None]) -> Annotation:
    """With radii that also reach each point's place in the rival poses."""
    assert annotation is not None
    if not rivals:
        return annotation
    radii = annotation.radii
    for rival in filter(None, rivals):
        radii = radii.fmax((rival.points - annotation.points).norm(dim=1) + rival.radii / 2)
    confidence = confidence_of(radii / extent_of(annotation)).nan_to_num().minimum(annotation.confidence)
    certainty = float(confidence[annotation.labelled].mean())
    return replace(annotation, stated_radii=radii, confidence=confidence, certainty=certainty)
