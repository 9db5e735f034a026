"""Fitting a kind: which route its references allow, and what held-out ones say of it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import geometry
from ..labels.annotation import Annotation, Category
from ..labels.names import mirrored_order
from ..labels.scores import agreement, means, pck
from .fitted import frames as fr
from .fitted.aligning import aligned, upright
from .fitted.finder import TemplateFinder
from .fitted.fitting import Progress, fit_placer
from .fitted.heads import PART_RECIPES, RECIPES, UNLIKE_RECIPES
from .fitted.judge import Judge
from .fitted.networks import Networks
from .fitted.part_finder import PartFinder
from .fitted.pictures import Picture
from .fitted.shape import LEAST_SIZE, Framing, alignable
from .fitted.specimens import Specimens
from .found import extent_of
from .gate import Gate
from .kept import Reference
from .kind import Kind
from .outlines.outliner import Outliner
from .radii import Radii
from .report import Report, Trial, name_of
from .routes import Fitted, Heads, Voting, doubts_of
from .tools import Photo, Tools

_MOST_FITTED = 100  # references of one kind. Of more, so many are taken at even steps
_MOST_POINTS = 1000
_MOST_VOTED_ON = 10  # held-out references
_USUAL_VOTE_SCALE = 2.0  # of the radii
_ALIKE = 0.6  # the usual likeness of specimens that are all seen from one side
_COMPLETE = 0.75  # the share of the points under which references show different sides, and fit any shape
_TEMPLATE_ERROR = 0.04  # of the size: what an unsure template's frame adds to the misfit of the mean shape


def matched_kind(tools: Tools, category: Category) -> Kind:
    """With nothing fitted."""
    voted = _voted_on(tools, tools.of_kind(category.name))
    return Kind(category, _report_of_votes(category, voted), (Voting(None),))


def fitted_kind(tools: Tools, networks: Networks, category: Category, progress: Progress) -> Kind:
    generator = torch.Generator().manual_seed(tools.model.seed)
    references = tools.of_kind(category.name)
    has_masks = any(reference.annotation.mask_parts for reference in references)
    members = _fit_for_fitting(references)
    voted = _voted_on(tools, references) if has_masks or not members else []

    if members:
        fitted = [
            _fitted_route(tools, category, members, specimens, finder, generator, progress)
            for specimens, finder in _finders(tools, category, members, generator)
        ]
        _, placed, slips = fitted[0]
        report = Report.of(category, placed, _accuracy(placed, voted))
        kind = Kind(
            category, replace(report, slips=report.slips + slips), tuple(route for route, *_ in fitted)
        )
    else:
        kind = Kind(category, _report_of_votes(category, voted), (Voting(_vote_radii(category, voted)),))
    outliner = Outliner.fit(tools, networks, references, generator)
    return replace(kind, gate=Gate.fit(networks, references), outliner=outliner)


def shows_several(references: Sequence[Reference]) -> bool:
    """Whether one photo has more than one of them."""
    return max(Counter((one.digest, one.annotation.image) for one in references).values()) > 1


def _finders(
    tools: Tools, category: Category, members: Sequence[Reference], generator: torch.Generator
) -> list[tuple[Specimens, TemplateFinder | PartFinder]]:
    """Templates for look-alikes, and else whichever comes nearer to held-out references. One gets both."""
    networks, twins = tools.fitting_networks, mirrored_order(category.point_names)
    specimens = [member.specimen for member in members]

    def by_parts() -> tuple[Specimens, PartFinder]:
        loose = upright(specimens, twins, networks.device)
        return loose, PartFinder.fit(networks, loose, tools.model.config.image_size)

    if not alignable(torch.stack([specimen.points for specimen in specimens])).all():
        return [by_parts()]
    posed = aligned(networks, specimens, twins, generator)
    templates = TemplateFinder.fit(networks, posed, generator)
    if len(members) == 1:
        return [(posed, templates), by_parts()]
    if templates.usual > _ALIKE or posed.alignment.framing is Framing.RIG or shows_several(members):
        return [(posed, templates)]
    loose, parts = by_parts()
    has_one_shape = posed.alignment.points.isfinite().float().mean() > _COMPLETE
    are_templates_nearer = has_one_shape and posed.alignment.misfit + _TEMPLATE_ERROR < parts.error
    return [(posed, templates) if are_templates_nearer else (loose, parts)]


def _fitted_route(
    tools: Tools,
    category: Category,
    members: Sequence[Reference],
    specimens: Specimens,
    finder: TemplateFinder | PartFinder,
    generator: torch.Generator,
    progress: Progress,
) -> tuple[Fitted, list[Trial], tuple[str, ...]]:
    """With the held-out references as it labels them, and a sentence on each with swapped sides."""
    is_posed = isinstance(finder, TemplateFinder)
    placer, held_out = fit_placer(
        tools.fitting_networks,
        specimens,
        tools.model.config.image_size,
        generator,
        lambda done: progress(0.25 + 0.75 * done),
        (RECIPES if finder.usual > _ALIKE else UNLIKE_RECIPES) if is_posed else PART_RECIPES,
    )
    truths = [member.annotation for member in members]
    names_sides = mirrored_order(category.point_names) is not None
    judge = Judge.fit(specimens, held_out, truths, names_sides)
    route = Fitted(
        finder, Heads(placer, judge), _square_in_own_coordinates(members[0], specimens) if is_posed else None
    )
    if held_out is None:
        return route, [], ()

    found = judge(held_out.placed, category, None)
    presence = judge.presence_of(held_out.placed).tolist()
    trials = list(map(Trial, (truths[k] for k in held_out.views.owners.tolist()), found, presence))
    looks_alike_mirrored = isinstance(finder, TemplateFinder) and not (names_sides or finder.may_mirror)
    return route, trials, _mirror_slips(specimens, truths) if looks_alike_mirrored else ()


def _fit_for_fitting(references: Sequence[Reference]) -> list[Reference]:
    points = torch.stack([reference.annotation.points for reference in references])
    if not 1 < points.shape[1] <= _MOST_POINTS:
        return []
    is_labelled = points.isfinite().all(2)
    has_a_size = torch.tensor([fr.size_of(own) >= LEAST_SIZE for own in points])
    # A few references that no shared points tie to the others can go, if no point goes with them.
    for are_usable in (alignable(points), has_a_size):
        if are_usable.any() and is_labelled.any(0).equal(is_labelled[are_usable].any(0)):
            usable = are_usable.nonzero()[:, 0]
            steps = torch.linspace(0, len(usable) - 1, min(len(usable), _MOST_FITTED)).round().long()
            return [references[k] for k in usable[steps].tolist()]
    return []


def _voted_on(tools: Tools, references: Sequence[Reference]) -> list[Trial]:
    """Some references, labelled by the matcher from other photos."""
    trials = []
    for reference in references[:: math.ceil(len(references) / _MOST_VOTED_ON)]:
        if others := [other for other in references if other.digest != reference.digest]:
            photo = Photo(tools.model, Picture.of(reference.scene, tools.model.device))
            if found := tools.voters(others)(photo.features)[0]:
                trials.append(Trial(reference.annotation, found))
    return trials


def _report_of_votes(category: Category, voted: Sequence[Trial]) -> Report:
    return Report.of(category, voted, [agreement(one.found, one.truth) for one in voted])


def _vote_radii(category: Category, voted: Sequence[Trial]) -> Radii:
    nothing = torch.zeros(0, len(category.point_names), dtype=torch.float32)
    errors = torch.cat([nothing, *(one.errors[None] / extent_of(one.found) for one in voted)])
    doubts = torch.cat([nothing, *(doubts_of(one.found)[None] for one in voted)])
    return Radii.fit(errors, doubts, len(voted), _USUAL_VOTE_SCALE)


def _accuracy(placed: Sequence[Trial], voted: Sequence[Trial]) -> list[dict[str, float]]:
    """For each reference, the heads' PCK and the matcher's IoU."""
    by_votes = {one.truth: agreement(one.found, one.truth) for one in voted if one.truth.mask_parts}
    return [
        by_votes.get(truth, {}) | means(pck(one.found.points, truth) for one in placed if one.truth is truth)
        for truth in dict.fromkeys(one.truth for one in placed)
    ]


def _mirror_slips(specimens: Specimens, truths: Sequence[Annotation]) -> tuple[str, ...]:
    """An object that looks the same in a mirror was not mirrored: its labels were."""
    is_mirrored = fr.is_mirrored(specimens.alignment.frames).tolist()
    return tuple(
        f"{name_of(truth)} disagrees with the other references: its left and right may be swapped"
        for truth, is_odd in zip(truths, is_mirrored, strict=True)
        if is_odd
    )


def _square_in_own_coordinates(first: Reference, specimens: Specimens) -> Tensor:
    height, width = first.scene.box[3], first.scene.box[2]
    to_pixels = torch.tensor([[width, 0, width - 1], [0, height, height - 1]], dtype=torch.float32) / 2
    in_pixels = geometry.compose(to_pixels, first.square.frame[0]).to(specimens.device)
    return geometry.compose(geometry.invert(specimens.alignment.frames[0]), in_pixels)
