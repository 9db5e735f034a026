"""Videos, stacks and DICOM."""

import struct
from itertools import islice

import av
import numpy as np
import pydicom
import pytest
import sleap_io
import tifffile
import torch
from helpers import QUICK_FLAGS
from label_files import WRITTEN, picture, write
from PIL import Image

from dctm_torch import Labels, io
from dctm_torch.cli import main
from dctm_torch.io import dicom
from dctm_torch.io.frames import frames_or_losses, header_of, read_frame

RAMP = np.linspace(0, 1, 48 * 64).reshape(48, 64)
PATIENT = "Secret^Name"


def write_video(path, count=30, codec="libx264"):
    """Frame k is a grey of 8 k, with a white top left corner."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 10, width=64, height=48, gop_size=7)
        stream.codec_context.pix_fmt = "yuv420p"
        for k in range(count):
            (values := np.full((48, 64, 3), 8 * k, np.uint8))[:16, :16] = 255
            container.mux(stream.encode(av.VideoFrame.from_ndarray(values, "rgb24")))
        container.mux(stream.encode())
    return path


def write_dicom(path, values, kind="MONOCHROME2", syntax=pydicom.uid.ExplicitVRLittleEndian, **tags):
    data = pydicom.Dataset()
    data.SOPClassUID, data.PatientName = pydicom.uid.SecondaryCaptureImageStorage, PATIENT
    data.set_pixel_data(values, kind, 8 * values.itemsize)
    data.update(tags)
    if syntax.is_compressed:
        data.compress(syntax)
    data.file_meta.TransferSyntaxUID = syntax
    data.save_as(path, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.avi", "mpeg4"), ("a.ts", "libx264")]
)
def test_a_videos_frames_are_the_same_in_turn_and_by_number(tmp_path, name, codec):
    path = write_video(tmp_path / name, codec=codec).rename(tmp_path / "no suffix")
    frames = list(io.read_frames(path))
    assert [float(frame[0, 40, 40]) * 255 / 8 for frame in frames] == pytest.approx(range(30), abs=0.7)
    for number in (29, 0, 7, 13):
        assert torch.equal(read_frame(path, number) / 255, frames[number])
    with pytest.raises(ValueError, match="has no frame 30"):
        read_frame(path, 30)


@pytest.mark.parametrize(
    ("name", "codec", "damage"),
    [
        *((name, "libx264", "cut") for name in ("a.mp4", "a.mkv")),
        *(("a.avi", codec, damage) for codec in ("mpeg4", "mjpeg") for damage in ("cut", "zeros")),
        ("a.mp4", "libx264", "zeros"),
        ("a.mkv", "ffv1", "zeros"),
    ],
)
def test_damage_is_reported_at_its_frame_after_the_whole_ones(tmp_path, name, codec, damage):
    pattern = np.random.default_rng(0).integers(0, 255, (30, 40, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    with av.open(str(path := tmp_path / name), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream(codec, 10, width=320, height=240, gop_size=10)
        stream.codec_context.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for k in range(60):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(pattern, k * k // 3, 1), "rgb24")))
        container.mux(stream.encode())
    whole, data = list(io.read_frames(path)), path.read_bytes()
    middle, lost = len(data) // 2, 20_000 if codec == "ffv1" else 1500  # FFV1 shows only whole frames lost
    path.write_bytes(data[:middle] + (b"" if damage == "cut" else bytes(lost) + data[middle + lost :]))
    frames = []
    with pytest.raises(ValueError, match="cut off or damaged at frame") as raised:
        frames.extend(io.read_frames(path))
    assert (len(whole), 20 < len(frames) < 60, f"frame {len(frames)} " in str(raised.value)) == (
        60,
        True,
        True,
    )
    assert all(map(torch.equal, frames[:-1], whole))


@pytest.mark.parametrize(
    "options", ["open-gop=1:keyint=12:bframes=3:scenecut=0", "intra-refresh=1:keyint=12"]
)
def test_frames_are_found_by_number_where_a_key_frame_is_no_fresh_start(tmp_path, options):
    pattern = np.random.default_rng(0).integers(0, 255, (12, 16, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    with av.open(str(path := tmp_path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", 10, {"x264-params": options}, width=128, height=96)
        for k in range(60):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(pattern, k, 1), "rgb24")))
        container.mux(stream.encode())
    whole = list(io.read_frames(path))
    assert [k for k in range(60) if not torch.equal(read_frame(path, k) / 255, whole[k])] == []


def test_a_video_whose_tags_are_not_unicode_is_read(tmp_path):
    path = write_video(tmp_path / "a.avi", codec="mpeg4")
    assert b"Lavf" in path.read_bytes()  # in the name of its encoder
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"L\xe4\xff\xfe"))
    assert len(list(io.read_frames(path))) == 30


def test_frames_are_found_by_number_in_a_video_from_an_old_encoder(data):
    path = data / "landmarks/mouse-openfield/native/m3v1mp4.mp4"
    in_turn = next(islice(io.read_frames(path), 377, None))
    assert torch.equal(read_frame(path, 377) / 255, in_turn)


def test_a_turned_video_is_upright(tmp_path):
    """A quarter turn anticlockwise takes the top left corner to the bottom left."""
    path = write_video(tmp_path / "a.mp4", count=1)
    data = bytearray(path.read_bytes())
    matrix = data.rindex(b"tkhd") + 44  # in the track's header, as 16.16 fixed-point numbers
    struct.pack_into(">5i", data, matrix, 0, -(2**16), 0, 2**16, 0)
    path.write_bytes(data)
    [frame] = io.read_frames(path)
    assert (frame.shape, frame[0, -4, 4] > 0.9) == ((3, 64, 48), True)


def test_a_cut_off_video_and_a_playlist_are_refused(tmp_path):
    path = write_video(tmp_path / "a.mp4")
    write(tmp_path / "list.mp4", "ffconcat version 1.0\nfile a.mp4\n")
    (tmp_path / "cut.mp4").write_bytes(path.read_bytes()[:900])
    for name in ("list.mp4", "cut.mp4"):
        with pytest.raises(ValueError, match=rf"{name}: .*cut off"):
            list(io.read_frames(tmp_path / name))
    with pytest.raises(ValueError, match="a video, not an image"):
        io.read_image(path)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}, {"compression": "zlib"}]
)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_each_page_of_a_stack_is_a_frame(tmp_path, dtype, options):
    stack = np.stack([np.roll(RAMP, 9 * k, 0) for k in range(5)])
    tifffile.imwrite(tmp_path / "a.tif", (stack * np.iinfo(dtype).max).round().astype(dtype), **options)
    np.testing.assert_allclose([frame[0] for frame in io.read_frames(tmp_path / "a.tif")], stack, atol=0.003)


def test_colour_pages_and_animations_are_frames_and_a_preview_is_none(tmp_path):
    pages = [Image.new("RGB", (8, 8), (80 * k, 0, 0)) for k in range(3)]
    for name in ("a.tif", "a.gif"):
        pages[0].save(tmp_path / name, save_all=True, append_images=pages[1:])
        assert [round(255 * float(frame.max())) for frame in io.read_frames(tmp_path / name)] == [0, 80, 160]
    tifffile.imwrite(tmp_path / "b.tif", np.zeros((8, 8), np.uint8))
    tifffile.imwrite(tmp_path / "b.tif", np.zeros((2, 2), np.uint8), subfiletype=1, append=True)
    assert len(list(io.read_frames(tmp_path / "b.tif"))) == 1


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (RAMP * 65535, {"kind": "MONOCHROME1"}, 1 - RAMP),
        (RAMP * 65535, {"syntax": pydicom.uid.RLELossless}, RAMP),
        (RAMP * 65535, {"syntax": pydicom.uid.DeflatedExplicitVRLittleEndian}, RAMP),
        (RAMP * 4000, {"WindowCenter": [1000, 9], "WindowWidth": [2000, 9]}, (2 * RAMP).clip(0, 1)),
        (RAMP * 4000, {"WindowCenter": 8000, "WindowWidth": 16000, "kind": "MONOCHROME1"}, 1 - RAMP / 4),
        (
            RAMP * 4000,
            {"RescaleSlope": 2, "RescaleIntercept": -4000, "WindowCenter": 2000, "WindowWidth": 4000},
            (2 * RAMP - 1).clip(0, 1),
        ),
        (RAMP * 4000, {"RescaleSlope": -1, "RescaleIntercept": 0}, 1 - RAMP),
    ],
)
def test_dicom_is_shown_as_its_tags_say(tmp_path, stored, options, shown):
    [frame] = io.read_frames(write_dicom(tmp_path / "IM0001", stored.round().astype(np.uint16), **options))
    np.testing.assert_allclose(frame[1], shown, atol=0.003)


def test_dicom_may_have_colour_frames_and_no_preamble(tmp_path):
    values = np.random.default_rng(0).integers(0, 256, (2, 48, 64, 3), np.uint8)
    path = write_dicom(tmp_path / "a.dcm", values, "RGB")
    for content in (path.read_bytes(), path.read_bytes()[132:]):
        path.write_bytes(content)
        np.testing.assert_allclose(
            [frame.movedim(0, 2) for frame in io.read_frames(path)], values / 255, atol=1e-6
        )


def test_dicom_past_the_limits_is_refused(tmp_path, monkeypatch):
    values = np.zeros((48, 64), np.uint8)
    with pytest.raises(ValueError, match="160,000,000 pixels"):
        io.read_image(write_dicom(tmp_path / "a", values, Rows=60000, Columns=60000))
    monkeypatch.setattr(dicom, "MAX_DECODED_BYTES", 1000)
    with pytest.raises(ValueError, match="MiB, decoded"):
        io.read_image(write_dicom(tmp_path / "a", values, syntax=pydicom.uid.DeflatedExplicitVRLittleEndian))


@pytest.mark.parametrize(
    ("tags", "scale"),
    [
        ({"PixelSpacing": [0.2, 0.2], "ImagerPixelSpacing": [9, 9]}, 0.2),
        ({"ImagerPixelSpacing": [0.3, 0.3]}, 0.3),
        ({"PixelSpacing": [0.2, 0.4]}, None),
    ],
)
def test_only_the_spacing_of_a_dicom_file_reaches_an_output(tmp_path, tags, scale):
    write_dicom(tmp_path / "x.dcm", (RAMP * 65535).astype(np.uint16), **tags)
    labels = Labels.load(write(tmp_path / "a.csv", "image,x,y\nx.dcm,30,20"))
    assert labels.images[0].mm_per_pixel == scale
    for name in WRITTEN:
        [image] = Labels.load(labels.save(tmp_path / "out" / name, name)).images
        np.testing.assert_allclose(image.read()[0], RAMP, atol=0.003)
    assert [
        path
        for path in (tmp_path / "out").rglob("*")
        if path.is_file() and PATIENT.encode() in path.read_bytes()
    ] == []


def test_labels_on_a_videos_frames_go_to_every_format(tmp_path, monkeypatch):
    write_video(tmp_path / "clip.mp4")
    text = "bodyparts,tip,tip,tip\ncoords,x,y,likelihood\n3,30,20,0.9\n17,31,20,0.9"
    labels = Labels.load(write(tmp_path / "clipDLC_resnet50.csv", text))
    for name in WRITTEN:
        loaded = Labels.load(labels.save(tmp_path / name, name))
        assert [round(float(one.image.read()[0, 40, 40]) * 255 / 8) for one in loaded.annotations] == [3, 17]
    monkeypatch.chdir(tmp_path / "sleap")
    assert [
        round(frame.image[40, 40, 0] / 8) for frame in sleap_io.load_slp(str(tmp_path / "sleap/labels.slp"))
    ] == [3, 17]


def test_propagate_labels_dicom_and_names_the_files_that_it_skips(tmp_path, capsys):
    grey = np.asarray(Image.open(picture(tmp_path / "a.png")).convert("L"))
    (photos := tmp_path / "photos").mkdir()
    write_dicom(photos / "1.2.840.5", np.stack([grey, grey]), PixelSpacing=[0.2, 0.2])
    write_video(photos / "clip.mp4", count=1)
    for k in range(7):
        write(photos / f"{k}.md", "")
    labels = write(tmp_path / "a.csv", "image,x,y\na.png,60,50")
    flags = ["-o", str(tmp_path / "out"), "--min-score", "0", "--workers", "0", *QUICK_FLAGS]
    assert main(["propagate", str(labels), str(photos), *flags]) == 0
    warnings = capsys.readouterr().err
    for part in ("1 file that is no image: clip.mp4", "7 files", "and 2 more", "only the first frame"):
        assert part in warnings
    [one] = Labels.load(tmp_path / "out/annotations.json").annotations
    assert (one.image.path.samefile(photos / "1.2.840.5"), one.image.mm_per_pixel) == (True, 0.2)


def ramp(low, high, dtype):
    return np.linspace(low, high, 48 * 64).round().astype(dtype).reshape(48, 64)


def assert_is_the_ramp(image):
    torch.testing.assert_close(image[0], torch.from_numpy(ramp(0, 999, np.float32)) / 999, atol=0.02, rtol=0)


def test_a_thermal_video_is_stretched(tmp_path):
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 10, width=64, height=48, pix_fmt="gray16le")
        container.mux(stream.encode(av.VideoFrame.from_ndarray(ramp(7800, 8310, np.uint16), "gray16le")))
        container.mux(stream.encode())
    assert_is_the_ramp(next(io.read_frames(tmp_path / "a.mkv")))


@pytest.mark.parametrize(("a", "b", "c", "d"), [(-1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0), (0, -1, -1, 0)])
def test_a_display_matrix_may_mirror(tmp_path, a, b, c, d):
    def matrix(*entries):
        return b"".join((value << 16).to_bytes(4, "big", signed=True) for value in entries)

    head, _, tail = write_video(path := tmp_path / "a.mp4", 2).read_bytes().rpartition(matrix(1, 0, 0, 0, 1))
    path.write_bytes(head + matrix(a, b, 0, c, d) + tail)
    frame = next(io.read_frames(path))
    assert frame.shape[1:] == ((64, 48) if b else (48, 64))
    assert frame[0, 4 * (b + d), 4 * (a + c)] > 0.9  # where the white corner went


def test_a_cameras_raw_stream_gives_every_frame(tmp_path):
    with (tmp_path / "a.mjpeg").open("wb") as file:
        for grey in (40, 120, 200):
            Image.new("RGB", (64, 48), (grey,) * 3).save(file, "JPEG")
    greys = [255 * float(frame.mean()) for frame in io.read_frames(tmp_path / "a.mjpeg")]
    assert greys == pytest.approx([40, 120, 200], abs=3)


def item(**tags):
    (dataset := pydicom.Dataset()).update(tags)
    return [dataset]


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        (ramp(4095, 0, np.uint16), {"PresentationLUTShape": "INVERSE"}),
        (ramp(0, 4095, np.uint16), {"RescaleSlope": None, "RescaleIntercept": None}),
    ],
    ids=["inverse", "empty rescale"],
)
def test_dicoms_rarer_tags_show_the_picture_rightly(tmp_path, values, tags):
    assert_is_the_ramp(io.read_image(write_dicom(tmp_path / "a.dcm", values, **tags)))


def test_a_table_that_uses_fewer_bits_than_it_states_keeps_its_contrast(tmp_path):
    [table] = item()
    table.add_new("LUTDescriptor", "US", [4096, 0, 16])
    table.add_new("LUTData", "US", list(range(4096)))
    path = write_dicom(tmp_path / "a.dcm", ramp(0, 4095, np.uint16), VOILUTSequence=[table])
    assert_is_the_ramp(io.read_image(path))


def test_padding_takes_no_part_in_the_stretch(tmp_path):
    values = np.pad(ramp(0, 999, np.int16), 5, constant_values=-32768)
    image = io.read_image(write_dicom(tmp_path / "a.dcm", values, PixelPaddingValue=-32768))
    assert_is_the_ramp(image[:, 5:-5, 5:-5])


UNITS = {"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3}


@pytest.mark.parametrize(
    "tags",
    [
        {"SequenceOfUltrasoundRegions": item(PhysicalDeltaX=0.016, PhysicalDeltaY=0.016, **UNITS)},
        {"ImagerPixelSpacing": [0.2, 0.2], "EstimatedRadiographicMagnificationFactor": 1.25},
        {"ImagerPixelSpacing": [0.2, 0.2], "DistanceSourceToDetector": 1000, "DistanceSourceToPatient": 800},
    ],
)
def test_the_scale_is_the_patients(tmp_path, tags):
    path = write_dicom(tmp_path / "a.dcm", ramp(0, 999, np.uint16), **tags)
    assert header_of(path).mm_per_pixel == pytest.approx(0.16)


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "mjpeg"), ("a.mp4", "libx264"), ("a.mkv", "libx264")])
def test_frames_after_a_damaged_one_keep_their_numbers(tmp_path, name, codec):
    pattern = np.random.default_rng(0).integers(0, 255, (12, 16, 3), np.uint8).repeat(8, 0).repeat(8, 1)
    with av.open(str(path := tmp_path / name), "w") as container:
        stream = container.add_stream(codec, 10, width=128, height=96, gop_size=10)
        stream.codec_context.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for k in range(40):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(pattern, k * k // 3, 1), "rgb24")))
        container.mux(stream.encode())
    whole = list(frames_or_losses(path, range(40)))
    with av.open(str(path)) as container:
        packet = bytes(list(container.demux(video=0))[14])
    path.write_bytes(path.read_bytes().replace(packet, b"\xff" * len(packet)))
    frames = list(frames_or_losses(path, range(40)))
    lost = [frame.number for frame in frames if isinstance(frame, ValueError)]
    assert [frame.number for frame in frames] == list(range(40))
    assert lost == [14] if codec == "mjpeg" else 0 < len(lost) <= 10
    assert all(torch.equal(frames[k].pixels, whole[k].pixels) for k in range(40) if k not in lost)
