import struct

import cv2
import numpy as np
import pytest
import torch
from torchvision.datasets._optical_flow import _read_16bits_png_with_flow_and_valid_mask as torchvision_kitti

from dctm_torch.io import read_flo, read_kitti, write_flo, write_kitti
from dctm_torch.io.atomic import atomic_path, refuse_to_replace


@pytest.fixture
def flow():
    return 50 * torch.randn(2, 5, 7)


def test_flo_agrees_with_opencv_both_ways(flow, tmp_path):
    write_flo(ours := tmp_path / "ours.flo", flow[None])
    np.testing.assert_array_equal(cv2.readOpticalFlow(str(ours)), flow.movedim(0, 2))
    cv2.writeOpticalFlow(str(theirs := tmp_path / "theirs.flo"), flow.movedim(0, 2).contiguous().numpy())
    assert torch.equal(read_flo(theirs), flow)


def test_the_tss_files_come_back_byte_for_byte(data, tmp_path):
    paths = sorted(data.glob("TSS*/*/*/*.flo"))
    assert paths
    for path in paths:
        write_flo(tmp_path / "copy.flo", read_flo(path))
        assert (tmp_path / "copy.flo").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("size", [(2**30, 2**30), (7, 6), (7, 4), (-7, -5), (0, 0)], ids=str)
def test_a_flo_header_must_agree_with_the_length(tmp_path, size):
    (tmp_path / "a.flo").write_bytes(b"PIEH" + struct.pack("<ii", *size) + bytes(8 * 35))
    with pytest.raises(ValueError, match=r"a\.flo: its header says.*disagrees"):
        read_flo(tmp_path / "a.flo")


def test_kitti_agrees_with_torchvision(flow, tmp_path):
    valid = torch.rand(5, 7) > 0.3
    write_kitti(path := tmp_path / "flow é.png", flow, valid)
    for read, read_valid in (torchvision_kitti(str(path)), read_kitti(path)):
        np.testing.assert_allclose(read, flow, atol=1 / 128)
        np.testing.assert_array_equal(read_valid, valid)


def test_kitti_refuses_what_it_cannot_hold_or_read(flow, tmp_path):
    with pytest.raises(ValueError, match="up to 512 px"):
        write_kitti(path := tmp_path / "a.png", flow + 900)
    assert not list(tmp_path.iterdir())
    write_kitti(path, flow)
    data = path.read_bytes()
    damaged = {"disagrees": data[:16] + struct.pack(">II", 9000, 9000) + data[24:], "cut off": data[:60]}
    for message, content in (damaged | {"16 bits": data[:24] + b"\x08" + data[25:]}).items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read_kitti(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_an_input_is_recognised_under_another_name(tmp_path):
    (tmp_path / "a").touch()
    (tmp_path / "link").symlink_to(tmp_path)
    refuse_to_replace([tmp_path / "a", tmp_path / "missing"], [tmp_path / "b"])
    with pytest.raises(ValueError, match="would replace the input"):
        refuse_to_replace([tmp_path / "a"], [tmp_path / "link" / "a"])
