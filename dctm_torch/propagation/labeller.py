"""Labelling one photo from encoded references."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..features import Features
from ..fields.sides import Sides
from ..geometry import Size
from ..io.labels.objects import Category, LabelledObject, box_around
from ..io.labels.shapes import Runs
from ..model import DCTM
from . import voting
from .examples import Example, most_alike
from .results import Annotation, Finding

MIN_VISIBLE = 0.2  # the confidence under which a point is taken for hidden
_LOOK_STRIDE = 8  # of the channels


class Labeller:
    def __init__(
        self, model: DCTM, examples: Sequence[Example], mask_labels: Sequence[Category], min_score: float
    ) -> None:
        if mask_labels and not model.config.bidirectional:
            raise ValueError("masks are carried by the backward match, which needs bidirectional=True")
        self.model, self.examples, self.mask_labels, self.min_score = model, examples, mask_labels, min_score

    @torch.no_grad()
    def label(self, photo: Features, known: LabelledObject | None = None) -> Finding:
        """`known` is the photo's own labels, if it is a reference. They stay, and the rest is filled in."""
        kinds = [one for one in self.examples if known is None or one.source.category == known.category]
        voters = most_alike(kinds, photo)
        with self.model.pipeline.own_modes():
            matches = self.model.pipeline.match_each([(voter.features, photo) for voter in voters])
            return self.decide(photo, voters, matches, known)

    def decide(
        self,
        photo: Features,
        voters: list[Example],
        matches: list[Sides],
        known: LabelledObject | None = None,
    ) -> Finding:
        [size], category = photo.sizes, voters[0].source.category
        scores = torch.cat([sides.forward.pair_score for sides in matches])
        score = 1.0 if known else float(scores.topk(min(2, len(scores))).values.mean())
        look = F.adaptive_avg_pool2d(photo.maps[0][0, ::_LOOK_STRIDE].cpu(), 2).flatten()
        if score < self.min_score:
            return Finding(size, score, None, look)

        box = _box_in_photo(voters, matches, scores)
        places, confidence, visible = self._points(photo, voters, matches, box)
        points = geometry.to_pixels(places, size).cpu()
        runs, mask_certainty = self._masks(photo, voters, matches, scores)
        if known is not None:
            given = known.labelled
            shown = torch.tensor([k not in known.hidden for k in range(len(given))], dtype=torch.bool)
            points = known.points.where(given[:, None], points)
            confidence = confidence.masked_fill(given, 1)
            visible = shown.where(given, visible)
            runs |= {label.name: Runs.of_mask(mask_of(known, label.name, size)) for label, _ in known.masks}

        is_placed = points.isfinite().all(1)
        corners = [points[visible], *(one.corners for one in runs.values())]
        if not runs and (voters[0].source.given_box is not None or not visible.any()):
            corners.append(geometry.to_pixels(box.clamp(-1, 1), size).cpu() + 0.5)
        if not is_placed.any() and not runs:
            return Finding(size, score, None, look)
        certainties = [*([float(confidence[is_placed].mean())] if is_placed.any() else []), *mask_certainty]
        certainty = 1.0 if known else sum(certainties) / len(certainties)
        bounds = known.box if known and known.given_box else box_around(corners)
        return Finding(
            size,
            score,
            Annotation(
                category.name, category.point_names, points, confidence, visible, bounds, certainty, runs
            ),
            look,
        )

    def _points(
        self, photo: Features, voters: list[Example], matches: list[Sides], box: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Their places in unit coordinates, their confidence, and whether they can be seen."""
        if not len(voters[0].points):
            return (
                torch.zeros_like(voters[0].points),
                torch.zeros(0, dtype=torch.float32),
                torch.zeros(0, dtype=torch.bool),
            )
        solutions = [
            (sides.forward, voter.points[None]) for voter, sides in zip(voters, matches, strict=True)
        ]
        pixels = box.new_tensor(photo.sizes[0][::-1])
        votes = voting.Votes(
            torch.cat([solution.transfer(points) for solution, points in solutions]),
            torch.cat(
                [solution.at_points(solution.trust_at, points) for solution, points in solutions]
            ).nan_to_num(),
            torch.stack([voter.looks for voter in voters]),
            pixels / (box.diff(dim=0) * pixels).max().clamp(min=0.1 * pixels.max()),
        )
        places, confidence = voting.elect_points(votes, photo.maps[0][0])
        # A point that the references had to guess at is hidden here too.
        cast, shown = votes.places.isfinite().all(2).sum(0), votes.looks.any(2).sum(0)
        return places, confidence.cpu(), ((confidence >= MIN_VISIBLE) & (3 * shown > cast)).cpu()

    def _masks(
        self, photo: Features, voters: list[Example], matches: list[Sides], scores: Tensor
    ) -> tuple[dict[str, Runs], list[float]]:
        """Those that were found, and how far the references agreed on them, if there are any."""
        has_label = torch.stack([voter.masks.flatten(1).any(1) for voter in voters])
        if not has_label.any():
            return {}, []
        used, side = has_label.any(0), voting.MASK_SIDE
        places, pulled, weights, by_look = geometry.centres(side, scores.device)[None], [], [], []
        for voter, sides, score in zip(voters, matches, scores, strict=True):
            masks, backward = voter.masks[used].to(places.dtype), sides.reversed().forward
            is_seen = geometry.inside(backward.into_frame(places))
            pulled.append(geometry.sample(masks[None], backward.grid((side, side)), "zeros")[0] * is_seen)
            weights.append(score + backward.trust((side, side))[0] + 0.01)
            by_look.append(voting.carried_by_look(masks, voter.features.maps[0][0], photo.maps[0][0]))
        image = geometry.resize(photo.images, side)[0]
        likely = voting.elect_masks(
            torch.stack(pulled), torch.stack(weights), torch.stack(by_look), has_label[:, used], image
        )
        names = [
            label.name for label, is_used in zip(self.mask_labels, used.tolist(), strict=True) if is_used
        ]
        runs = {
            name: Runs.of_mask(mask)
            for name, mask in zip(names, voting.decided(likely, photo.sizes[0]), strict=True)
            if mask.any()
        }
        agreement = (likely * (likely > 0.5)).sum() / (likely.maximum(likely.round()).sum() + 1e-6)
        return runs, [float(agreement * scores.mean())]


def mask_of(one: LabelledObject, name: str, size: Size) -> Tensor:
    """(H, W) bool: all of an object's shapes of one label."""
    return torch.stack([shape.mask(size) for label, shape in one.masks if label.name == name]).any(0)


def _box_in_photo(voters: list[Example], matches: list[Sides], scores: Tensor) -> Tensor:
    """(2, 2): the references' boxes, moved and scaled as their confident cells are, and averaged."""
    boxes = []
    for voter, sides in zip(voters, matches, strict=True):
        ours = geometry.apply(geometry.frame_of(voter.box.flatten()), geometry.centres(12, scores.device))[
            None
        ]
        weights = (sides.forward.trust_at(ours).flatten() + 1e-3).square()
        weights = weights[:, None] / weights.sum()
        both = torch.stack([ours.flatten(0, 2), sides.forward.transfer(ours.flatten(1, 2))[0]])
        centres = (weights * both).sum(1, keepdim=True)
        spreads = (weights * (both - centres).abs()).sum(1) + 1e-6
        boxes.append(centres[1] + (voter.box - centres[0]) * spreads[1] / spreads[0])
    shares = (scores + 1e-3) / (scores + 1e-3).sum()
    return (torch.stack(boxes) * shares[:, None, None]).sum(0)
