"""Train the levels end to end, and then the confidence on their state. The model card has the command."""

import argparse
import random
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..config import PRECISIONS
from ..io.folders import find_classes
from ..io.tensors import read_tensors, write_tensors
from ..jobs import distributed
from ..jobs.folder import weights_digest
from ..jobs.resumable import fingerprint
from ..labels.annotation import Annotation, by_kind
from ..labels.loading import load_keypoint_annotations
from ..matching.networks import FILE_NAME, save_networks
from ..model import DCTM
from ..solver.level import Progress as Step
from ..solver.pyramid import Solver
from .confidence_loss import fit_head
from .examples import ExampleSource
from .level_loss import level_loss
from .outlines import outlined_images
from .progress import Progress
from .solving import CachedMatcher
from .trainer import step_seeds
from .trials import solve_classes, solve_group

_PAIRS_PER_STEP, _RATE, _WARM_UP_STEPS, _SAVE_EVERY = 4, 5e-3, 20, 50
_PHOTOS_PER_SET = 12  # of each class, and of each kind of specimen


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keypoints", type=Path, help="labelled objects that the descriptor did not learn")
    parser.add_argument("root", type=Path, help="Caltech-101, or a folder of class folders")
    parser.add_argument("--specimens", type=Path, nargs="+", default=[], help="files of exact landmarks")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--exclude", nargs="+", default=[], help="class folders to keep out")
    parser.add_argument("--steps", type=int, default=1400, help="of the levels, on four pairs each")
    parser.add_argument("--groups", type=int, default=48, help="of about 45 pairs, for the confidence")
    parser.add_argument("--head-steps", type=int, default=2500)
    parser.add_argument("--precision", default="float32", choices=PRECISIONS)
    parser.add_argument("--device")
    arguments = parser.parse_args(argv)
    classes = find_classes(arguments.root, arguments.exclude, per_class=30)
    source = example_source(arguments.keypoints, arguments.specimens, arguments.root, classes)
    with distributed.process_group(arguments.device) as device:
        matchers = untrained_matchers(
            arguments.output / "cache", device=device, precision=arguments.precision
        )
        fit_levels(matchers, source, arguments.steps, arguments.output / "levels.resume")
        trials = solve_trials(matchers[:2], source, list(classes.values()), arguments.groups)
        if distributed.rank() == 0:
            recipe = {name: getattr(arguments, name) for name in ("steps", "groups", "head_steps")}
            path = arguments.output / FILE_NAME
            save_networks(path, matchers[0].model.solver, fit_head(trials, arguments.head_steps), **recipe)
            print(f"wrote {path}")


def example_source(
    keypoints: Path, specimens: Sequence[Path], root: Path, classes: dict[str, list[Path]]
) -> ExampleSource:
    objects = by_kind(every_second_image(load_keypoint_annotations(keypoints))).values()
    exact = [_alone_in_their_photos(load_keypoint_annotations(path))[:_PHOTOS_PER_SET] for path in specimens]
    outlined = outlined_images(root) if (root / "Annotations").is_dir() else {}
    return ExampleSource(
        [members for members in objects if len(members) > 1],
        [members for members in exact if len(members) > 1],
        [list(files.items())[-_PHOTOS_PER_SET:] for name, files in outlined.items() if name in classes],
        [path for paths in classes.values() for path in paths],
    )


def every_second_image(objects: list[Annotation]) -> list[Annotation]:
    """The objects of half of the images. The other half stays free for choosing settings."""
    images = set(list(dict.fromkeys(one.image for one in objects))[::2])
    return [one for one in objects if one.image in images]


def untrained_matchers(cache: Path, **options: Any) -> list[CachedMatcher]:
    """They share one set of networks, so that it serves every size, and other descriptors too."""
    plain: dict[str, Any] = {"descriptor": "daisy", "precision": "float32"}
    models = [
        DCTM("default", **options),
        DCTM("fast", **options),
        DCTM("fast", checkpoint="self-supervised", **options),
        DCTM("fast", **options | plain),
    ]
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        rules = Solver(models[0].config).rules.to(models[0].device)
    for model in models:
        model.solver.rules = rules
    return [CachedMatcher(model, cache) for model in models]


