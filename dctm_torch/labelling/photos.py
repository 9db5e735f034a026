"""What the photos' files say of them, before any is decoded."""

import logging
from contextlib import suppress

from ..io.decoding import Header, read_header
from ..io.folders import Photos
from ..io.wording import listed
from ..labels.image import ImageRef

_SINGLE = (".jpg", ".jpeg", ".png", ".bmp")  # these have no scale that we read, and hardly ever frames


def describe_photos(photos: Photos) -> list[ImageRef]:
    """Each with its scale, if its file has one. It warns of files that have more than one frame."""
    images, stacks = [], []
    for name, path in photos.paths.items():
        header: Header | None = None
        if path.suffix.lower() not in _SINGLE:
            with suppress(OSError, ValueError):  # the job reports it, and does the others
                header = read_header(path)
        images.append(ImageRef(name, path, mm_per_pixel=header.mm_per_pixel if header else None))
        stacks += [name] * bool(header and (header.pages or 1) > 1)
    if stacks:
        logging.getLogger(__name__).warning("only the first frame is labelled of %s", listed(stacks))
    return images
