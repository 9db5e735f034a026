"""Videos, stacks and single images, all as frames."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import torch
from torch import Tensor

from .atomic import PathLike, check_is_file
from .decoding import START_BYTES, Header, decode, decode_pages, read_header
from .images import as_it_looks
from .video import is_video, video_frame, video_frames


def read_frames(path: PathLike) -> Iterator[Tensor]:
    """The frames of a video, a TIFF stack, a DICOM file or a single image, decoded one at a time.

    Args:
        path: the file, whose kind is told by its content. Videos need the `video` extra, and DICOM the
            `dicom` extra.

    Returns:
        An iterator of upright RGB images (3, H, W), as float32 in [0, 1].
    """
    return map(in_unit_range, stored_frames(path))


def stored_frames(path: PathLike) -> Iterator[Tensor]:
    """The same in the type that `read_image` gives."""
    return video_frames(Path(path)) if holds_video(path) else map(as_it_looks, decode_pages(path))


def read_frame(path: PathLike, number: int) -> Tensor:
    """One frame, counted from 0, in the type that `read_image` gives."""
    return video_frame(Path(path), number) if holds_video(path) else as_it_looks(decode(path, number))


def header_of(path: Path) -> Header:
    """A video's frames are not counted."""
    if not holds_video(path):
        return read_header(path)
    with closing(video_frames(path)) as frames:
        _, height, width = next(frames).shape
    return Header((height, width), pages=None)


def holds_video(path: PathLike) -> bool:
    check_is_file(path, "an image or a video")
    with Path(path).open("rb") as file:
        return is_video(file.read(START_BYTES))


def in_unit_range(image: Tensor) -> Tensor:
    return image.contiguous() if image.is_floating_point() else image.to(torch.float32).div_(255)
