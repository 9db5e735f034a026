"""Whenever a long job is killed, or its disk is full, it resumes to the results of an unbroken run."""

import random
import sys

import av
import pytest
from helpers import QUICK_FLAGS, SMALL_FLAGS, write_coco
from PIL import Image

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="it needs fork")]

COMMANDS = {
    "batch": ["pairs.csv", "--batch-size", "2", *QUICK_FLAGS],
    "propagate": ["first.csv", "photos", "clip.mkv", "--method", "match", "--format", "sleap", *QUICK_FLAGS],
    "align": ["photos", "--poses", "upright", "--device", "cpu", *SMALL_FLAGS],
    "train": [
        "--keypoints",
        "labels.json",
        "--steps",
        "6",
        "--validate-every",
        "2",
        "--pairs-per-step",
        "1",
    ],
}
KILLS = 5


def contents(folder):
    """An HDF5 file holds the time at which it was written."""
    files = (path for path in folder.rglob("*") if path.is_file())
    skipped = (".slp", ".h5", ".dctm-labels")
    return {str(path.relative_to(folder)): path.name.endswith(skipped) or path.read_bytes() for path in files}


@pytest.fixture
def inputs(tmp_path, astronaut):
    write_coco(tmp_path, astronaut, count=5)
    pairs = "".join(f"photos/{a}.png,photos/{b}.png\n" for a in range(1, 4) for b in range(3, 6))
    (tmp_path / "pairs.csv").write_text(pairs)
    (tmp_path / "first.csv").write_text(
        "image,name,x,y\nphotos/1.png,mouth,117,57\nphotos/1.png,badge,82,152"
    )
    with av.open(str(tmp_path / "clip.mkv"), "w") as video:
        stream = video.add_stream("ffv1", 5, width=200, height=190, pix_fmt="yuv444p")
        for number in range(1, 6):
            video.mux(stream.encode(av.VideoFrame.from_image(Image.open(tmp_path / f"photos/{number}.png"))))
        video.mux(stream.encode())
    return tmp_path


@pytest.mark.parametrize("name", COMMANDS)
def test_it_resumes_after_kills_and_a_full_disk(inputs, name):
    from stopping import run_for

    draw = random.Random(name)
    words = [name, *(inputs / word if (inputs / word).exists() else word for word in COMMANDS[name]), "-o"]
    status, seconds = run_for([*words, inputs / "whole"])
    whole = contents(inputs / "whole")
    assert status == 0

    statuses = [
        run_for([*words, inputs / "killed"], draw.uniform(0.15, 0.8) * seconds)[0] for _ in range(KILLS)
    ]
    assert (min(statuses) < 0, max(statuses) <= 0, run_for([*words, inputs / "killed"])[0]) == (True, True, 0)
    assert contents(inputs / "killed") == whole

    sizes = sorted({len(content) for content in whole.values() if content is not True})
    for size in sorted([sizes[0], draw.choice(sizes), sizes[-1]]):
        assert run_for([*words, inputs / "full"], largest_file=size - 1)[0] == 1
    assert run_for([*words, inputs / "full"])[0] == 0
    assert contents(inputs / "full") == whole
