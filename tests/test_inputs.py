import re
import sys

import numpy as np
import pytest
import torch
from helpers import SMALL, run, shared_model
from PIL import Image

from dctm_torch import DCTM
from dctm_torch.io.images import to_pil

GOOD = torch.full((1, 3, 20, 30), 0.5)


@pytest.fixture(scope="module")
def quick():
    return DCTM(device="cpu", descriptor="daisy", **SMALL)


def test_every_kind_of_input_gives_one_result(quick, astronaut, hopper, tmp_path):
    picture = to_pil(astronaut[0])
    picture.save(path := tmp_path / "a.png")
    array = np.array(picture)
    tensor = torch.from_numpy(array).movedim(2, 0)
    expected = quick(tensor[None], hopper)
    mirrored_view, deep = array[:, ::-1].copy()[:, ::-1], (array * np.uint16(257)).astype(">u2")
    for image in (
        tensor,
        tensor / 255,
        array,
        mirrored_view,
        deep,
        picture,
        picture.convert("RGBA"),
        path,
        str(path),
    ):
        assert torch.equal(quick(image, hopper), expected)
    assert torch.equal(quick(array[..., 0], hopper), quick(tensor[:1].expand(3, -1, -1), hopper))


@pytest.mark.parametrize("size", [(17, 23), (1, 1), (100, 2000), (6000, 8000)], ids=str)
def test_any_size_gives_a_finite_flow(small, hopper, size):
    image = torch.randint(256, (3, *size), dtype=torch.uint8)
    flow = small(image, hopper)
    assert flow.shape == (1, 2, *size)
    assert flow.isfinite().all()
    assert small(hopper, image).isfinite().all()


@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper"}, {"descriptor": "daisy", "poses": "any"}], ids=str
)
def test_flat_colours_give_finite_results(options):
    flat = torch.cat([0 * GOOD, GOOD])
    match = DCTM(device="cpu", **SMALL | options).match(flat, flat)
    assert match.affine.isfinite().all()
    assert ((match.confidence >= 0) & (match.confidence <= 1)).all()


def test_a_slight_overshoot_passes(small, astronaut):
    assert small(astronaut * 1.1 - 0.05, astronaut).norm(dim=1).mean() < 2


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (GOOD * float("nan"), "NaN"),
        (GOOD * float("inf"), "infinite"),
        (GOOD * 255, r"\[0, 1\], got 127.5.*divide by 255"),
        (GOOD - 1.5, r"for \[-1, 1\], pass"),
        (GOOD - 2.5, "normalisation"),
        (GOOD.movedim(1, 3), "channels-last"),
        (GOOD[:, :, :0], "empty"),
        (GOOD[:0], "empty"),
        (Image.new("RGB", (0, 4)), "empty"),
        (GOOD.long(), "uint8.*int64"),
        (GOOD[0].numpy(), r"NumPy image is \(H, W\)"),
        ({"image": GOOD}, "got dict"),
        ([], "the list is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_the_argument_and_the_cause(quick, image, message):
    with pytest.raises((ValueError, TypeError), match=f"^tgt: .*{message}"):
        quick(GOOD, image)


@pytest.mark.parametrize(
    "options", [{"zoom": True, "poses": "any"}, {"preset": "paper"}, {"descriptor": "daisy"}], ids=str
)
def test_the_default_type_changes_nothing(astronaut, hopper, options):
    def results(model):
        match = model.match(astronaut, hopper, src_region=(20, 0, 300, 200))
        flows = match.flow, match.smoothed().flow
        return [*flows, match.confidence, match.score, match.warp(hopper), match.transfer([[100.0, 50]])]

    expected = results(shared_model(**SMALL | options))
    torch.set_default_dtype(torch.float64)
    try:
        found = results(DCTM(device="cpu", **SMALL | options))
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(found, expected, atol=0.01, rtol=0)


def test_a_deep_array_in_a_narrow_range_is_stretched(quick, astronaut, hopper):
    grey = np.array(to_pil(astronaut[0]).convert("L"))
    thermal = grey.astype(np.uint16) * 2 + 7800
    assert (quick(thermal, hopper) - quick(grey, hopper)).norm(dim=1).median() < 3


@pytest.mark.parametrize(
    "setting",
    [
        {"levels": (1024,), "iterations": (1,)},
        {"image_size": 4096},
        {"radius": 8000, "preset": "paper"},
    ],
    ids=str,
)
def test_settings_that_cannot_finish_are_refused_with_the_budget_that_allows_them(setting):
    name = next(iter(setting))
    with pytest.raises(ValueError, match=rf"about [\d,]+ MiB.*{name}=.*memory_budget=\d+") as refusal:
        DCTM(device="cpu", descriptor="daisy", **setting)
    budget = int(str(refusal.value).rpartition("=")[2])
    assert (
        DCTM(device="cpu", descriptor="daisy", memory_budget=budget, **setting).config.memory_budget == budget
    )


def test_batches_must_match(quick):
    with pytest.raises(ValueError, match="src is a batch of 2 and tgt of 3"):
        quick(GOOD.repeat(2, 1, 1, 1), GOOD.repeat(3, 1, 1, 1))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_a_12_megapixel_pair_peaks_under_3_gib():
    script = """
import torch
from dctm_torch import DCTM
match = DCTM(device="cpu").match(*torch.rand(2, 3, 3000, 4000))
assert match.flow.isfinite().all() and match.confidence.shape == (1, 1, 3000, 4000)
print(open("/proc/self/status").read())
"""
    peak_kib = int(re.search(r"VmHWM:\s*(\d+)", run([sys.executable, "-c", script]))[1])
    assert peak_kib < 3 * 2**20
