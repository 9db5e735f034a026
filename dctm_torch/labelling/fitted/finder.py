"""Finding objects at any place, heading and size: search roughly, check the best finds, and drop doubles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import geometry
from . import frames as fr
from .batches import joined
from .check import Check, Checked
from .networks import Networks
from .pictures import Picture
from .search import Search, on_object, token_grid
from .specimens import Specimens

_CONVINCING = 0.85  # of the usual likeness. The search for one object ends at such a find
_LONE_USUAL = 0.7  # stands in for the usual likeness where there is a single reference
_CHECKED, _CHECKED_AT_A_PLACE, _MOST_CHECKED = 6, 3, 600
_WORTH_A_CHECK = 0.45  # of the best rough score, among many objects
_SAME_POSE = 0.25  # a `gap` under which the check would take two finds to one frame
_SAME_PLACE = 0.3  # of the size
_SAME_HEADING = math.radians(12)  # just over half a step of the rough search
_MOVED = 0.06  # a `gap` after which a frame is checked again
_SAME_OBJECT = 0.55  # the share of one find that lies on another
_MOST_TOKENS, _LEAST_SOUGHT = 5000, 24  # of a search for objects smaller than any reference, and their pixels
_SYMMETRIC = 0.93  # a kind is, if its mirror images keep this share of the usual likeness
_OTHER_HALF, _BESIDE = 0.8, 0.2  # or this share, if they lie so far beside the labelled half
_FLIP_GAIN, _TURN_GAIN, _OCTAVE_GAIN = 0.04, 0.04, 0.06  # shares by which an unusual find must be better
_RIVAL, _RIVALS = 0.88, 2  # other poses at a find's place that have this share of its likeness, and how many
_TRIED = 9  # references


@dataclass(frozen=True)
class Finder:
    search: Search
    check: Check
    outline: Tensor  # (N, 2)
    extent: Tensor  # (M, 2): the same, with the object's other half if only one is labelled
    shares: Tensor  # (R,): the references' sizes, as shares of their photos' diagonals
    headings: Tensor  # (R,)
    usual: float  # the likeness of a reference that the check did not learn from
    may_mirror: bool

    @classmethod
    def fit(cls, networks: Networks, specimens: Specimens, generator: torch.Generator) -> "Finder":
        search = Search.fit(networks, specimens, generator)
        check = Check.fit(networks, specimens, search.projection, generator)
        frames = specimens.alignment.frames
        diagonals = frames.new_tensor([math.hypot(*one.scene.box[2:]) for one in specimens.members])
        usual, mirrored, mirror = _own_likeness(networks, specimens, search, check)
        has_other_half = float(mirror[:, 2].norm()) > _BESIDE and mirrored > _OTHER_HALF * usual
        is_symmetric = specimens.twins is not None or mirrored > _SYMMETRIC * usual
        may_mirror = bool(fr.is_mirrored(frames).any()) if has_other_half else not is_symmetric
        outline = specimens.alignment.outline
        return cls(
            search,
            check,
            outline,
            torch.cat([outline, geometry.apply(mirror, outline)]) if has_other_half else outline,
            specimens.sizes / diagonals,
            fr.heading_of(frames),
            usual if specimens.can_hold_out else _LONE_USUAL,
            may_mirror,
        )

    def __call__(
        self, networks: Networks, photo: Picture, most: int | None, thorough: bool = True
    ) -> tuple[Checked, Checked]:
        """From one to `most` finds that do not overlap, the likeliest first; and their rivals.

        If no find convinces, a `thorough` search goes on to smaller objects, which is slow.
        """
        tried = Checked(self.outline.new_zeros(0, 2, 3), self.outline.new_zeros(0), self.outline.new_zeros(0))
        for sizes in self._sizes(photo, most == 1)[: None if thorough else 1]:
            searched = [self.search(networks, photo, size, 40 if most == 1 else 2000) for size in sizes]
            frames, scores = map(torch.cat, zip(*searched, strict=True))
            checked = self.check(networks, photo, self._worth_checking(photo, frames, scores, most))
            tried = self._settled(networks, photo, joined([tried, checked]), most)
            found = tried[self.apart(photo, tried.frames, tried.likeness)[:most]]
            if (found.likeness >= _CONVINCING * self.usual).sum() >= (most or 1):
                break
        return found, self._rivals(photo, found, tried)

    def apart(self, photo: Picture, frames: Tensor, likeness: Tensor) -> Tensor:
        """The numbers of finds (N, 2, 3), the likeliest first, without those that lie on a likelier one."""
        order = self._discounted(photo, frames, likeness).argsort(descending=True, stable=True)
        frames = frames[order]
        inner = self.check.places[on_object(self.check.places, self.outline) > 0.9]
        places = geometry.apply(frames[:, None], inner)
        is_kept = torch.ones_like(order, dtype=torch.bool)
        covered = torch.zeros_like(places[..., 0])
        for number, frame in enumerate(frames):
            if is_kept[number]:
                rest = slice(number + 1, None)
                under_it = on_object(geometry.apply(geometry.invert(frame), places[rest]), self.extent)
                covered[rest] = covered[rest].maximum(under_it)
                it_in_each = geometry.apply(geometry.invert(frames[rest])[:, None], places[number])
                overlaps = covered[rest].mean(1).maximum(on_object(it_in_each, self.outline).mean(1))
                is_kept[rest] &= overlaps < _SAME_OBJECT
        return order[is_kept]

    def _sizes(self, photo: Picture, is_single: bool) -> list[list[float]]:
        """The sizes to search at, an octave apart: first the references', then the larger and the smaller."""
        diagonal = math.hypot(*photo.size)
        middle, least, largest = (
            diagonal * float(x) for x in (self.shares.median(), self.shares.min(), self.shares.max())
        )
        octaves = [middle * 2**k for k in range(-5, 8) if k <= 0 or middle * 2**k < diagonal]
        usual = [middle] if is_single else [size for size in octaves if least / 1.5 < size < largest * 1.5]
        larger = [size for size in octaves if size > max(usual)]
        smaller = [
            [size]
            for size in reversed(octaves)
            if max(min(usual) / 5, _LEAST_SOUGHT) < size < min(usual)
            and math.prod(token_grid(photo, size)) <= _MOST_TOKENS
        ]
        return [usual + larger, *smaller]

    def _worth_checking(self, photo: Picture, frames: Tensor, scores: Tensor, most: int | None) -> Tensor:
        """The best rough finds that differ in pose, and only a few at any one place."""
        if not self.may_mirror:
            frames, scores = frames[~fr.is_mirrored(frames)], scores[~fr.is_mirrored(frames)]
        order = self._discounted(photo, frames, scores).argsort(descending=True)
        best = scores[order[0]]
        frames = frames[order][scores[order] >= min(_WORTH_A_CHECK * best, best)]
        if most == 1:
            leading = _distinct(frames, _CHECKED)
            upright = self._upright(frames)
            is_new = (fr.gap(upright[:, None], leading) > _MOVED).all(1)
            return torch.cat([leading, upright[is_new]])
        return _distinct(frames, min(_CHECKED * (most or _MOST_CHECKED), _MOST_CHECKED), _CHECKED_AT_A_PLACE)

    def _upright(self, frames: Tensor) -> Tensor:
        """The first plain and the first mirrored of the finds at the references' mean heading, if any.

        They get a check at any rank, as the rough search hardly tells a round object's headings apart.
        """
        usual = torch.atan2(self.headings.sin().sum(), self.headings.cos().sum())
        frames = frames[(fr.heading_of(frames) - usual).cos() > math.cos(_SAME_HEADING)]
        is_mirrored = fr.is_mirrored(frames)
        return torch.cat([frames[~is_mirrored][:1], frames[is_mirrored][:1]])

    def _settled(self, networks: Networks, photo: Picture, found: Checked, most: int | None) -> Checked:
        """A check is fair only in the right frame, so the best finds that moved are checked again."""
        order = self._discounted(photo, found.frames, found.likeness).argsort(descending=True)
        found = found[order]
        leading = torch.arange(len(found), device=order.device) < 2 * (most or len(found))
        again = leading & (found.moves > _MOVED) & (found.likeness > 0.4 * found.likeness[0])
        if not again.any():
            return found
        return joined([found[~again], self.check(networks, photo, found.frames[again])])

    def _rivals(self, photo: Picture, found: Checked, tried: Checked) -> Checked:
        """Other poses at the finds' places, so nearly as likely that only their points can decide."""
        scores = self._discounted(photo, tried.frames, tried.likeness)
        chosen = []
        for frame, least in zip(
            found.frames, _RIVAL * self._discounted(photo, found.frames, found.likeness), strict=True
        ):
            is_open = (tried.frames[..., 2] - frame[:, 2]).norm(dim=1) < _SAME_PLACE * fr.scale_of(frame)
            is_open &= (scores > least) & (fr.gap(frame, tried.frames) > _SAME_POSE)
            for _ in range(_RIVALS):
                if is_open.any():
                    chosen.append(best := int(scores.where(is_open, -1).argmax()))
                    is_open &= fr.gap(tried.frames[best], tried.frames) > _SAME_POSE
        return tried[torch.tensor(chosen, dtype=torch.long, device=scores.device)]

    def _discounted(self, photo: Picture, frames: Tensor, scores: Tensor) -> Tensor:
        """A find that is mirrored, or turned or sized as no reference is, must be better to win."""
        turns = (1 - (fr.heading_of(frames)[:, None] - self.headings).cos()).amin(1).clamp(max=0.5) * 2
        shares = fr.scale_of(frames) / math.hypot(*photo.size)
        octaves = (shares[:, None] / self.shares).log2().abs().amin(1).clamp(max=2)
        discounts = _FLIP_GAIN * fr.is_mirrored(frames).float() + _TURN_GAIN * turns + _OCTAVE_GAIN * octaves
        return scores - discounts * scores.abs()


