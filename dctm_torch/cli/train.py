"""`dctm train`."""

from argparse import Namespace
from dataclasses import fields, replace

from ..config import Config
from ..descriptors.checkpoint import KEYPOINTS_FILE
from ..io.atomic import refuse_to_replace
from ..jobs import distributed
from ..labels.loading import load_keypoint_annotations
from ..model import DCTM, resolve_device
from ..training.keypoint_trainer import TrainingResult, train_on_keypoints
from ..training.trainer import Recipe, train
from .shared import check_output, settings

_IMAGE_SIZE = 280  # a third cheaper to cache than the default's, and what is learned carries over
_STEPS, _LEARNING_RATE = 1200, 2e-3  # without keypoints


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    arguments.exclude = tuple(arguments.exclude)
    recipe = Recipe(**{field.name: getattr(arguments, field.name) for field in fields(Recipe)})
    if arguments.keypoints:
        _with_keypoints(arguments, recipe)
    elif arguments.partner:
        raise ValueError("--partner is a keypoint head, and goes with --keypoints")
    elif arguments.teacher_size:
        raise ValueError("--teacher-size trains a keypoint head, and goes with --keypoints")
    elif arguments.root:
        _without_labels(arguments, recipe)
    else:
        raise ValueError("give --keypoints LABELS, or --root with a folder of class folders, or both")


def _without_labels(arguments: Namespace, recipe: Recipe) -> None:
    overrides = {"image_size": _IMAGE_SIZE} | settings(arguments)
    if "checkpoint" in overrides:
        raise ValueError("training starts from the data; to resume a run, give its folder as -o")
    config = Config.preset("default", **{"descriptor": arguments.descriptor, "checkpoint": None} | overrides)
    recipe = replace(
        recipe, steps=recipe.steps or _STEPS, learning_rate=recipe.learning_rate or _LEARNING_RATE
    )
    with distributed.process_group(arguments.device) as device:
        checkpoint, loss = train(arguments.root, arguments.output, config, recipe, resolve_device(device))
        if distributed.rank() == 0:
            print(f"wrote {checkpoint} (validation loss {loss:.4f})")


def _with_keypoints(arguments: Namespace, recipe: Recipe) -> None:
    if arguments.descriptor == "affine-fcss":
        raise ValueError("--keypoints cannot train affine-fcss, which learns from --root alone")
    objects = load_keypoint_annotations(arguments.keypoints, arguments.images)
    # A name may be a category's or a class folder's. What is left is for the folders to know.
    categories = {one.category for one in objects}
    recipe = replace(recipe, exclude=tuple(name for name in recipe.exclude if name not in categories))
    if recipe.exclude and not arguments.root:
        raise ValueError(f"cannot exclude {recipe.exclude[0]}: {arguments.keypoints} has no such category")
    if not (objects := [one for one in objects if one.category not in arguments.exclude]):
        raise ValueError(f"every category of {arguments.keypoints} is excluded")
    refuse_to_replace(
        [settings(arguments).get("checkpoint") or "", arguments.partner or ""],
        [arguments.output / KEYPOINTS_FILE],
    )
    with distributed.process_group(arguments.device) as device:
        model = DCTM(device=device, seed=arguments.seed, **settings(arguments))
        result = train_on_keypoints(
            model,
            objects,
            arguments.root,
            arguments.output,
            recipe,
            arguments.views,
            arguments.partner,
            arguments.teacher_size,
        )
        if distributed.rank() == 0:
            _report(result)


def _report(result: TrainingResult) -> None:
    if not result.before:
        print("There are too few images to hold any back, so the gain is not measured.")
    for name, before in result.before.items():
        after = result.after[name]
        print(f"{name} on {result.held_images} images held back: {before:.3f} before, {after:.3f} after")
    if result.kept_start:
        print("The starting weights were better, so they are kept.")
    print(f"wrote {result.checkpoint}")
