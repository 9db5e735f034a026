"""`dctm convert`."""

from argparse import Namespace

from ..io.wording import counted
from ..labels.loading import load_labels
from ..labels.saving import save_labels
from .shared import check_output


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    labels = load_labels([arguments.labels], arguments.images, keep_unlikely=True)
    if not labels.annotations:
        raise ValueError(f"{arguments.labels} has no labels")
    path = save_labels(labels, arguments.output, arguments.format, inputs=labels.sources)
    print(f"read {counted(len(labels.annotations), 'annotation')} of {counted(len(labels.images), 'image')}")
    print(f"wrote {path}")
