"""Image files as people have them, read as they look."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from io import BytesIO
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from .atomic import PathLike, atomic_path

MAX_PIXELS = 160_000_000
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif", ".ppm", ".pgm")

# Pillow knows more, but some of those (EPS) start another program.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF", "HEIF")
_HEIC_BRANDS = (b"ftypheic", b"ftypheix", b"ftyphevc", b"ftypmif1", b"ftypmsf1")


def read_image(path: PathLike) -> Tensor:
    """An upright RGB image (3, H, W): uint8, or float32 in [0, 1] if the file has deeper grey values."""
    with _opened(path) as image:
        return from_pil(image)


def read_labels(path: PathLike) -> Image.Image:
    """An upright label image with its values, mode and palette as stored."""
    with _opened(path) as image:
        return ImageOps.exif_transpose(image)


def read_mask(image: PathLike | Image.Image) -> Tensor:
    """(H, W) bool: the opaque pixels of a cut-out, or else those that are not zero."""
    if not isinstance(image, Image.Image):
        with _opened(image) as opened:
            return read_mask(opened)
    is_lossy, image = image.format == "JPEG", ImageOps.exif_transpose(image)
    if image.has_transparency_data and (alpha := np.asarray(image.convert("RGBA"))[..., 3]).min() < 128:
        return torch.from_numpy(alpha >= 128)
    values = np.atleast_3d(image.convert("RGB") if len(image.getbands()) > 1 else image).max(2)
    return torch.from_numpy(values > (values.max() / 2 if is_lossy else 0))


def from_pil(image: Image.Image) -> Tensor:
    """As `read_image`. Transparent pixels show white."""
    image = ImageOps.exif_transpose(image)
    if image.mode == "F" or image.mode.startswith("I"):
        grey = np.asarray(image).astype(np.float32) / (1 if image.mode == "F" else 65535)
        return torch.from_numpy(grey).expand(3, -1, -1)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return torch.from_numpy(np.array(image if image.mode == "RGB" else image.convert("RGB"))).movedim(2, 0)


def to_pil(image: Tensor) -> Image.Image:
    """An image (3, H, W), uint8 or float in [0, 1], for Pillow."""
    if image.is_floating_point():
        image = image.detach().mul(255).round_().clamp_(0, 255).byte()
    return Image.fromarray(image.movedim(0, 2).cpu().numpy())


def encode_image(image: Image.Image, file_format: str, **options: object) -> bytes:
    buffer = BytesIO()
    image.save(buffer, file_format, **options)
    return buffer.getvalue()


def write_png(path: PathLike, image: Image.Image) -> None:
    with atomic_path(path) as partial:
        image.save(partial, "PNG")


def check_pixel_limit(path: PathLike, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise ValueError(f"{path}: {width}x{height} is over the limit of {MAX_PIXELS:,} pixels")


@contextmanager
def _opened(path: PathLike) -> Iterator[Image.Image]:
    """The decoded file, or an error that names it and the cause."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"{path}: {'a folder, not an image' if Path(path).is_dir() else 'no such file'}"
        )
    with Path(path).open("rb") as file:
        start = file.read(12)
        if not start:
            raise ValueError(f"{path}: the file is empty")
        is_heic = start[4:] in _HEIC_BRANDS
        if is_heic:
            with suppress(ImportError):
                import_module("pillow_heif").register_heif_opener()
        Image.init()
        try:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                image = Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
                if image.width * image.height <= MAX_PIXELS:
                    image.load()
        except Image.DecompressionBombError as error:
            raise ValueError(f"{path}: the image is over the limit of {MAX_PIXELS:,} pixels") from error
        except UnidentifiedImageError as error:
            advice = (
                "a HEIC image. Run `pip install pillow-heif`, or export it as JPEG"
                if is_heic
                else "cut off, or not an image. Save it as JPEG, PNG, WebP, TIFF, BMP, GIF or PPM"
            )
            raise ValueError(f"{path}: {advice}") from error
        except (OSError, SyntaxError, ValueError, EOFError) as error:
            raise ValueError(f"{path}: the image is cut off or damaged ({error})") from error
        check_pixel_limit(path, *image.size)
        yield image
