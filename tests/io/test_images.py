import struct
import sys
import zlib

import cv2
import numpy as np
import pytest
import tifffile
import torch
from helpers import match_of
from PIL import Image, ImageCms, ImageOps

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


@pytest.fixture
def grey():
    """Every value from 0 to 255, in no order."""
    return np.random.default_rng(0).permutation(256).astype(np.uint8).reshape(8, 32)


def unmoved(size):
    return match_of([[1, 0, 0], [0, 1, 0]], size, size)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "options"),
    [
        (np.uint16, 2, 7800, {}),
        (np.uint16, 16, 0, {"byteorder": ">", "compression": "zlib"}),
        (np.uint16, -257, 65535, {"photometric": "miniswhite"}),
        (np.int16, 8, -1024, {}),
        (np.int32, 1, 2**30, {}),
        (np.uint32, 70000, 0, {"bigtiff": True}),
        (np.float32, 1, 0, {}),
        (np.float64, 1e-5, -3, {"tile": (16, 16)}),
    ],
    ids=str,
)
def test_scientific_tiffs_are_stretched_to_match_and_warped_as_they_are(
    grey, tmp_path, dtype, scale, offset, options
):
    stored = (grey.astype(np.float64) * scale + offset).astype(dtype)
    tifffile.imwrite(path := tmp_path / "a.tif", stored, **options)
    assert distance(path, Image.fromarray(grey)) < 0.01
    warped = unmoved(grey.shape).warp(path, "nearest")[0, 0].numpy()
    assert (warped.dtype, warped.tolist()) == (dtype, stored.tolist())


def test_hot_pixels_and_missing_data_do_not_set_the_range(grey, tmp_path):
    grey = np.tile(grey, (8, 2))
    stored = grey.astype(np.float32) + 5000
    stored[0, :2] = 1e6, np.nan
    tifffile.imwrite(path := tmp_path / "a.tif", stored)
    assert distance(path, Image.fromarray(grey)) < 0.2


@pytest.mark.parametrize("name", ["planar.tif", "lzw.tif", "a.png", "a.ppm"])
def test_deep_colour_keeps_all_its_bits(tmp_path, name):
    stored = np.random.default_rng(0).integers(2**16, size=(6, 9, 3), dtype=np.uint16)
    if name == "planar.tif":
        tifffile.imwrite(
            tmp_path / name, stored.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
        )
    else:
        cv2.imwrite(str(tmp_path / name), stored[..., ::-1])
    assert unmoved((6, 9)).warp(tmp_path / name, "nearest")[0].movedim(0, 2).tolist() == stored.tolist()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_of_a_deep_tiff_is_that_of_a_png(grey, tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(grey).save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", grey * np.uint16(257), extratags=[(0x0112, "H", 1, orientation)])
    with Image.open(tmp_path / "a.png") as image:
        expected = ImageOps.exif_transpose(image)
        assert (
            unmoved(expected.size[::-1]).warp(image, "nearest")[0, 0].tolist()
            == np.asarray(expected).tolist()
        )
    assert max(distance(tmp_path / name, expected) for name in ("a.png", "a.tif")) < 0.01


def test_a_mistyped_exif_tag_is_ignored_and_the_orientation_kept(clean, tmp_path):
    entries = struct.pack("<HHII", 0x0112, 3, 1, 6) + struct.pack("<HHI4s", 0x011A, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + entries + bytes(4)
    clean.rotate(90, expand=True).save(path := tmp_path / "a.jpg", exif=exif, quality=100, subsampling=0)
    assert distance(path, clean) < 1


@pytest.mark.parametrize("mode", ["P", "L", "I;16"])
def test_a_label_file_is_never_blended(tmp_path, mode):
    labels = (
        Image.fromarray(np.array([[0, 7, 15]], np.uint8).repeat(5, 1).repeat(9, 0))
        .convert("I")
        .convert(mode if mode != "P" else "L")
    )
    if mode == "P":
        labels.putpalette(range(48))
    labels.save(path := tmp_path / "labels.png")
    warped = match_of([[0.9, 0.1, 0.3], [0, 1, 0]], (9, 15), (9, 15)).warp(path)
    assert (warped.shape, warped.long().unique().tolist()) == ((1, 1, 9, 15), [0, 7, 15])


def test_a_warp_keeps_alpha(clean, tmp_path):
    clean.putalpha(Image.linear_gradient("L").resize(clean.size))
    clean.save(path := tmp_path / "a.png")
    assert unmoved((60, 80)).warp(path)[0].movedim(0, 2).tolist() == np.asarray(clean).tolist()


def test_a_colour_profile_is_applied_and_a_broken_one_ignored(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"temp").replace(b"bXYZ", b"rXYZ").replace(b"temp", b"bXYZ")
    swapped = swapped.replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    for stored, seen in ((swapped, [10, 100, 200]), (b"broken", [200, 100, 10])):
        Image.new("RGB", (2, 2), (200, 100, 10)).save(tmp_path / "a.png", icc_profile=stored)
        assert read_image(tmp_path / "a.png")[:, 0, 0].tolist() == pytest.approx(seen, abs=1)
