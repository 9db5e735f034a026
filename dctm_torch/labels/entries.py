"""An annotation as our own files keep it: whole, and to the last bit."""

from typing import Any

import torch
from torch import Tensor

from .annotation import OUR_MODEL, Annotation, check_numbers
from .shapes import Runs


def annotation_to_json(one: Annotation) -> dict[str, Any]:
    """Without its image and its skeleton. Its masks must be in `runs`."""
    return {
        "category": one.category,
        "point_names": one.point_names,
        "points": one.points.tolist(),
        "confidence": one.confidence.tolist(),
        "visible": one.visible.tolist(),
        "box": one.box,
        "certainty": one.certainty,
        "runs": {name: runs.entry for name, runs in one.runs.items()},
        "radii": None if one.stated_radii is None else one.stated_radii.tolist(),
        "mirrored": one.mirrored,
        "curves": {name: curve.tolist() for name, curve in one.curves.items()},
        "individual": one.individual,
        "labelled_by": one.labelled_by,
    } | {name: value for name, value in _of_a_reference(one).items() if value}


def _of_a_reference(one: Annotation) -> dict[str, Any]:
    return {
        "review": one.review,
        "mask_review": one.mask_review,
        "curve_review": one.curve_review,
        "decimals": list(one.decimals.items()),
        "extras": one.extras,
    }


def annotation_from_json(entry: dict[str, Any], labelled_by: str = OUR_MODEL) -> Annotation:
    """`labelled_by` is for an entry that does not say."""
    x0, y0, x1, y1 = map(float, entry["box"])
    one = Annotation(
        str(entry["category"]),
        tuple(map(str, entry["point_names"])),
        floats(entry["points"]).view(-1, 2),
        floats(entry["confidence"]),
        torch.tensor(entry["visible"], dtype=torch.bool),
        (x0, y0, x1, y1),
        float(entry["certainty"]),
        {name: Runs.of(runs) for name, runs in entry["runs"].items()},
        stated_radii=None if entry.get("radii") is None else floats(entry["radii"]),
        mirrored=bool(entry.get("mirrored")),
        curves={name: floats(curve).view(-1, 2) for name, curve in entry.get("curves", {}).items()},
        individual=str(entry.get("individual", "")),
        labelled_by=str(entry.get("labelled_by", labelled_by)),
        review=tuple(entry.get("review", ())),
        mask_review=dict(entry.get("mask_review", {})),
        curve_review=dict(entry.get("curve_review", {})),
        decimals={(x, y): (a, b) for (x, y), (a, b) in entry.get("decimals", ())},
        extras=dict(entry.get("extras", {})),
    )
    count = len(one.point_names)
    lists = one.confidence, one.visible, one.confidence if one.stated_radii is None else one.stated_radii
    if len(one.points) != count or any(values.shape != (count,) for values in lists):
        raise ValueError("an annotation's lists differ in length")
    check_numbers(one)
    return one


def floats(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)
