"""The frames of a video, upright, through PyAV."""

from array import array
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.extras import require
from .contrast import stretched
from .dicom import is_dicom
from .limits import MAX_PIXELS, check_pixel_limit
from .video_damage import DamagedError, whole_frames

_JPEG_STREAMS = (".mjpeg", ".mjpg")  # JPEGs end to end, whose start is that of any JPEG
VIDEO_SUFFIXES = (
    ".mp4",
    ".m4v",
    ".mov",
    ".avi",
    ".mkv",
    ".webm",
    ".mpg",
    ".mpeg",
    ".mts",
    ".wmv",
    ".h264",
    ".mj2",
    *_JPEG_STREAMS,
)

# FFmpeg also reads playlists, which would have it open other files and addresses.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,asf,flv,ogg,h264,hevc,mjpeg"
_STILL_BRANDS = (b"avif", b"heic", b"heix", b"hevc", b"mif1", b"msf1")
_VIDEO_STARTS = (b"\x1aE\xdf\xa3", b"\0\0\x01\xba", b"0&\xb2u", b"FLV\x01", b"OggS", b"\0\0\0\x01")
_WORTH_A_SEEK = 8  # frames


@dataclass(frozen=True)
class Frame:
    number: int  # from 0, in the order in which they are shown, whatever their times
    pixels: Tensor  # (3, H, W), in the type that `read_image` gives
    seconds: float | None = None  # since the start, if the file says


class LostFrameError(ValueError):
    """One frame cannot be decoded, and later ones may be."""

    def __init__(self, path: object, number: int, cause: object) -> None:
        super().__init__(f"{path}: the video is cut off or damaged at frame {number} ({cause})")
        self.number = number


def is_video(path: object, start: bytes) -> bool:
    """Whether a file is a video, by its first kilobyte."""
    if is_dicom(start):  # its preamble may hold anything
        return False
    is_quicktime = (
        start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free") and start[8:12] not in _STILL_BRANDS
    )
    is_transport_stream = b"GGGG" in (start[:565:188], start[4:581:192])  # each packet starts with a G
    if _is_jpeg_stream(path, start) or start[4:8] + start[20:24] == b"jP  mjp2":
        return True
    return is_quicktime or is_transport_stream or start[8:12] == b"AVI " or start.startswith(_VIDEO_STARTS)


def _is_jpeg_stream(path: object, start: bytes) -> bool:
    return start.startswith(b"\xff\xd8") and str(path).lower().endswith(_JPEG_STREAMS)


def video_frames(path: Path, numbers: Iterable[int]) -> Generator[Frame | LostFrameError, None, None]:
    """The video's frames that have these rising numbers. Damage that ends it is raised after them."""
    with ExitStack() as stack:
        decoded = stack.enter_context(closing(_decoded(path, 0)))
        position = 0
        for number in numbers:
            if number - position > _WORTH_A_SEEK and _index(path).has_key_frame(position, number):
                stack.close()
                decoded = stack.enter_context(closing(_decoded(path, number)))
                position = number
            if (found := next(islice(decoded, number - position, None), None)) is None:
                return
            position = number + 1
            frame, seconds = found
            is_lost = isinstance(frame, DamagedError)
            yield (
                LostFrameError(path, number, frame)
                if is_lost
                else Frame(number, _upright(path, frame), seconds)
            )


def video_length(path: Path) -> int:
    """The number of a video's frames, counted without decoding. A damaged video gives fewer."""
    return _index(path).length


def _decoded(path: Path, first: int) -> Generator[tuple[Any, float | None], None, None]:
    """PyAV's frames from the number `first` on, each with its seconds."""
    number = first
    try:
        for frame in _sought(path, first) if first else _from_the_start(path):
            yield frame
            number += 1
    except DamagedError as error:
        raise ValueError(f"{path}: the video is cut off or damaged at frame {number} ({error})") from error
    if not number:
        raise ValueError(f"{path}: the video has no frames")


def _from_the_start(path: Path) -> Iterator[tuple[Any, float | None]]:
    with _opened(path) as (container, stream):
        for frame in whole_frames(container, stream):
            yield frame, _seconds(frame, stream)


