"""The page on which a person checks and corrects the labels."""

import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import torch
from torch import Tensor

from .. import geometry
from ..features import Features
from ..io.atomic import write_bytes
from ..io.images import encode_image, to_pil
from ..io.labels.objects import Category
from .exports import FORMAT_VERSION, coco_category, coco_entries, coco_image, label_colours
from .references import MODEL_MARK
from .results import LabelledPhoto

PICTURES = "review"  # the folder beside the page
_SIDE = 448
_TINT = 0.4


def write_picture(path: Path, photo: Features, labels: Tensor | None, count: int) -> None:
    """The photo as a square, which the page stretches back, tinted by its label image (H, W)."""
    picture = geometry.resize(photo.images, _SIDE)[0].cpu()
    if labels is not None:
        rows, columns = ((2 * torch.arange(_SIDE) + 1) * side // (2 * _SIDE) for side in labels.shape)
        small = labels[rows][:, columns].long()
        colours = torch.from_numpy(label_colours(count))[small].movedim(2, 0).to(picture.dtype) / 255
        picture = picture.lerp(colours, (small > 0).to(picture.dtype) * _TINT)
    write_bytes(path, encode_image(to_pil(picture), "JPEG", quality=85))


def write_page(
    path: Path, photos: Sequence[tuple[str, LabelledPhoto]], categories: Sequence[Category], run: str
) -> None:
    """`photos` come with the names of their pictures. `run` keeps one run's edits apart from another's."""
    shown = [
        {
            "picture": f"{PICTURES}/{key}.jpg",
            "image": coco_image(number, photo),
            "annotations": list(coco_entries(photo, categories)),
            "score": round(photo.score, 3),
            "certainty": photo.annotation and round(photo.annotation.certainty, 3),
        }
        for number, (key, photo) in enumerate(photos, 1)
        if photo.size is not None
    ]
    data = {
        "info": {
            "description": f"Model-labelled by {MODEL_MARK}, then accepted or corrected in its review page.",
            "version": str(FORMAT_VERSION),
        },
        "run": hashlib.sha256(run.encode("utf-8", "replace")).hexdigest()[:16],
        "categories": [coco_category(category) for category in categories],
        "photos": shown,
    }
    page = (files("dctm_torch.propagation") / "review.html").read_text("utf-8")
    write_bytes(path, page.replace("DATA_GOES_HERE", json.dumps(data).replace("<", "\\u003c")).encode())
