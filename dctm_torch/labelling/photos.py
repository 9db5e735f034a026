"""The photos that are to be labelled: what their files say of them, and their pixels one by one."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import torch
from torch import Tensor

from ..io.decoding import Header, read_header
from ..io.folders import Photos, absolute, find_photos, warn_of_skipped
from ..io.frames import header_of, holds_video, stored_frames
from ..io.inputs import ImageLike, as_batch, to_rgb
from ..io.wording import listed
from ..labels.image import ImageRef, digest_of

AnyPhotos = ImageLike | ImageRef | Sequence[ImageLike | ImageRef]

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


@dataclass(frozen=True)
class Decoded:
    image: ImageRef
    pixels: Tensor  # (C, H, W)
    digest: str


def each_photo(photos: AnyPhotos, frames: range | None) -> tuple[int | None, Iterator[Decoded | Exception]]:
    """How many there are, if that is known, and each in turn, or the error that it gave. Videos come last."""
    items = list(photos) if isinstance(photos, list | tuple) else [photos]
    paths = {k: Path(item) for k, item in enumerate(items) if isinstance(item, str | os.PathLike)}
    videos = {
        k: path for k, path in paths.items() if path.is_file() and (frames is not None or holds_video(path))
    }
    if frames is not None and (not frames or frames.start < 0 or frames.step < 0):
        raise ValueError(f"frames must be a rising range from 0 or later, got {frames!r}")
    if frames is not None and len(videos) < len(items):
        raise ValueError("frames are those of a video's or a stack's file, and not all photos are such files")

    images = []
    if files := [path for k, path in paths.items() if k not in videos]:
        found = find_photos(files)
        warn_of_skipped(found.others, found.root)
        images += describe_photos(found)
    for number, item in enumerate(items):
        if number not in paths:
            images += [item] if isinstance(item, ImageRef) else _in_memory(item, len(images))
    if not images and not videos:
        raise ValueError("no photos were given")
    in_videos = (_frames_of(path, frames) for path in videos.values())
    count = len(images) + len(videos) * len(frames or ()) if frames or not videos else None
    return count, chain(map(_decoded, images), *in_videos)


def _in_memory(item: object, first: int) -> list[ImageRef]:
    batch = as_batch(item, "photos", check_values=True)  # type: ignore[arg-type]  # which refuses other types
    return [
        ImageRef(f"image-{first + k}.png", embedded=partial(_as_read, image.detach()))
        for k, image in enumerate(batch)
    ]


def _as_read(image: Tensor) -> Tensor:
    """As `read_image` would give it."""
    is_plain = image.dtype == torch.uint8 and len(image) == 3
    return image.cpu() if is_plain else to_rgb(image[None], torch.device("cpu"))[0]


def _decoded(image: ImageRef) -> Decoded | Exception:
    try:
        pixels = image.pixels()
        return Decoded(image, pixels, image.digest() if image.is_whole_file else digest_of(pixels))
    except (OSError, ValueError) as error:
        return error


def _frames_of(path: Path, frames: range | None) -> Iterator[Decoded | Exception]:
    wanted, count = (frames.start, frames.stop, frames.step) if frames else (0, None, 1), 0
    try:
        scale = header_of(path).mm_per_pixel
        for number, pixels in islice(enumerate(stored_frames(path)), *wanted):
            count += 1
            yield Decoded(
                ImageRef(path.name, absolute(path), number, mm_per_pixel=scale), pixels, digest_of(pixels)
            )
        if frames and count < len(frames):
            raise ValueError(f"{path} ends before frame {frames[count]}")
    except (OSError, ValueError) as error:
        yield error
