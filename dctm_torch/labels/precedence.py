"""Which labels count, where several files label one image."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from .annotation import Annotation
from .collection import Labels
from .image import ImageRef


def identity(image: ImageRef) -> object:
    """One file that two label files reach by different ways is one image."""
    return image if image.path is None or image.embedded else (image.path.resolve(), image.frame)


def prevailing(files: Sequence[Labels], by_category: bool) -> tuple[list[Labels], list[ImageRef]]:
    """Each file with the labels that count, and the images of those that do not.

    A person's count before a model's, and else a later file's before an earlier one's. With `by_category`,
    files may share an image if they label other categories, unless one says that it has all its objects.
    """
    identities = {image: identity(image) for labels in files for image in labels.images}
    winners: dict[object, dict[str | None, Labels]] = defaultdict(dict)

    def scope(one: Annotation) -> str | None:
        return one.category if by_category else None

    for is_persons in (False, True):
        for labels in files:
            for image in labels.images:
                if is_persons and image.is_checked:
                    winners[identities[image]] = {None: labels}
            for one in labels.annotations:
                if (one.has_persons_word and not one.is_empty) == is_persons:
                    winners[identities[one.image]][scope(one)] = labels

    def counts(labels: Labels, image: ImageRef, category: str | None) -> bool:
        claims = winners[identities[image]]
        return claims.get(category, claims.get(None)) is labels

    kept, replaced = [], []
    for labels in files:
        annotations = [one for one in labels.annotations if counts(labels, one.image, scope(one))]
        replaced += [one.image for one in labels.annotations if not counts(labels, one.image, scope(one))]
        images = [
            replace(image, is_checked=counts(labels, image, None)) if image.is_checked else image
            for image in labels.images
        ]
        kept.append(replace(labels, annotations=annotations, images=images))
    return kept, list(dict.fromkeys(replaced))
