"""`Labeller`: the public face of what is learned from references."""

import logging
from pathlib import Path

from tqdm import tqdm

from ..config import MIN_SCORE
from ..io.atomic import PathLike
from ..labels.collection import Labels
from ..model import DCTM
from . import storage
from .learned import Learned, Objects, check_choices
from .photos import AnyPhotos, each_photo
from .references import References, references_in


class Labeller:
    """Labels photos as a few references are labelled. Make one with `fit` or `load`.

    Example:
        >>> labeller = Labeller.fit(Labels.load("wings.tps"))
        >>> labeller.label("photos").save("out", format="tps")
        >>> labeller.save("wings.labeller")
    """

    def __init__(self, learned: Learned) -> None:
        if not isinstance(learned, Learned):
            raise TypeError("make a labeller with Labeller.fit(labels) or Labeller.load(path)")
        self._learned = learned

    @classmethod
    def fit(
        cls,
        labels: Labels | PathLike,
        *,
        model: DCTM | None = None,
        method: str = "fit",
        progress: bool = True,
    ) -> "Labeller":
        """Learn from labelled photos, and warn of any that disagrees with the others.

        Args:
            labels: the references, or a file of them. Their images must be readable.
            model: the matcher, which sets the device and the seed. None builds the default.
            method: "fit", or "match" to let the matcher label alone, with nothing fitted.
            progress: show progress bars.
        """
        check_choices(method)
        references = _references(labels)
        learned = Learned.fit(model or DCTM(), references, method, progress)
        learned.warn()
        return cls(learned)

    def refit(self, labels: Labels | PathLike, *, progress: bool = True) -> "Labeller":
        """A new labeller that has these references too. It needs none of the earlier photos.

        Args:
            labels: more references. Those of a photo that it has replace its earlier ones.
            progress: show progress bars.
        """
        learned = self._learned.with_more(_references(labels), progress)
        learned.warn()
        return type(self)(learned)

    def label(
        self,
        photos: AnyPhotos,
        *,
        frames: range | None = None,
        objects: Objects = None,
        min_score: float = MIN_SCORE,
        progress: bool = True,
    ) -> Labels:
        """Find the objects in photos, and place their points and masks.

        Args:
            photos: a folder; an image as a path, a tensor (C, H, W), an array (H, W[, C]) or a PIL image;
                a video; or a list of these.
            frames: which frames of a video or a stack. None is all of a video, and the first of a stack.
            objects: at most so many in a photo, or "all". None is one, unless a reference shows several.
            min_score: an object that scores lower is left out. 0 labels every photo.
            progress: show a progress bar.

        Returns:
            Every photo in `images`, and for each its objects in `annotations`, the likeliest first. Among
            several files, one that cannot be read is left out with a warning.
        """
        check_choices(self._learned.method, objects, min_score)
        images, annotations, errors = [], [], []
        count, sources = each_photo(photos, frames)
        for source in tqdm(sources, "labelling", count, unit="photo", disable=not progress or count == 1):
            if isinstance(source, Exception):
                errors.append(source)
                continue
            record = self._learned.label(source.pixels, source.digest, objects, min_score)
            image, found = self._learned.on_image(record, source.image, source.digest)
            images.append(image)
            annotations += found
        if errors and not images:
            raise errors[0]
        for error in errors:
            logging.getLogger(__name__).warning("not labelled: %s", error)
        return self._learned.as_labels(annotations, images)

    @property
    def report(self) -> str:
        """A table of each point's expected error, from references that were labelled by the others."""
        return self._learned.report

    def save(self, path: PathLike) -> None:
        """Write one file, such as "wings.labeller". It holds pictures of the references."""
        storage.save(Path(path), self._learned)

    @classmethod
    def load(cls, path: PathLike, *, model: DCTM | None = None) -> "Labeller":
        """Read a file from `save` or from `dctm propagate`. No code in it is ever run.

        Args:
            path: the file.
            model: the matcher, which sets the device. None builds one as it was when fitting.
        """
        return cls(storage.Saved.read(Path(path)).learned(model, None, progress=True))

    def __repr__(self) -> str:
        return f"Labeller({', '.join(self._learned.kinds)}; {len(self._learned.tools.references)} references)"


def _references(labels: Labels | PathLike) -> References:
    if isinstance(labels, Labels):
        return references_in(labels, ", ".join(map(str, labels.sources[:3])) or "the labels")
    return references_in(Labels.load(labels), str(labels))
