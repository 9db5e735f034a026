"""`dctm train`."""

from argparse import Namespace
from dataclasses import fields

from ..config import Config
from ..jobs import distributed
from ..model import resolve_device
from ..training.trainer import Recipe, train
from .shared import check_output, settings

_IMAGE_SIZE = 280  # a third cheaper to cache than the default's, and what is learned carries over


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    overrides = {"image_size": _IMAGE_SIZE} | settings(arguments)
    if "checkpoint" in overrides:
        raise ValueError("training starts from the data; to go on with a run, give its folder as -o")
    config = Config.preset("default", **{"descriptor": arguments.descriptor, "checkpoint": None} | overrides)
    arguments.exclude = tuple(arguments.exclude)
    recipe = Recipe(**{field.name: getattr(arguments, field.name) for field in fields(Recipe)})
    with distributed.process_group(arguments.device) as device:
        checkpoint, loss = train(arguments.root, arguments.output, config, recipe, resolve_device(device))
        if distributed.rank() == 0:
            print(f"wrote {checkpoint} (validation loss {loss:.4f})")
