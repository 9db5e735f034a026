"""Training on labelled keypoints, behind `dctm train --keypoints`."""

import copy
import logging
import random
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from ..descriptors.checkpoint import KEYPOINTS_FILE, load_checkpoint, save_checkpoint
from ..descriptors.keypoint_head import KeypointHead
from ..descriptors.tokens import Tokens
from ..jobs import distributed
from ..jobs.folder import weights_digest
from ..jobs.resumable import fingerprint
from ..labels.annotation import Annotation, by_kind
from ..labels.scores import share_a_point
from ..model import DCTM
from .examples import examples_of
from .held_out import Pair, mean_pck
from .imitation import Imitation
from .keypoint_learner import KeypointLearner
from .muon import Muon
from .object_views import MOST_VIEWS, VIEW_SIZE, cached_views, view_count
from .progress import Progress
from .samples import Classes
from .trainer import Recipe, prepare_classes, step_seeds

_HELD_SHARE, _MOST_HELD = 0.2, 30  # of the images
_HELD_PAIRS = 48
_RATE_FROM_SCRATCH, _RATE_FROM_TRAINED = 6e-3, 2e-3
_WARM_UP_STEPS, _DECAY_SHARE, _WEIGHT_DECAY = 20, 0.7, 0.1


@dataclass(frozen=True)
class TrainingResult:
    checkpoint: Path
    held_images: int
    before: dict[str, float]  # PCK on the images held back; empty if there were too few to hold any back
    after: dict[str, float]
    kept_start: bool


def train_on_keypoints(
    model: DCTM,
    objects: list[Annotation],
    root: Path | None,
    output: Path,
    recipe: Recipe,
    most_views: int = MOST_VIEWS,
    partner: Path | None = None,
    teacher_size: int | None = None,
) -> TrainingResult:
    """Train `model`'s keypoint head, or resume a stopped run into `output`.

    `root` is a folder of unlabelled classes that keep the head's general skill. The head of the checkpoint
    `partner` is kept beside the new one. With a `teacher_size`, the head learns at the model's own size, and
    imitates its starting weights on images of that size.
    """
    descriptor = model.descriptor
    cache = output / "cache"
    if not isinstance(descriptor, Tokens):
        raise ValueError(f"--keypoints trains the dinov2+head descriptor, not {model.config.descriptor}")
    distributed.check_divisible(recipe.pairs_per_step, "--pairs-per-step")
    other = None if partner is None else _lone_head(partner, descriptor)
    imitation = (
        None if teacher_size is None else _imitation(descriptor, teacher_size, model.config.image_size)
    )
    training, held_pairs = split(objects, recipe.seed)
    counts = {
        category: view_count(len(members), most_views) for category, members in by_kind(objects).items()
    }
    encode = partial(
        cached_views, backbone=descriptor.backbone, seed=recipe.seed, folder=cache, imitation=imitation
    )
    mine = tqdm(distributed.share(training), "encoding", unit="object", disable=distributed.rank() > 0)
    views = distributed.gather([encode(one, counts[one.kind]) for one in mine])
    categories: dict[object, list] = {one.kind: [] for one in training}
    for one, its_views in zip(training, views, strict=True):
        categories[one.kind].append(its_views)
    unlabelled: Classes = []
    unlabelled_key = ""
    if root is not None:
        unlabelled, _, _, unlabelled_key = prepare_classes(
            root,
            cache,
            descriptor.backbone,
            VIEW_SIZE if imitation is None else imitation.student_size,
            recipe,
        )

    start, known = descriptor.keypoints, descriptor.examples
    head = copy.deepcopy(start) or KeypointHead(descriptor.backbone.channels, recipe.seed).to(model.device)
    recipe = replace(
        recipe,
        steps=recipe.steps or min(max(150, len(training)), 3000),
        learning_rate=recipe.learning_rate or (_RATE_FROM_SCRATCH if start is None else _RATE_FROM_TRAINED),
    )
    labels = [
        (its_views[0].path.name, one.kind, one.points.tolist())
        for one, its_views in zip(training, views, strict=True)
    ]
    settings = fingerprint(labels, unlabelled_key, weights_digest(model.state_dict()), recipe)
    resume = cache / "keypoints.resume"
    learner = KeypointLearner(
        head, list(categories.values()), unlabelled, descriptor.backbone.is_in_half, imitation is not None
    )
    _fit(learner, recipe, resume, settings)

    before = mean_pck(model, held_pairs, "before")
    head.partner = head.partner or other
    descriptor.keypoints = head.requires_grad_(False)
    # A head without examples goes on knowing everything, and a student knows what its teacher knows.
    if imitation is None and (start is None or known is not None):
        new = examples_of(descriptor, list(categories.values()), recipe.seed)
        descriptor.examples = new if known is None else torch.cat([known, new])
    after = mean_pck(model, held_pairs, "after")
    if kept_start := sum(before.values()) > sum(after.values()):
        descriptor.keypoints = start
        descriptor.examples = known
    if distributed.rank() == 0:
        save_checkpoint(output / KEYPOINTS_FILE, descriptor, before=before, after=after, **asdict(recipe))
    return TrainingResult(
        output / KEYPOINTS_FILE, len({target.image for _, target in held_pairs}), before, after, kept_start
    )


