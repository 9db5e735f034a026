import struct
import sys
import zlib

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from dctm_torch.io import read_image
from dctm_torch.io.images import to_pil
from dctm_torch.io.inputs import to_rgb


@pytest.fixture
def clean(astronaut):
    """With few enough colours for every format."""
    return to_pil(astronaut[0, :, :60, 100:180]).quantize(64).convert("RGB")


def distance(path, expected):
    """The mean difference in grey levels."""
    loaded = to_rgb(read_image(path)[None], torch.device("cpu"))[0].movedim(0, 2) * 255
    return np.abs(loaded.numpy() - np.asarray(expected.convert("RGB"))).mean()


@pytest.mark.parametrize("file_format", ["PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG"])
@pytest.mark.parametrize("name", ["photo.JPG", "my photo é.png", "photo"])
def test_the_content_decides_the_format(clean, tmp_path, file_format, name):
    options = {"JPEG": {"quality": 100, "subsampling": 0}, "WEBP": {"lossless": True}}.get(file_format, {})
    clean.save(tmp_path / name, file_format, **options)
    assert distance(tmp_path / name, clean) < (1 if file_format == "JPEG" else 1e-3)


@pytest.mark.parametrize(
    ("mode", "stored", "options", "seen"),
    [
        ("1", 1, {}, (255, 255, 255)),
        ("L", 70, {}, (70, 70, 70)),
        ("LA", (55, 51), {}, (215, 215, 215)),
        ("P", 1, {}, (40, 50, 60)),
        ("P", 1, {"transparency": 1}, (255, 255, 255)),
        ("RGB", (9, 8, 7), {"transparency": (9, 8, 7)}, (255, 255, 255)),
        ("RGBA", (255, 5, 105, 102), {}, (255, 155, 195)),
        ("CMYK", (255, 0, 55, 0), {}, (0, 255, 200)),
    ],
    ids=str,
)
def test_every_mode_reads_as_it_looks(tmp_path, mode, stored, options, seen):
    image = Image.new(mode, (3, 2), stored)
    if mode == "P":
        image.putpalette([10, 20, 30, 40, 50, 60])
    image.save(path := tmp_path / ("a.tif" if mode == "CMYK" else "a.png"), **options)
    assert read_image(path).movedim(0, 2).tolist() == [[list(seen)] * 3] * 2


@pytest.mark.parametrize(
    "name", ["grey.png", "grey.tif", "grey.pgm", "colour.png", "colour.tif", "colour.ppm"]
)
def test_16_bits_are_scaled_not_clipped(clean, tmp_path, name):
    picture = clean.convert("L") if "grey" in name else clean
    deep = np.asarray(picture).astype(np.uint16) * 257
    cv2.imwrite(str(tmp_path / name), deep if "grey" in name else deep[..., ::-1])
    assert distance(tmp_path / name, picture) < 1e-3


@pytest.mark.parametrize("suffix", ["png", "tif", "webp", "jpg"])
def test_exif_orientation_is_applied(clean, tmp_path, suffix):
    exif = Image.Exif()
    exif[0x0112] = 6
    options = {"jpg": {"quality": 100, "subsampling": 0}, "webp": {"lossless": True}}.get(suffix, {})
    clean.rotate(90, expand=True).save(path := tmp_path / f"a.{suffix}", exif=exif, **options)
    assert distance(path, clean) < 1


def test_what_is_hidden_under_transparency_stays_hidden(clean, tmp_path):
    clean.putalpha(0)
    clean.save(path := tmp_path / "a.png")
    assert read_image(path).eq(255).all()


@pytest.mark.parametrize("file_format", ["PNG", "JPEG", "WEBP", "TIFF", "BMP", "GIF", "PPM"])
def test_a_cut_off_file_is_named(clean, tmp_path, file_format):
    clean.save(path := tmp_path / "half", file_format)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=r"half: .*cut off"):
        read_image(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"hello, world", "not an image"),
        (b"\0\0\0\x18ftypheic" + bytes(20), "pip install pillow-heif"),
    ],
)
def test_other_files_say_what_to_do(tmp_path, monkeypatch, content, message):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.jpg").write_bytes(content)
    with pytest.raises(ValueError, match=rf"a\.jpg: .*{message}"):
        read_image(tmp_path / "a.jpg")


@pytest.mark.parametrize("side", [12_700, 100_000])
def test_the_pixel_limit_is_enforced_from_the_header(clean, tmp_path, side):
    clean.save(path := tmp_path / "a.png")
    data = path.read_bytes()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(ValueError, match="over the limit of 160,000,000 pixels"):
        read_image(path)
