"""Training the network behind the confidence and the score. The model card has the command."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from .. import geometry
from ..config import PRECISIONS
from ..io.folders import find_classes
from ..io.tensors import read_tensors, write_tensors
from ..jobs.folder import weights_digest
from ..jobs.resumable import fingerprint
from ..labels.annotation import Annotation, by_kind
from ..labels.loading import load_keypoint_annotations
from ..matching.confidence import FILE_NAME, FORMAT_VERSION, Judge
from ..matching.evidence import CELLS
from ..model import DCTM
from .trials import solve_canvases, solve_group

_PRESETS = ("default", "fast")  # the groups take these in turn, so that one network serves every size
_CANVASES_EVERY = 3  # groups
_BATCH, _RATE, _WEIGHT_DECAY = 32, 6e-3, 0.1
_SCORE_WEIGHT, _SHARED_WEIGHT = 3.0, 10.0  # against one keypoint


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keypoints", type=Path, help="labelled objects that the descriptor did not learn")
    parser.add_argument("root", type=Path, help="a folder of class folders")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--exclude", nargs="+", default=[], help="class folders to keep out")
    parser.add_argument("--groups", type=int, default=40, help="of 12 images and 24 pairs")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--precision", default="float32", choices=PRECISIONS)
    arguments = parser.parse_args(argv)
    objects = every_second_image(load_keypoint_annotations(arguments.keypoints))
    models = [DCTM(preset, precision=arguments.precision) for preset in _PRESETS]
    classes = find_classes(arguments.root, arguments.exclude, per_class=30)
    trials = solve_trials(models, objects, classes, arguments.groups, arguments.output / "cache")
    path = arguments.output / FILE_NAME
    state = fit(trials, arguments.steps).state_dict()
    write_tensors(path, "confidence", FORMAT_VERSION, state, groups=arguments.groups, steps=arguments.steps)
    print(f"wrote {path}")


def every_second_image(objects: list[Annotation]) -> list[Annotation]:
    """The objects of half of the images. The other half stays free for choosing settings."""
    images = set(list(dict.fromkeys(one.image for one in objects))[::2])
    return [one for one in objects if one.image in images]


def solve_trials(
    models: Sequence[DCTM],
    objects: list[Annotation],
    classes: dict[str, list[Path]],
    groups: int,
    cache: Path,
) -> dict[str, Tensor]:
    """Solve the groups that `cache` does not hold yet, and join them all."""
    categories = [members for members in by_kind(objects).values() if len(members) > 1]
    keys = [fingerprint(model.config, weights_digest(model.descriptor.state_dict())) for model in models]
    photos = list(classes.values())
    ids = [one.id for one in objects]
    parts = []
    for seed in tqdm(range(groups), "solving", unit="group"):
        turn = seed % len(models)
        solvers = {"trials": partial(solve_group, models[turn], categories, photos, seed)}
        if seed % _CANVASES_EVERY == 0:
            solvers["canvases"] = partial(solve_canvases, models[turn], photos, seed)
        for suffix, solve in solvers.items():
            if not (path := cache / f"{fingerprint(keys[turn], ids, list(classes), seed)}.{suffix}").exists():
                write_tensors(path, "trials", 1, solve())
            parts.append(read_tensors(path, "trials", 1)[0])
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def fit(trials: dict[str, Tensor], steps: int) -> Judge:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = Judge()
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.1)
        for step in tqdm(range(steps), "training"):
            rows = torch.randint(len(trials["score"]), (_BATCH,))
            optimiser.zero_grad()
            loss_of(network, {name: values[rows] for name, values in trials.items()}, step).backward()
            optimiser.step()
            schedule.step()
    return network


def loss_of(network: Judge, batch: dict[str, Tensor], turn: int = 0) -> Tensor:
    """The measures hold no direction, so the network sees them turned and mirrored, in one of eight ways."""
    values = batch["measures"].float().rot90(turn, (2, 3))
    cells, whole = network((values.mT if turn & 4 else values).contiguous(memory_format=torch.channels_last))
    cells = (cells.mT if turn & 4 else cells).rot90(-turn, (2, 3))
    at_points = geometry.sample(cells[:, :1], batch["points"][:, None, :, :2])[:, 0, 0]
    terms = (
        (cells[:, 0], *batch["cells"].unbind(1)),
        (cells[:, 1], batch["shared"][:, 0], batch["shared"][:, 1] * (_SHARED_WEIGHT / CELLS**2)),
        (at_points, *batch["points"][..., 2:].unbind(2)),
        (whole, batch["score"], torch.tensor(_SCORE_WEIGHT)),
    )
    losses = [
        F.binary_cross_entropy_with_logits(odds, truth, weights, reduction="sum")
        for odds, truth, weights in terms
    ]
    return torch.stack(losses).sum() / len(whole)


if __name__ == "__main__":
    main()
