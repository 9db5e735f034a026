"""How far to trust the labels, and which photos to label next."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

import torch
import torch.nn.functional as F

from ..evaluation.case import shares_within
from ..io.labels.objects import LabelledObject
from .labeller import Labeller, mask_of
from .results import Finding

LEAST_REFERENCES, MOST_LEFT_OUT = 3, 10
SUGGESTIONS = 5


def leave_one_out(labeller: Labeller) -> dict[str, float]:
    """Some references' photos, each labelled from the other photos' references and compared with its own."""
    examples, model, measured = labeller.examples, labeller.model, []
    if len(examples) < LEAST_REFERENCES:
        return {}
    for example in examples[:: max(1, len(examples) // MOST_LEFT_OUT)][:MOST_LEFT_OUT]:
        truth = example.source
        others = [
            one
            for one in examples
            if one.source.image != truth.image and one.source.category == truth.category
        ]
        if others:
            finding = Labeller(model, others, labeller.mask_labels, min_score=0).label(
                model.encode(truth.image)
            )
            measured.append(agreement(finding, truth))
    return means(measured)


def agreement(finding: Finding, truth: LabelledObject) -> dict[str, float]:
    """PCK of the points that both have, against the longer side of the true box, and the masks' mean IoU."""
    found, figures = finding.annotation, dict[str, float]()
    if found is not None and len(truth.points):
        errors = (found.points - truth.points).norm(dim=1) / truth.side
        if len(errors := errors[errors.isfinite()]):
            figures |= shares_within(errors, {"PCK@0.05": 0.05, "PCK@0.1": 0.1})
    if names := {label.name for label, _ in truth.masks}:
        masks, overlaps = {} if found is None else found.masks, []
        for name in sorted(names):
            true = mask_of(truth, name, finding.size)
            ours = masks.get(name, torch.zeros_like(true))
            overlaps.append(float((ours & true).sum() / (ours | true).sum().clamp(min=1)))
        figures["IoU"] = fmean(overlaps)
    return figures


def means(rows: Iterable[dict[str, float]]) -> dict[str, float]:
    columns = defaultdict(list)
    for row in rows:
        for name, value in row.items():
            columns[name].append(value)
    return {name: fmean(values) for name, values in columns.items()}


def worth_labelling(findings: Sequence[tuple[str, Finding]]) -> list[str]:
    """Uncertain photos that do show the object, each unlike those before it."""
    doubts = [
        (name, one, 1 - one.annotation.certainty) for name, one in findings if one.annotation is not None
    ]
    if not (doubts := [entry for entry in doubts if entry[2] > 0]):
        return []
    looks = F.normalize(torch.stack([finding.look for _, finding, _ in doubts]), dim=1)
    worth, chosen = torch.tensor([doubt * finding.score for _, finding, doubt in doubts]) + 1e-6, []
    for _ in range(min(SUGGESTIONS, len(doubts))):
        chosen.append(best := int(worth.argmax()))
        worth = worth * (1 - looks @ looks[best]).clamp(0.01, 1)
        worth[chosen] = -1
    return [doubts[k][0] for k in chosen]
