"""Image files as people have them -> their own values, upright."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from .atomic import PathLike, check_is_file

MAX_PIXELS = 160_000_000
MAX_DECODED_BYTES = 2**30

# Pillow knows more, but some of those (EPS) start another program.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF", "HEIF")
_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = 0x0112
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2  # TIFF's photometric interpretations
_TURNS = dict(zip(range(2, 9), (Image.Transpose(k) for k in (0, 3, 1, 5, 4, 6, 2)), strict=True))


@dataclass(frozen=True)
class Deep:
    """An image with more than 8 bits a channel."""

    values: np.ndarray  # (H, W, C): grey, grey and alpha, RGB or RGBA
    white_is_zero: bool = False


class _RefusedError(ValueError):
    """Its message names the file already."""


def decode(source: PathLike | Image.Image) -> Image.Image | Deep:
    """Upright, and otherwise as stored. An error names the file and the cause."""
    if isinstance(source, Image.Image):
        return _upright(source)
    check_is_file(source, "an image")
    with Path(source).open("rb") as file, _explained(source, start := file.read(12)):
        file.seek(0)
        if start.startswith(_TIFF_STARTS):
            return _tiff(source, file)
        return _with_pillow(source, file)


def check_pixel_limit(path: PathLike, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise _RefusedError(f"{path}: {width}x{height} is over the limit of {MAX_PIXELS:,} pixels")


@contextmanager
def _explained(path: PathLike, start: bytes) -> Iterator[None]:
    if not start:
        raise ValueError(f"{path}: the file is empty")
    if is_heic := start[4:] in _HEIC_BRANDS:
        with suppress(ImportError):
            import_module("pillow_heif").register_heif_opener()
    try:
        with warnings.catch_warnings(action="ignore"):  # about sizes and tags that do not matter here
            yield
    except _RefusedError:
        raise
    except Image.DecompressionBombError as error:
        raise ValueError(f"{path}: the image is over the limit of {MAX_PIXELS:,} pixels") from error
    except UnidentifiedImageError as error:
        advice = (
            "a HEIC image. Run `pip install pillow-heif`, or export it as JPEG"
            if is_heic
            else "cut off, or not an image. Save it as JPEG, PNG, WebP, TIFF, BMP, GIF or PPM"
        )
        raise ValueError(f"{path}: {advice}") from error
    except Exception as error:  # decoders raise whatever they like
        raise ValueError(f"{path}: the image is cut off or damaged ({error})") from error


def _with_pillow(path: PathLike, file: BinaryIO) -> Image.Image | Deep:
    def opened() -> Any:
        Image.init()
        return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])

    image = opened()
    check_pixel_limit(path, *image.size)
    tiles = list(image.tile) if image.mode in ("RGB", "RGBA") else []
    if tiles and tiles[0].codec_name == "ppm" and tiles[0].args[1] > 255:
        file.seek(tiles[0].offset)
        values = np.frombuffer(file.read(6 * image.width * image.height), ">u2")
        return Deep(values.reshape(image.height, image.width, 3).astype(np.uint16))
    image.load()
    if not tiles or not re.search(r"RGBA?;16[BLN]", str(tiles[0].args)):
        return _upright(image)
    # Pillow keeps only the high byte of deep colour. Told of the other byte order, it keeps the low one.
    low = opened()
    low.tile = [tile._replace(args=_other_byte_order(tile.args)) for tile in tiles]
    high_bytes, low_bytes = (np.asarray(_upright(half), np.uint16) for half in (image, low))
    return Deep(high_bytes << 8 | low_bytes)


def _other_byte_order(arguments: Any) -> Any:
    if not isinstance(arguments, str):
        return _other_byte_order(arguments[0]), *arguments[1:]
    is_big = arguments[-1] == "B" or (arguments[-1] == "N" and sys.byteorder == "big")
    return arguments[:-1] + ("L" if is_big else "B")


def _tiff(path: PathLike, file: BinaryIO) -> Image.Image | Deep:
    """The first page. Pillow has more codecs built in, and tifffile reads deep layouts right."""
    import tifffile

    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    with tifffile.TiffFile(file) as tiff:
        page = tiff.pages.first
        check_pixel_limit(path, page.imagewidth, page.imagelength)
        is_deep = page.bitspersample > 8 and page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
        if (
            is_deep
            and max(page.nbytes, page.nbytes // page.size * np.prod(page.chunks, dtype=float))
            > MAX_DECODED_BYTES
        ):
            raise _RefusedError(
                f"{path}: the image is over the limit of {MAX_DECODED_BYTES >> 20} MiB, decoded"
            )
        if is_deep and page.compression in tifffile.TIFF.DECOMPRESSORS and page.bitspersample % 8 == 0:
            planes = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, samples)
            values = np.concatenate(planes, 2) if len(planes) > 1 else planes[0]
            if values.dtype.kind not in "uif":
                raise _RefusedError(f"{path}: its pixels are {values.dtype}, not real numbers")
            colours = 3 if page.photometric == _RGB else 1
            values = values[..., : colours + (page.extrasamples[:1] in ((1,), (2,)))]
            return Deep(_turned(values, page.tags.valueof(_ORIENTATION)), page.photometric == _WHITE_IS_ZERO)
    if is_deep and page.samplesperpixel > 1 and (page.planarconfig != 1 or page.dtype != np.uint16):
        raise _RefusedError(f"{path}: this TIFF's compression needs `pip install imagecodecs`")
    file.seek(0)
    image = _with_pillow(path, file)
    return (
        replace(image, white_is_zero=page.photometric == _WHITE_IS_ZERO) if isinstance(image, Deep) else image
    )


def _upright(image: Image.Image) -> Image.Image | Deep:
    image.load()  # which turns a TIFF, and drops its tag
    orientation, upright = 1, image
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # a broken tag says nothing
        orientation = int(image.getexif().get(_ORIENTATION, 1))
    if orientation in _TURNS:
        upright = image.transpose(_TURNS[orientation])
        upright.format = image.format
        upright.info = {
            key: value for key, value in image.info.items() if key in ("icc_profile", "transparency")
        }
    if upright.mode == "F" or upright.mode.startswith("I"):
        values = np.asarray(upright)
        return Deep(values.astype(values.dtype.newbyteorder("="))[..., None])
    return upright


def _turned(values: np.ndarray, orientation: object) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    return values[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ].copy()
