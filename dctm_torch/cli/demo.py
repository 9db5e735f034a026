"""`dctm demo`."""

from argparse import Namespace

from ..samples import portraits
from . import match


def run(arguments: Namespace) -> None:
    source, target = portraits()
    extras = {"keypoints": None, "mask": None, "kitti": False, "morph": True}
    match.run(Namespace(**vars(arguments), source=source, target=target, **extras))