def _distinct(frames: Tensor, count: int, at_a_place: float = math.inf) -> Tensor:
    """The first `count` of frames (N, 2, 3) that differ in pose from those before them."""
    rest = frames.cpu()
    chosen: list[Tensor] = []
    neighbours = torch.zeros_like(rest[:, 0, 0])
    while len(rest) and len(chosen) < count:
        chosen.append(first := rest[0])
        neighbours += (rest[..., 2] - first[:, 2]).norm(dim=1) < _SAME_PLACE * fr.scale_of(first)
        is_open = (fr.gap(first, rest) > _SAME_POSE) & (neighbours < at_a_place)
        rest, neighbours = rest[is_open], neighbours[is_open]
    return torch.stack(chosen).to(frames)


def _own_likeness(
    networks: Networks, specimens: Specimens, search: Search, check: Check
) -> tuple[float, float, Tensor]:
    """The median likeness of references, and of the best mirrored find near each; and its usual pose."""
    scores, mirrors = [], []
    for number, others in specimens.held_out(_TRIED):
        photo = Picture.of(specimens.members[number].close, networks.device)
        frames, rough = search(networks, photo, float(specimens.sizes[number]), 400)
        own = specimens.alignment.frames[number]
        is_flipped = fr.is_mirrored(frames) != fr.is_mirrored(own)
        flipped = _distinct(frames[is_flipped][rough[is_flipped].argsort(descending=True)], _CHECKED - 2)
        judge = check.of(others) if others.any() else check
        found = judge(networks, photo, torch.cat([own[None], flipped]))
        best = torch.stack([found.frames[0], found.frames[1 + found.likeness[1:].argmax()]])
        found = judge(networks, photo, best)
        scores.append(found.likeness)
        mirrors.append(geometry.compose(geometry.invert(own), found.frames[1]))
    plain, mirrored = torch.stack(scores).median(0).values.tolist()
    poses = torch.stack(mirrors).flatten(1)
    typical = torch.cdist(poses, poses).sum(1).argmin()
    return plain, mirrored, mirrors[int(typical)]
