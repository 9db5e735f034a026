"""Fitting a category: which route its references allow, and what held-out ones say of it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .. import geometry, transforms
from ..labels.annotation import Annotation, Category
from ..labels.names import mirrored_order
from ..labels.scores import agreement, means, pck
from ..runtime.sampling import at_even_steps
from .bank import EncodedPhoto, ReferenceBank
from .category import CategoryModel
from .detection import extent_of
from .finding.aligning import aligned, upright
from .finding.parts import PartFinder
from .finding.templates import TemplateFinder
from .judging.confidence import PointConfidence
from .judging.gate import Gate
from .judging.radii import Radii
from .kept import Reference
from .outlines.outliner import Outliner
from .placing.filters import PART_FILTERS, RIGID_FILTERS, VARIED_FILTERS
from .placing.fitting import ProgressCallback, fit_placer
from .report import HeldOutResult, Report, name_of
from .routes import FittedRoute, PointModel, VotingRoute, vote_uncertainties
from .views.networks import Networks
from .views.pictures import Picture
from .views.shape import LEAST_SIZE, Framing, alignable
from .views.specimens import Specimens

_MOST_FITTED = 100  # references of one kind. Of more, so many are taken at even steps
_WORTH_HEATMAPS = 20  # references
_MOST_POINTS = 1000
_MOST_VOTED_ON = 10  # held-out references
_USUAL_VOTE_SCALE = 2.0  # of the radii
_ALIKE = 0.6  # the usual similarity of specimens that are all seen from one side
_COMPLETE = 0.75  # the share of the points under which references show different sides, and fit any shape
_TEMPLATE_ERROR = 0.04  # of the size: what an unsure template's frame adds to the misfit of the mean shape


def voting_category(bank: ReferenceBank, category: Category) -> CategoryModel:
    """A category that the matcher labels, with nothing fitted."""
    voted = _voted_on(bank, bank.of_kind(category.name))
    return CategoryModel(category, _report_of_votes(category, voted), (VotingRoute(None),))


def fit_category(
    bank: ReferenceBank, networks: Networks, category: Category, progress: ProgressCallback
) -> CategoryModel:
    generator = torch.Generator().manual_seed(bank.model.seed)
    references = bank.of_kind(category.name)
    has_masks = any(reference.annotation.mask_parts for reference in references)
    members = _fit_for_fitting(references)
    voted = _voted_on(bank, references) if has_masks or not members else []

    if members:
        fitted = [
            _fitted_route(bank, category, members, specimens, finder, generator, progress)
            for specimens, finder in _finders(bank, category, members, generator)
        ]
        _, placed, slips = fitted[0]
        report = Report.of(category, placed, _accuracy(placed, voted))
        kind = CategoryModel(
            category, replace(report, slips=report.slips + slips), tuple(route for route, *_ in fitted)
        )
    else:
        kind = CategoryModel(
            category, _report_of_votes(category, voted), (VotingRoute(_vote_radii(category, voted)),)
        )
    outliner = Outliner.fit(bank, networks, references, generator)
    return replace(kind, gate=Gate.fit(networks, references), outliner=outliner)


def shows_several(references: Sequence[Reference]) -> bool:
    """Whether one photo has more than one of the references."""
    return (
        max(Counter((reference.digest, reference.annotation.image) for reference in references).values()) > 1
    )


def _finders(
    bank: ReferenceBank, category: Category, members: Sequence[Reference], generator: torch.Generator
) -> list[tuple[Specimens, TemplateFinder | PartFinder]]:
    """The finder for a category.

    Look-alikes get templates, and others whichever finder comes nearer to held-out references. A single
    reference gets both.
    """
    networks, twins = bank.fitting_networks, mirrored_order(category.point_names)
    specimens = [member.specimen for member in members]

    def by_parts() -> tuple[Specimens, PartFinder]:
        loose = upright(specimens, twins, networks.device)
        return loose, PartFinder.fit(networks, loose, bank.model.config.image_size)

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
    bank: ReferenceBank,
    category: Category,
    members: Sequence[Reference],
    specimens: Specimens,
    finder: TemplateFinder | PartFinder,
    generator: torch.Generator,
    progress: ProgressCallback,
) -> tuple[FittedRoute, list[HeldOutResult], tuple[str, ...]]:
    """A route, the held-out references as it labels them, and a sentence on each with swapped sides."""
    is_posed = isinstance(finder, TemplateFinder)
    placer, held_out = fit_placer(
        bank.fitting_networks,
        specimens,
        bank.model.config.image_size,
        generator,
        lambda done: progress(0.25 + 0.75 * done),
        (RIGID_FILTERS if finder.usual > _ALIKE else VARIED_FILTERS) if is_posed else PART_FILTERS,
        with_heatmaps=len(specimens) >= _WORTH_HEATMAPS,
    )
    truths = [member.annotation for member in members]
    names_sides = mirrored_order(category.point_names) is not None
    judge = PointConfidence.fit(specimens, held_out, truths, names_sides)
    route = FittedRoute(
        finder,
        PointModel(placer, judge),
        _square_in_own_coordinates(members[0], specimens) if is_posed else None,
    )
    if held_out is None:
        return route, [], ()

    found = judge(held_out.placed, category, None)
    presence = judge.presence_of(held_out.placed).tolist()
    trials = list(map(HeldOutResult, (truths[k] for k in held_out.views.owners.tolist()), found, presence))
    looks_alike_mirrored = isinstance(finder, TemplateFinder) and not (names_sides or finder.may_mirror)
    return route, trials, _mirror_slips(specimens, truths) if looks_alike_mirrored else ()


def _fit_for_fitting(references: Sequence[Reference]) -> list[Reference]:
    points = torch.stack([reference.annotation.points for reference in references])
    if not 1 < points.shape[1] <= _MOST_POINTS:
        return []
    is_labelled = points.isfinite().all(2)
    has_a_size = torch.tensor([transforms.size_of(own) >= LEAST_SIZE for own in points])
    # A few references that no shared points tie to the others can go, if no point goes with them.
    for are_usable in (alignable(points), has_a_size):
        if are_usable.any() and is_labelled.any(0).equal(is_labelled[are_usable].any(0)):
            usable = are_usable.nonzero()[:, 0]
            steps = torch.linspace(0, len(usable) - 1, min(len(usable), _MOST_FITTED)).round().long()
            return [references[k] for k in usable[steps].tolist()]
    return []


def _voted_on(bank: ReferenceBank, references: Sequence[Reference]) -> list[HeldOutResult]:
    """Some references, labelled by the matcher from other photos."""
    trials = []
    for reference in at_even_steps(references, _MOST_VOTED_ON):
        if others := [other for other in references if other.digest != reference.digest]:
            photo = EncodedPhoto(bank.model, Picture.of(reference.scene, bank.model.device))
            if found := bank.voters(others)(photo.features)[0]:
                trials.append(HeldOutResult(reference.annotation, found))
    return trials


def _report_of_votes(category: Category, voted: Sequence[HeldOutResult]) -> Report:
    return Report.of(category, voted, [agreement(result.found, result.truth) for result in voted])


def _vote_radii(category: Category, voted: Sequence[HeldOutResult]) -> Radii:
    nothing = torch.zeros(0, len(category.point_names), dtype=torch.float32)
    errors = torch.cat([nothing, *(result.errors[None] / extent_of(result.found) for result in voted)])
    uncertainties = torch.cat([nothing, *(vote_uncertainties(result.found)[None] for result in voted)])
    return Radii.fit(errors, uncertainties, len(voted), _USUAL_VOTE_SCALE)


def _accuracy(placed: Sequence[HeldOutResult], voted: Sequence[HeldOutResult]) -> list[dict[str, float]]:
    """For each reference, the PCK of the placed points and the IoU of the matcher's masks."""
    by_votes = {
        result.truth: agreement(result.found, result.truth) for result in voted if result.truth.mask_parts
    }
    return [
        by_votes.get(truth, {})
        | means(pck(result.found.points, truth) for result in placed if result.truth is truth)
        for truth in dict.fromkeys(result.truth for result in placed)
    ]


def _mirror_slips(specimens: Specimens, truths: Sequence[Annotation]) -> tuple[str, ...]:
    """A sentence on each mirrored reference. If the object is symmetric, its labels are swapped."""
    is_mirrored = transforms.is_mirrored(specimens.alignment.frames).tolist()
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
