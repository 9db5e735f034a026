"""`dctm demo`."""

from argparse import Namespace

import torch

from ..io.images import read_image
from ..model import DCTM
from ..samples import photo, portraits
from ..viz.showcase import showcase
from . import match

# Model-labelled, in the head and shoulders of the first portrait: the eyes, the nose, the mouth and the chin.
_POINTS = [(134, 101), (176, 103), (154, 125), (153, 146), (153, 175)]


def run(arguments: Namespace) -> None:
    source, target = portraits()
    unused = ["keypoints", "mask", "kitti", "no_previews"]
    unused += [f"{side}_{flag}" for side in ("src", "tgt") for flag in ("box", "region", "points")]
    arguments = Namespace(
        **vars(arguments), source=source, target=target, morph=True, **dict.fromkeys(unused)
    )
    match.run(arguments, _showcase)


def _showcase(model: DCTM) -> match.Writers:
    source, target = portraits()
    head = model.encode(read_image(source)[:, :300, 70:370])
    carried = [model.match(head, other) for other in (target, photo("camera"), photo("cat"))]
    points = torch.tensor(_POINTS, dtype=torch.float32)
    return {"showcase.jpg": lambda path, _: showcase(carried, points).savefig(path, dpi=90)}
