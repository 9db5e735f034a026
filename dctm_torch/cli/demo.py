"""`dctm demo`."""

from argparse import Namespace

import torch

from ..io.images import read_image
from ..model import DCTM
from ..samples import others, portraits
from ..viz.showcase import showcase
from . import match

# Model-labelled, in the first portrait: both eyes, the nose, the mouth's corners, the chin and the hair.
_POINTS = [(204, 101), (246, 103), (224, 125), (205, 143), (243, 146), (223, 175), (226, 30)]


def run(arguments: Namespace) -> None:
    source, target = portraits()
    unused = ("keypoints", "mask", "kitti", "no_previews", "src_box", "tgt_box", "src_region", "tgt_region")
    arguments = Namespace(
        **vars(arguments), source=source, target=target, morph=True, **dict.fromkeys(unused)
    )
    match.run(arguments, _showcase)


def _showcase(model: DCTM) -> match.Writers:
    source, target = portraits()
    photos = read_image(target).rot90(0, (1, 2)), read_image(others()[0])
    carried = [model.match(source, photo) for photo in photos]
    points = torch.tensor(_POINTS, dtype=torch.float32)
    return {"showcase.jpg": lambda path, first: showcase(first, carried, points).savefig(path, dpi=90)}
