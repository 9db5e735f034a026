"""The frames of a video, upright, through PyAV."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.extras import require
from .dicom import is_dicom
from .limits import MAX_PIXELS, check_pixel_limit

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".wmv", ".h264")

# FFmpeg also reads playlists, which would have it open other files and addresses.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,asf,flv,ogg,h264,hevc"
_STILL_BRANDS = (b"avif", b"heic", b"heix", b"hevc", b"mif1", b"msf1")
_VIDEO_STARTS = (b"\x1aE\xdf\xa3", b"\0\0\x01\xba", b"0&\xb2u", b"FLV\x01", b"OggS", b"\0\0\0\x01")


def is_video(start: bytes) -> bool:
    """By a file's first kilobyte."""
    if is_dicom(start):  # its preamble may hold anything
        return False
    is_quicktime = (
        start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") and start[8:12] not in _STILL_BRANDS
    )
    is_transport_stream = b"GGGG" in (start[:565:188], start[4:581:192])  # each packet starts with a G
    return is_quicktime or is_transport_stream or start[8:12] == b"AVI " or start.startswith(_VIDEO_STARTS)


def video_frames(path: Path) -> Generator[Tensor, None, None]:
    """Each as uint8 (3, H, W). Damage raises an error after the frames before it."""
    with _opened(path) as (container, stream):
        import av

        count = 0
        try:
            for frame in container.decode(stream):
                yield _upright(path, frame)
                count += 1
        except av.FFmpegError as error:
            raise ValueError(f"{path}: the video is cut off or damaged at frame {count}") from error
        if not count:
            raise ValueError(f"{path}: the video has no frames")


def video_frame(path: Path, number: int) -> Tensor:
    """The one that `video_frames` gives at this place, decoded from the key frame before it."""
    status = path.stat()
    times = _frame_times(path, status.st_size, status.st_mtime_ns)
    if number < len(times):
        with _opened(path) as (container, stream):
            container.seek(int(times[number]), stream=stream)
            for frame in container.decode(stream):
                if frame.pts == times[number]:
                    return _upright(path, frame)
                if frame.pts is None or frame.pts > times[number]:
                    break
    for count, image in enumerate(video_frames(path)):
        if count == number:
            return image
    raise ValueError(f"{path} has no frame {number}: its last is {count}")


@lru_cache(8)
def _frame_times(path: Path, *_version: int) -> np.ndarray:
    """When each frame is shown, read without decoding. Empty where the container's times are not exact."""
    with _opened(path) as (container, stream):
        if not container.format.name.startswith(("mov", "matroska")):
            return np.zeros(0, np.int64)
        packets = [(p.pts, p.is_keyframe, p.is_discard) for p in container.demux(stream) if p.size]
    times = [time for time, _, is_discarded in packets if not is_discarded]
    starts_whole = bool(packets) and packets[0][1]
    if (
        not starts_whole
        or None in times
        or len(set(times)) < len(times)
        or min(times, default=0) < packets[0][0]
    ):
        return np.zeros(0, np.int64)
    return np.sort(np.array(times, np.int64))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    require("av")
    import av

    options = {"format_whitelist": _CONTAINERS, "max_pixels": str(MAX_PIXELS)}
    try:
        with (
            path.open("rb") as file,
            av.open(file, "r", options=options, metadata_errors="ignore") as container,
        ):
            if not container.streams.video or container.streams.video[0].codec_context is None:
                raise ValueError(f"{path} holds no video that can be decoded")
            stream = container.streams.video[0]
            check_pixel_limit(path, stream.width, stream.height)
            yield container, stream
    except av.FFmpegError as error:
        raise ValueError(f"{path}: the video is cut off or damaged ({error.strerror})") from error


def _upright(path: Path, frame: Any) -> Tensor:
    check_pixel_limit(path, frame.width, frame.height)
    image = torch.from_numpy(frame.to_ndarray(format="rgb24")).movedim(2, 0)
    return image.rot90(round(frame.rotation / 90), (1, 2))
