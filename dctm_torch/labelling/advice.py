"""How accurate the labels are, and which photos to label next."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F

from ..labels.scores import agreement, means
from .labeller import Labeller
from .results import Record

LEAST_REFERENCES, MOST_LEFT_OUT = 3, 10
SUGGESTIONS = 5


def leave_one_out(labeller: Labeller) -> dict[str, float]:
    """Some references' photos, each labelled from the other photos' references and compared with its own."""
    references, model, measured = labeller.references, labeller.model, []
    if len(references) < LEAST_REFERENCES:
        return {}
    for reference in references[:: max(1, len(references) // MOST_LEFT_OUT)][:MOST_LEFT_OUT]:
        truth = reference.annotation
        others = [
            one
            for one in references
            if one.annotation.image != truth.image and one.annotation.kind == truth.kind
        ]
        if others:
            record = Labeller(model, others, labeller.mask_labels, min_score=0).label(
                model.encode(truth.image.pixels())
            )
            measured.append(agreement(record.annotation, truth))
    return means(measured)


def worth_labelling(records: Sequence[tuple[str, Record]]) -> list[str]:
    """Uncertain photos that do show the object, each unlike those before it."""
    doubts = [
        (name, one, 1 - one.annotation.certainty) for name, one in records if one.annotation is not None
    ]
    if not (doubts := [entry for entry in doubts if entry[2] > 0]):
        return []
    embeddings = F.normalize(torch.stack([record.embedding for _, record, _ in doubts]), dim=1)
    worth, chosen = torch.tensor([doubt * record.score for _, record, doubt in doubts]) + 1e-6, []
    for _ in range(min(SUGGESTIONS, len(doubts))):
        chosen.append(best := int(worth.argmax()))
        worth = worth * (1 - embeddings @ embeddings[best]).clamp(0.01, 1)
        worth[chosen] = -1
    return [doubts[k][0] for k in chosen]