def _sought(path: Path, first: int) -> Iterator[tuple[Any, float | None]]:
    """Frames from `first` on, by seeking.

    If the index is wrong or the key frame not enough, from the start.
    """
    index = _index(path)
    count = 0
    time = int(index.times[first])
    key_time = int(index.times[index.key_frames[index.key_frames <= first][-1]])
    with suppress(DamagedError), _opened(path) as (container, stream):
        # The first frame names its encoder, and the decoder works around the faults of old ones.
        next(whole_frames(container, stream), None)
        container.seek(time, stream=stream)
        frames = whole_frames(container, stream, since=key_time)
        for frame in dropwhile(lambda decoded: decoded.pts is not None and decoded.pts < time, frames):
            if not count and frame.pts != time:
                break
            yield frame, _seconds(frame, stream)
            count += 1
        if count:
            return
    yield from islice(_from_the_start(path), first + count, None)


def _seconds(frame: Any, stream: Any) -> float | None:
    if isinstance(frame, DamagedError) or frame.pts is None or stream.time_base is None:
        return None
    return float((frame.pts - (stream.start_time or 0)) * stream.time_base)


@dataclass(frozen=True)
class _Index:
    """What the packets say, undecoded. The arrays are empty where the container's times are not exact."""

    length: int
    times: np.ndarray  # of each frame
    key_frames: np.ndarray  # their numbers

    def has_key_frame(self, after: int, up_to: int) -> bool:
        return up_to < len(self.times) and bool(
            ((self.key_frames > after) & (self.key_frames <= up_to)).any()
        )


def _index(path: Path) -> _Index:
    status = path.stat()
    return _read_index(path, status.st_size, status.st_mtime_ns)


@lru_cache(8)
def _read_index(path: Path, *_version: int) -> _Index:
    times, key_times = array("q"), array("q")
    with _opened(path) as (container, stream):
        import av

        is_exact = container.format.name.startswith(("mov", "matroska"))
        with suppress(av.FFmpegError):  # decoding reports it, at its frame
            for count, packet in enumerate(packet for packet in container.demux(stream) if packet.size):
                is_exact &= packet.pts is not None and (count > 0 or packet.is_keyframe)
                if packet.is_keyframe:
                    key_times.append(packet.pts or 0)
                if not packet.is_discard:
                    times.append(packet.pts or 0)
    in_order = np.unique(times)
    if not (is_exact and 0 < len(times) == len(in_order) and in_order[0] >= key_times[0]):
        return _Index(len(times), in_order[:0], in_order[:0])
    return _Index(len(times), in_order, np.searchsorted(in_order, key_times))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    require("av")
    import av

    options = {"format_whitelist": _CONTAINERS, "max_pixels": str(MAX_PIXELS)}
    try:
        with (
            path.open("rb") as file,
            av.open(
                file, "r", "mjpeg" if _is_jpeg_stream(path, file.peek()) else None, options=options
            ) as container,
        ):
            if not container.streams.video or container.streams.video[0].codec_context is None:
                raise ValueError(f"{path} holds no video that can be decoded")
            stream = container.streams.video[0]
            check_pixel_limit(path, stream.codec_context.width, stream.codec_context.height)
            yield container, stream
    except av.FFmpegError as error:
        raise ValueError(f"{path}: the video is cut off or damaged ({error.strerror})") from error


def _upright(path: Path, frame: Any) -> Tensor:
    check_pixel_limit(path, frame.width, frame.height)
    bits = [component.bits for component in frame.format.components]
    if max(bits) >= 16 or (len(bits) == 1 and bits[0] > 8):  # a sensor's values, as in a deep still
        values = frame.to_ndarray(format="gray16le" if len(bits) == 1 else "rgb48le")
        image = stretched(torch.from_numpy(np.atleast_3d(values).astype(np.float32)).movedim(2, 0)[None])[0]
    else:
        image = torch.from_numpy(frame.to_ndarray(format="rgb24")).movedim(2, 0)
    return _as_displayed(image, frame.side_data.get("DISPLAYMATRIX")).expand(3, -1, -1)


def _as_displayed(image: Tensor, matrix: Any) -> Tensor:
    """A frame (C, H, W) under FFmpeg's display matrix, which takes (x, y) to (ax + cy, bx + dy)."""
    if matrix is None:
        return image
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        image, a, d = image.mT, c, b
    return image.flip([axis for axis, sign in ((1, d), (2, a)) if sign < 0])
