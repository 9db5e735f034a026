"""`Labels`: the annotations of a set of images."""

from collections import Counter
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any

from ..io.atomic import PathLike
from .annotation import ACCEPTED, OUR_CREDIT, OUR_MODEL, OUR_NAME, Annotation, Category, by_image
from .image import ImageRef


@dataclass(eq=False, repr=False)
class Labels:
    """The annotations of a set of images, from any tool's file or from the labeller.

    Attributes:
        annotations: one for each object. Those of one category that have points have the same, in one order.
        images: every image, also those that show no object.

    Examples:
        >>> from dctm_torch import Labels, samples
        >>> labels = Labels.load(samples.coins()[0])
        >>> len(labels.images), labels.annotations[0].points.shape
        (5, torch.Size([4, 2]))
        >>> labels.save("out", format="tps").suffix
        '.tps'
    """

    annotations: list[Annotation]
    images: list[ImageRef] = field(default_factory=list)
    _: KW_ONLY
    declared: list[Category] = field(default_factory=list)  # categories that are listed, used or not
    scorer: str = ""  # a DeepLabCut project takes only the labels that bear its scorer's name
    sources: list[Path] = field(default_factory=list)  # the files that were read
    extras: dict[str, dict[str, Any]] = field(default_factory=dict)  # by format

    def __post_init__(self) -> None:
        self.annotations = list(self.annotations)
        self.images = list(dict.fromkeys([*self.images, *(one.image for one in self.annotations)]))

    @classmethod
    def load(cls, path: PathLike, images: PathLike | None = None) -> "Labels":
        """Read a label file, a folder of them, or a DeepLabCut or YOLO project.

        Args:
            path: what to read. Its format is told by its content.
            images: the folder that has the images, if they are not near the labels.

        Returns:
            The labels.

        Raises:
            ValueError: if the file is damaged or ambiguous, or does not fit its images. The message says why.
        """
        from .loading import load_labels  # the formats stand on this class

        return load_labels([Path(path)], None if images is None else Path(images))

    def save(self, folder: PathLike, format: str = "coco") -> Path:
        """Write the labels into a folder, and warn once of what the format cannot hold.

        An earlier save is replaced. A file that someone else wrote, or changed since, never is.

        Args:
            folder: where to write. It is made if need be.
            format: "coco", "labelme", "csv", "tps", "dlc", "yolo", "cvat", "label-studio" or "sleap".

        Returns:
            The file or the folder that `Labels.load` takes.
        """
        from .saving import save_labels

        return save_labels(self, Path(folder), format)

    @property
    def categories(self) -> list[Category]:
        """The objects' categories and the masks' labels, each with an id from 1: its own, if that is free."""
        named = {category.name: category for category in self.declared}
        for one in self.annotations:
            if len(one.points):
                named[one.category] = one.kind
            elif not one.is_only_masks:
                named.setdefault(one.category, one.kind)
            for label, _ in one.mask_parts:
                named.setdefault(label.name, label)
        uses = Counter(category.id for category in named.values())
        free = (number for number in range(1, 2 * len(named) + 1) if number not in uses)
        return [
            kind
            if kind.id is not None and kind.id > 0 and uses[kind.id] == 1
            else replace(kind, id=next(free))
            for kind in named.values()
        ]

    @property
    def credit(self) -> str:
        """A note for a file that says who made the labels."""
        makers = {one.labelled_by for one in self.annotations}
        if OUR_MODEL in makers:
            return OUR_CREDIT
        reviews = (
            (*one.review, *one.mask_review.values(), *one.curve_review.values()) for one in self.annotations
        )
        if any(ACCEPTED in review for review in reviews):
            return f"Partly model-labelled, and then accepted by a person. Written by {OUR_NAME}."
        return f"{'Model-labelled. ' * any(makers)}Written by {OUR_NAME}."

    def by_image(self) -> dict[ImageRef, list[Annotation]]:
        """Every image, with its annotations."""
        found = by_image(self.annotations)
        return {image: found.get(image, []) for image in self.images}

    def with_images(self, change: Callable[[ImageRef], ImageRef | None]) -> "Labels":
        """A copy with each image changed. One that becomes None goes, with its annotations."""
        changed = {image: new for image in self.images if (new := change(image)) is not None}
        annotations = [
            replace(one, image=changed[one.image]) for one in self.annotations if one.image in changed
        ]
        return replace(self, annotations=annotations, images=list(changed.values()))

    def __repr__(self) -> str:
        return f"Labels({len(self.annotations)} annotations of {len(self.images)} images)"
