"""`dctm propagate`."""

import sys
from argparse import Namespace

from ..jobs import distributed
from ..labelling.api import propagate
from ..labelling.results import Propagation
from .shared import build_model, check_output

_NAMED = 10  # photos that a message lists
_LABELS = (".json", ".tps", ".xml", ".slp", ".h5", ".yaml", ".roi")  # among the photos, these are more labels
_MEANINGS = {
    "PCK@0.05": "of the points within 5% of the object's size",
    "PCK@0.1": "of the points within 10%",
    "IoU": "overlap of the masks",
}


def run(arguments: Namespace) -> int:
    check_output(arguments.output)
    more = [path for path in arguments.photos if path.suffix.lower() in _LABELS]
    with distributed.process_group(arguments.device) as arguments.device:
        result = propagate(
            [arguments.labels, *more, *arguments.references],
            [path for path in arguments.photos if path not in more],
            arguments.output,
            model=build_model(arguments),
            images=arguments.images,
            format=arguments.format,
            tune=arguments.tune,
            min_score=arguments.min_score,
            workers=arguments.workers,
        )
        if distributed.rank() == 0:
            _report(result, arguments)
    return 1 if any(photo.error for photo in result.photos) else 0


def _report(result: Propagation, arguments: Namespace) -> None:
    failed = [photo for photo in result.photos if photo.error]
    empty = [photo.name for photo in result.photos if photo.annotation is None and not photo.error]
    for photo in failed:
        print(f"dctm: {photo.error}", file=sys.stderr)
    print(
        f"{len(result.photos) - len(failed) - len(empty)} labelled, {len(empty)} without the object, "
        f"{len(failed)} failed: {arguments.output / 'photos.csv'}"
    )
    if empty:
        print(f"No object was found in: {', '.join(empty[:_NAMED])}{', ...' * (len(empty) > _NAMED)}")
    if result.accuracy:
        print("Leave-one-out accuracy, with references labelled from the others:")
        for name, value in result.accuracy.items():
            print(f"  {name} {value:.3f}: {_MEANINGS[name]}")
        if arguments.tune:
            print("  The model was tuned on these references, so expect less on other photos.")
    if result.label_next:
        print(f"Most worth labelling next: {', '.join(result.label_next)}")
    print(f"Open {arguments.output / 'review.html'} to check and correct the labels.")
