"""The training loop."""

from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from ..config import Config
from ..descriptors.build import build_descriptor
from ..descriptors.checkpoint import Trainable, file_name, save_checkpoint
from ..descriptors.head import GENERAL_WIDTH
from ..io.tensors import read_tensors, write_tensors
from ..jobs import distributed
from .learner import Learner
from .samples import Batch, draw_batch
from .teacher import Labels, cached_labels, deep_tokens
from .views import ClassViews, cache_views, class_key, find_classes, fingerprint, load_views
from .whitening import Whitening

_VALIDATION_EVERY_NTH_CLASS = 12
_VALIDATION_PAIRS = 96
_WARM_UP_STEPS = 20

Classes = list[tuple[ClassViews, Labels]]


@dataclass(frozen=True)
class Recipe:
    steps: int
    pairs_per_step: int
    learning_rate: float
    images_per_class: int
    exclude: tuple[str, ...]
    validate_every: int
    seed: int


def train(
    root: Path, output: Path, config: Config, recipe: Recipe, device: torch.device
) -> tuple[Path, float]:
    """Train, or go on from where a run into `output` stopped. Returns the best checkpoint and its loss."""
    descriptor = build_descriptor(config, recipe.seed)
    if not isinstance(descriptor, Trainable):
        raise ValueError(f"the {config.descriptor} descriptor has nothing to train")
    if recipe.pairs_per_step % distributed.world_size():
        raise ValueError(f"--pairs-per-step must be a multiple of the {distributed.world_size()} processes")
    descriptor.to(device)
    training, validation, whitening, data_key = _prepare(root, output / "cache", descriptor, config, recipe)
    learner = Learner(descriptor, [views for views, _ in training], whitening)
    optimiser = torch.optim.AdamW(learner.parameter_groups(), weight_decay=0.05)
    checkpoint = output / file_name(descriptor)
    progress = _Progress(checkpoint.with_suffix(".resume"), fingerprint(data_key, config.descriptor, recipe))
    progress.restore(learner, optimiser)

    model: nn.Module = DistributedDataParallel(learner) if distributed.world_size() > 1 else learner
    held_out = [draw_batch(validation, range(k, k + 8), device) for k in range(0, _VALIDATION_PAIRS, 8)]
    steps = range(progress.step, recipe.steps)
    bar = tqdm(steps, "training", recipe.steps, initial=progress.step, disable=distributed.rank() > 0)
    for step in bar:
        rate = recipe.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1 - step / recipe.steps)
        for group in optimiser.param_groups:
            group["lr"] = rate * group["pace"]
        seeds = [int(fingerprint(recipe.seed, step, k), 16) >> 1 for k in range(recipe.pairs_per_step)]
        optimiser.zero_grad()
        model(draw_batch(training, distributed.share(seeds), device)).backward()
        optimiser.step()

        if distributed.rank() == 0 and ((step + 1) % recipe.validate_every == 0 or step + 1 == recipe.steps):
            loss = _validate(learner, held_out)
            if loss < progress.best:
                progress.best = loss
                save_checkpoint(checkpoint, descriptor, step=step + 1, validation_loss=loss, **asdict(recipe))
            progress.store(step + 1, learner, optimiser)
            bar.set_postfix(validation=f"{loss:.4f}", best=f"{progress.best:.4f}")
    return checkpoint, progress.best


def _prepare(
    root: Path, cache: Path, descriptor: Trainable, config: Config, recipe: Recipe
) -> tuple[Classes, Classes, Whitening, str]:
    """The training and the validation classes, encoded and labelled, the whitening, and a key for it all."""
    backbone, quiet = descriptor.backbone, distributed.rank() > 0
    found = find_classes(root, recipe.exclude, recipe.images_per_class).values()
    keyed = [(class_key(images, backbone, config.image_size, recipe.seed), images) for images in found]
    cache_views(dict(distributed.share(keyed)), backbone, config.image_size, cache, quiet)
    distributed.gather([])

    keys = [key for key, _ in keyed]
    data_key = fingerprint(keys)
    views = {key: load_views(cache, key) for key in keys}
    held_out = keys[1::_VALIDATION_EVERY_NTH_CLASS]
    kept = [key for index, key in enumerate(keys) if index % _VALIDATION_EVERY_NTH_CLASS != 1]
    whitening = Whitening.fit((deep_tokens(views[key], 8) for key in kept), GENERAL_WIDTH)

    def labelled(key: str) -> tuple[ClassViews, Labels]:
        path = cache / f"{fingerprint(key, data_key)}.labels"
        return views[key], cached_labels(views[key], whitening, path, backbone.mean.device)

    for key in tqdm(distributed.share(keys), "matching", unit="class", disable=quiet):
        labelled(key)
    distributed.gather([])
    return [labelled(key) for key in kept], [labelled(key) for key in held_out], whitening, data_key


@torch.no_grad()
def _validate(learner: Learner, batches: list[Batch]) -> float:
    return float(torch.stack([learner(batch) for batch in batches]).mean())


class _Progress:
    """The file that a stopped run goes on from."""

    def __init__(self, path: Path, settings: str) -> None:
        self.path, self.settings = path, settings
        self.step, self.best = 0, float("inf")

    def store(self, step: int, learner: Learner, optimiser: torch.optim.Optimizer) -> None:
        tensors: dict[str, Tensor] = {}
        for name, parameter in learner.trained().items():
            tensors |= {f"{name}/{key}": value for key, value in optimiser.state[parameter].items()}
            tensors[name] = parameter
        write_tensors(self.path, "training", 1, tensors, step=step, best=self.best, settings=self.settings)

    def restore(self, learner: Learner, optimiser: torch.optim.Optimizer) -> None:
        if not self.path.exists():
            return
        tensors, details = read_tensors(self.path, "training", 1)
        if details["settings"] != self.settings:
            raise ValueError(f"{self.path} is from a run with other data or settings: choose another folder")
        self.step, self.best = details["step"], details["best"]
        for name, parameter in learner.trained().items():
            parameter.data.copy_(tensors[name])
            moments = {
                key: tensors[f"{name}/{key}"].to(parameter.device) for key in ("exp_avg", "exp_avg_sq")
            }
            optimiser.state[parameter] = {"step": tensors[f"{name}/step"], **moments}
