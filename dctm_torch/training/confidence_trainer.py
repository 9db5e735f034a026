"""Training the network behind the confidence and the score. The model card has the command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from .. import geometry
from ..io.folders import find_classes
from ..io.labels.objects import by_category
from ..io.labels.reading import read_objects
from ..io.tensors import read_tensors, write_tensors
from ..jobs.folder import weights_digest
from ..matching.confidence import FILE_NAME, FORMAT_VERSION, Judge
from ..model import DCTM
from .trials import solve_group
from .views import fingerprint

# The groups take these in turn, so that one network serves them all.
_MODELS = (
    ("default", "shipped"),
    ("fast", "shipped"),
    ("default", "shipped"),
    ("default", "self-supervised"),
)
_BATCH, _RATE, _WEIGHT_DECAY = 32, 6e-3, 0.1
_SCORE_WEIGHT = 3.0  # against one keypoint


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keypoints", type=Path, help="a COCO keypoints file")
    parser.add_argument("root", type=Path, help="a folder of class folders")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--exclude", nargs="+", default=[], help="class folders to keep out")
    parser.add_argument("--groups", type=int, default=72, help="of 9 images and 13 pairs")
    parser.add_argument("--steps", type=int, default=1500)
    arguments = parser.parse_args(argv)
    trials = solve_trials(
        arguments.keypoints, arguments.root, arguments.exclude, arguments.groups, arguments.output / "cache"
    )
    path, state = arguments.output / FILE_NAME, fit(trials, arguments.steps).state_dict()
    write_tensors(path, "confidence", FORMAT_VERSION, state, groups=arguments.groups, steps=arguments.steps)
    print(f"wrote {path}")


def solve_trials(
    keypoints: Path, root: Path, exclude: Sequence[str], groups: int, cache: Path
) -> dict[str, Tensor]:
    """Solve the groups that `cache` does not hold yet, and join them all."""
    categories = [members for members in by_category(read_objects(keypoints)).values() if len(members) > 1]
    classes = find_classes(root, exclude, per_class=30)
    models = {kind: DCTM(kind[0], checkpoint=kind[1]) for kind in _MODELS[:groups]}
    keys = {
        kind: fingerprint(model.config, weights_digest(model.state_dict())) for kind, model in models.items()
    }
    parts = []
    for seed in tqdm(range(groups), "solving", unit="group"):
        kind = _MODELS[seed % len(_MODELS)]
        path = cache / f"{fingerprint(keys[kind], keypoints.name, list(classes), seed)}.trials"
        if not path.exists():
            write_tensors(
                path, "trials", 1, solve_group(models[kind], categories, list(classes.values()), seed)
            )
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
    at_points = geometry.sample(cells, batch["points"][:, None, :, :2])[:, 0, 0]
    terms = (
        (cells[:, 0], *batch["cells"].unbind(1)),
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
