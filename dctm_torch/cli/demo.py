"""`dctm demo`."""

from argparse import Namespace

from ..samples import portraits
from . import match


def run(arguments: Namespace) -> None:
    source, target = portraits()
    extras = dict.fromkeys(("keypoints", "mask", "kitti", "src_box", "tgt_box", "src_region", "tgt_region"))
    match.run(Namespace(**vars(arguments), source=source, target=target, morph=True, **extras))
