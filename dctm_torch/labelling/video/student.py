"""Quick heads for one video, which learn from the slow labeller's answers on a sample of its frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import geometry
from ...labels.annotation import Annotation, Category
from ...labels.names import mirrored_order
from ..fitted import frames as fr
from ..fitted.aligning import aligned
from ..fitted.fitting import fit_placer
from ..fitted.heads import QUICK_RECIPES
from ..fitted.judge import Judge
from ..fitted.networks import Networks
from ..fitted.pictures import Picture
from ..fitted.placer import Placed
from ..fitted.shape import LEAST_SIZE, Alignment
from ..fitted.specimens import Specimen, Specimens, close_up
from ..found import Found
from ..kind import Kind
from ..radii import confidence_of
from ..routes import Heads

LEAST_EXAMPLES = 20
_SIDES = (140, 224)  # of its views. The larger is tried if the smaller is not exact enough
_USUALLY_SURE = 0.95  # the share of the sample that it does not doubt
_LEAST_PRESENCE = 0.6
# Its mean distance from the teacher's points, as a share of their radii. Up to this, it is about as exact.
_MOST_DISAGREEMENT = 0.3
_LEAST_RADIUS = 1.0  # pixels. No person's labels are finer


@dataclass(frozen=True)
class Example:
    """An object as the teacher labelled it."""

    annotation: Annotation
    frame: Tensor | None
    specimen: Specimen

    @classmethod
    def of(cls, found: Found, photo: Picture) -> "Example | None":
        """None if it has too few points to learn from."""
        one = found.annotation
        if one is None or (size := fr.size_of(one.points)) < LEAST_SIZE or one.stated_radii is None:
            return None
        close = close_up(photo, one.points, size if found.frame is None else float(fr.scale_of(found.frame)))
        return cls(one, found.frame, Specimen(one.points, one.visible, close, close))


@dataclass(frozen=True)
class Student:
    heads: Heads
    most_doubt: float  # over it, it leaves an object to the teacher
    teachers_radii: Tensor  # (K,), as shares of the size. Its own know only how far it is from the teacher
    disagreement: float

    @classmethod
    def taught(
        cls, networks: Networks, kind: Kind, examples: Sequence[Example], generator: torch.Generator
    ) -> "Student | None":
        """None if it cannot come near enough to the teacher, on frames that it did not learn from."""
        if len(examples) < LEAST_EXAMPLES:
            return None
        specimens = _specimens(networks, kind, examples, generator)
        students = (cls._fitted(networks, kind, examples, specimens, side, generator) for side in _SIDES)
        return next((one for one in students if one.disagreement <= _MOST_DISAGREEMENT), None)

    @classmethod
    def _fitted(
        cls,
        networks: Networks,
        kind: Kind,
        examples: Sequence[Example],
        specimens: Specimens,
        side: int,
        generator: torch.Generator,
    ) -> "Student":
        placer, held_out = fit_placer(networks, specimens, side, generator, lambda _: None, QUICK_RECIPES)
        assert held_out is not None
        annotations = [one.annotation for one in examples]
        names_sides = mirrored_order(kind.category.point_names) is not None
        heads = Heads(placer, Judge.fit(specimens, held_out, annotations, names_sides))
        if kind.fitted is not None:  # its boxes are those that a person drew
            heads = replace(heads, judge=replace(heads.judge, rims=kind.fitted.heads.judge.rims))

        sizes = specimens.sizes.cpu()
        radii = (torch.stack([one.radii for one in annotations]) / sizes[:, None]).nanmedian(0).values
        student = cls(heads, float(held_out.placed.doubts.mean(1).quantile(_USUALLY_SURE)), radii, 0.0)
        counts = student._is_sure(held_out.placed)[:, None] & held_out.views.visible
        distance = float((held_out.placed.places - held_out.views.points).norm(dim=2)[counts].mean())
        radius = max(float(radii.nanmean()), _LEAST_RADIUS / float(sizes.median()))
        return replace(student, disagreement=distance / radius)

    def __call__(
        self, networks: Networks, photo: Picture, category: Category, frames: Tensor
    ) -> list[Found | None]:
        """The objects that are about in frames (N, 2, 3), and None for those that it doubts."""
        placed = self.heads.placer(networks, photo, frames)
        found = self.heads.found(placed, category, photo)
        return [
            self._with_all_doubts(one) if is_sure else None
            for one, is_sure in zip(found, self._is_sure(placed).tolist(), strict=True)
        ]

    def _is_sure(self, placed: Placed) -> Tensor:
        is_present = self.heads.judge.presence_of(placed) > _LEAST_PRESENCE
        return is_present & (placed.doubts.mean(1) <= self.most_doubt)

    def _with_all_doubts(self, found: Found) -> Found:
        one = found.annotation
        assert one is not None
        assert found.frame is not None
        size = float(fr.scale_of(found.frame))
        shares = self.teachers_radii.fmax(one.radii / size).where(one.labelled, torch.nan)
        confidence = confidence_of(shares).nan_to_num()
        certainty = float(confidence[one.labelled].mean())
        one = replace(one, stated_radii=shares * size, confidence=confidence, certainty=certainty)
        return replace(found, annotation=one)


def _specimens(
    networks: Networks, kind: Kind, examples: Sequence[Example], generator: torch.Generator
) -> Specimens:
    """In the teacher's own coordinates if it has them, so that each can go on from where the other was."""
    members = [one.specimen for one in examples]
    if kind.fitted is None:
        return aligned(networks, members, mirrored_order(kind.category.point_names), generator)
    frames = torch.stack([one.frame for one in examples if one.frame is not None])
    columns = kind.fitted.heads.judge.columns
    points = torch.stack([one.points for one in members]).to(frames)
    points = points.take_along_dim(columns[fr.is_mirrored(frames).long()][..., None], 1)
    own = geometry.apply(geometry.invert(frames)[:, None], points)
    return Specimens(members, Alignment(frames, own, kind.fitted.heads.placer.framing), columns)