def fit_levels(matchers: Sequence[CachedMatcher], source: ExampleSource, steps: int, resume: Path) -> None:
    trained = dict(matchers[0].model.solver.named_parameters())
    optimiser = torch.optim.AdamW(trained.values(), betas=(0.9, 0.98), weight_decay=0.01)
    settings = fingerprint(
        [matcher.key for matcher in matchers], source.photos[0].name, len(source.photos), steps
    )
    progress = Progress(resume, settings, trained, optimiser)
    errors = []
    bar = tqdm(
        range(progress.step, steps), "levels", steps, initial=progress.step, disable=distributed.rank() > 0
    )
    for step in bar:
        gradients = []
        for seed in step_seeds(0, step, _PAIRS_PER_STEP):
            loss, error = _loss_of(matchers, source, seed)
            gradient = nn.utils.parameters_to_vector(
                torch.autograd.grad(loss, list(trained.values()), materialize_grads=True)
            )
            # Clipped for each pair: one that is matched wrongly all over would drown the others.
            gradients.append((gradient / gradient.norm().clamp(min=1)).nan_to_num().cpu())
            errors.append(error)
        mean = torch.stack(distributed.gather(gradients)).mean(0)
        for values, part in zip(
            trained.values(), mean.split([p.numel() for p in trained.values()]), strict=True
        ):
            values.grad = part.view_as(values).to(values.device)
        optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
        optimiser.step()
        if distributed.rank() == 0 and ((step + 1) % _SAVE_EVERY == 0 or step + 1 == steps):
            progress.store(step + 1)
            bar.set_postfix(error=f"{torch.stack(errors).log().mean().exp():.4f}")
            errors.clear()


def solve_trials(
    matchers: Sequence[CachedMatcher], source: ExampleSource, classes: Sequence[Sequence[Path]], groups: int
) -> dict[str, Tensor]:
    """Solve the groups that the cache does not hold yet, and join them all."""
    categories = [*source.objects, *source.specimens]
    levels = weights_digest(matchers[0].model.solver.state_dict())
    jobs = {}
    for seed in range(groups):
        matcher = matchers[seed % len(matchers)]
        name = matcher.folder / fingerprint(matcher.key, levels, len(categories), len(classes), seed)
        jobs[name.with_suffix(".trials")] = partial(solve_group, matcher, categories, classes, seed)
        jobs[name.with_suffix(".classes")] = partial(solve_classes, matcher, classes, seed)
    for path in tqdm(distributed.share(list(jobs)), "trials", unit="group", disable=distributed.rank() > 0):
        if not path.exists():
            write_tensors(path, "trials", 1, jobs[path]())
    distributed.gather([])
    parts = [read_tensors(path, "trials", 1)[0] for path in jobs]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _loss_of(matchers: Sequence[CachedMatcher], source: ExampleSource, seed: int) -> tuple[Tensor, Tensor]:
    example = source.draw(seed)
    # The small sizes are cheaper. A descriptor without semantics learns only from views of one scene.
    [matcher] = random.Random(f"matcher {seed}").choices(matchers, [9, 9, 1, 3 * example.is_one_scene])
    steps: list[Step] = []
    regions = example.regions or (None, None)
    ours, theirs = map(matcher.encode, example.images, regions)
    matcher.solve(ours, theirs, steps.append)
    return level_loss([step for step in steps if step.kind == "continuous"], example)


def _alone_in_their_photos(objects: list[Annotation]) -> list[Annotation]:
    images = [one.image for one in objects]
    return [one for one in objects if images.count(one.image) == 1]


if __name__ == "__main__":
    main()
