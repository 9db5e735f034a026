"""Training affine-FCSS without labels, on folders of classes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from ..config import Config
from ..descriptors.backbones import Backbone
from ..descriptors.build import build_descriptor
from ..descriptors.checkpoint import AFFINE_FCSS_FILE, save_checkpoint
from ..descriptors.pretrained import SelfSimilarity
from ..io.folders import find_classes
from ..jobs import distributed
from ..jobs.resumable import fingerprint
from .learner import Learner
from .progress import Progress
from .samples import Batch, Classes, draw_batch
from .teacher import Labels, cached_labels, deep_tokens
from .views import ClassViews, cache_views, class_key, load_views
from .whitening import Whitening

_VALIDATION_EVERY_NTH_CLASS = 12
_VALIDATION_PAIRS = 96
_WARM_UP_STEPS = 20
_TEACHER_WIDTH = 256  # channels of the whitened tokens whose matches are learned


@dataclass(frozen=True)
class Recipe:
    steps: int = 0  # 0, like a learning rate of 0, leaves it to the trainer
    pairs_per_step: int = 4
    learning_rate: float = 0
    images_per_class: int = 18
    exclude: tuple[str, ...] = ()
    validate_every: int = 100
    seed: int = 0


def train(
    root: Path, output: Path, config: Config, recipe: Recipe, device: torch.device
) -> tuple[Path, float]:
    """Train, or resume a stopped run into `output`. Returns the best checkpoint and its loss."""
    descriptor = build_descriptor(config, recipe.seed)
    if not isinstance(descriptor, SelfSimilarity):
        raise ValueError(f"the {config.descriptor} descriptor has nothing to train")
    distributed.check_divisible(recipe.pairs_per_step, "--pairs-per-step")
    backbone = descriptor.to(device).backbone
    training, validation, data_key = prepare_classes(
        root, output / "cache", backbone, config.image_size, recipe
    )
    learner = Learner(descriptor, [views for views, _ in training])
    optimiser = torch.optim.AdamW(learner.parameter_groups(), weight_decay=0.05)
    checkpoint = output / AFFINE_FCSS_FILE
    settings = fingerprint(data_key, config.descriptor, recipe)
    progress = Progress(checkpoint.with_suffix(".resume"), settings, learner.trained(), optimiser)

    model: nn.Module = DistributedDataParallel(learner) if distributed.world_size() > 1 else learner
    held_out = [draw_batch(validation, range(k, k + 8), device) for k in range(0, _VALIDATION_PAIRS, 8)]
    steps = range(progress.step, recipe.steps)
    bar = tqdm(steps, "training", recipe.steps, initial=progress.step, disable=distributed.rank() > 0)
    for step in bar:
        rate = recipe.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1 - step / recipe.steps)
        for group in optimiser.param_groups:
            group["lr"] = rate * group["pace"]
        optimiser.zero_grad()
        model(draw_batch(training, step_seeds(recipe.seed, step, recipe.pairs_per_step), device)).backward()
        optimiser.step()

        if distributed.rank() == 0 and ((step + 1) % recipe.validate_every == 0 or step + 1 == recipe.steps):
            loss = _validate(learner, held_out)
            if loss < progress.best:
                progress.best = loss
                save_checkpoint(checkpoint, descriptor, step=step + 1, validation_loss=loss, **asdict(recipe))
            progress.store(step + 1)
            bar.set_postfix(validation=f"{loss:.4f}", best=f"{progress.best:.4f}")
    return checkpoint, progress.best


def step_seeds(seed: int, step: int, count: int) -> Sequence[int]:
    """This process's share of the `count` seeds from which a step draws."""
    return distributed.share([int(fingerprint(seed, step, k), 16) >> 1 for k in range(count)])


def prepare_classes(
    root: Path, cache: Path, backbone: Backbone, size: int, recipe: Recipe
) -> tuple[Classes, Classes, str]:
    """The training and the validation classes, encoded and labelled, and a key for it all."""
    quiet = distributed.rank() > 0
    found = find_classes(root, recipe.exclude, recipe.images_per_class).values()
    keyed = [(class_key(images, backbone, size, recipe.seed), images) for images in found]
    cache_views(dict(distributed.share(keyed)), backbone, size, cache, quiet)
    distributed.gather([])

    keys = [key for key, _ in keyed]
    data_key = fingerprint(keys)
    views = {key: load_views(cache, key) for key in keys}
    held_out = keys[1::_VALIDATION_EVERY_NTH_CLASS]
    kept = [key for index, key in enumerate(keys) if index % _VALIDATION_EVERY_NTH_CLASS != 1]
    whitening = Whitening.fit((deep_tokens(views[key], 8) for key in kept), _TEACHER_WIDTH)

    def labelled(key: str) -> tuple[ClassViews, Labels]:
        path = cache / f"{fingerprint(key, data_key)}.labels"
        return views[key], cached_labels(views[key], whitening, path, backbone.device)

    for key in tqdm(distributed.share(keys), "matching", unit="class", disable=quiet):
        labelled(key)
    distributed.gather([])
    return [labelled(key) for key in kept], [labelled(key) for key in held_out], data_key


@torch.no_grad()
def _validate(learner: Learner, batches: list[Batch]) -> float:
    return float(torch.stack([learner(batch) for batch in batches]).mean())