def _imitation(start: Tokens, teacher_size: int, student_size: int) -> Imitation:
    if start.keypoints is None:
        raise ValueError("--teacher-size needs starting weights with a keypoint head, and these have none")
    if teacher_size <= student_size:
        raise ValueError(
            f"--teacher-size {teacher_size} must be over image_size={student_size}, at which the head learns"
        )
    return Imitation(start.keypoints, teacher_size, student_size)


def _lone_head(checkpoint: Path, start: Tokens) -> KeypointHead:
    loaded = Tokens(start.backbone, start.seed)
    load_checkpoint(checkpoint, loaded)
    if loaded.keypoints is None or loaded.keypoints.partner is not None:
        raise ValueError(f"--partner needs a checkpoint with one keypoint head, and {checkpoint} is none")
    if start.keypoints is not None and start.keypoints.partner is not None:
        raise ValueError("these weights have two heads already: add --set checkpoint=self-supervised")
    return loaded.keypoints


def split(objects: list[Annotation], seed: int) -> tuple[list[Annotation], list[Pair]]:
    """The objects to train on, and pairs from those to the images held back. No image is in both."""
    draw = random.Random(seed)
    held = set()
    usable = []
    share = min(_HELD_SHARE, _MOST_HELD / len({one.image for one in objects}))
    for category, members in by_kind(objects).items():
        images = list(dict.fromkeys(one.image for one in members))
        if len(images) < 2:
            logging.getLogger(__name__).warning("%s is left out: it has only one image", category.name)
            continue
        usable += members
        held |= set(draw.sample(images, round(share * len(images))))
    if not usable:
        names = ", ".join(category.name for category in by_kind(objects))
        raise ValueError(
            f"training needs two labelled images of one category, and there is only one of {names}"
        )
    training, targets = (
        [one for one in usable if (one.image in held) == is_held] for is_held in (False, True)
    )
    sources = by_kind(training)
    pairs = []
    for target in targets:
        fitting = [one for one in sources.get(target.kind, []) if share_a_point(one, target)]
        count = min(len(fitting), max(1, _HELD_PAIRS // len(targets)))
        pairs += [(source, target) for source in draw.sample(fitting, count)]
    return training, pairs


def _fit(learner: KeypointLearner, recipe: Recipe, resume: Path, settings: str) -> None:
    head = learner.head
    parameters = dict(head.named_parameters())
    kernels = {name: p for name, p in parameters.items() if p.shape[2:] == (1, 1) and min(p.shape[:2]) > 16}
    others = [parameter for name, parameter in parameters.items() if name not in kernels]
    optimisers = (
        Muon(kernels.values(), _WEIGHT_DECAY),
        torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY),
    )
    progress = Progress(resume, settings, parameters, *optimisers)
    model: nn.Module = DistributedDataParallel(learner) if distributed.world_size() > 1 else learner
    steps = range(progress.step, recipe.steps)
    losses = []
    bar = tqdm(steps, "training", recipe.steps, initial=progress.step, disable=distributed.rank() > 0)
    for step in bar:
        head.zero_grad()
        loss = model(step_seeds(recipe, step))
        loss.backward()
        nn.utils.clip_grad_norm_(head.parameters(), 2.0)
        pace = min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / recipe.steps) / _DECAY_SHARE)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = recipe.learning_rate * pace
            optimiser.step()
        losses.append(loss.detach())
        if distributed.rank() == 0 and ((step + 1) % recipe.validate_every == 0 or step + 1 == recipe.steps):
            progress.store(step + 1)
            bar.set_postfix(loss=f"{torch.stack(losses[-recipe.validate_every :]).mean():.3f}")
