"""Pins: pairs of points that are known to match."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, shared_model
from hypothesis import given, settings
from hypothesis import strategies as st
from test_smoothed import has_folds

from dctm_torch import DCTM, Match, geometry
from dctm_torch.cli import main
from dctm_torch.io.images import to_pil
from dctm_torch.solver.pins import Pins
from dctm_torch.solver.spline import Spline

# Between the two portraits, as shares of their sides: the eyes, the mouth and a shoulder.
OURS = torch.tensor([[0.4, 0.2], [0.48, 0.2], [0.44, 0.29], [0.15, 0.5]])
THEIRS = torch.tensor([[0.43, 0.32], [0.6, 0.31], [0.52, 0.46], [0.1, 0.72]])


@pytest.fixture(scope="module")
def pins(astronaut, hopper):
    ours, theirs = (torch.tensor(image.shape[:1:-1]) for image in (astronaut, hopper))
    return {"src_points": OURS * ours, "tgt_points": THEIRS * theirs}


def worst_miss(match, src_points, tgt_points):
    there = match.transfer(src_points) - tgt_points
    back = match.reversed().transfer(tgt_points) - src_points
    return torch.cat([there, back]).norm(dim=2).nan_to_num().max()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 12), st.sampled_from([0.04, 0.3]))
def test_a_spline_passes_through_its_points_and_ignores_absent_ones(seed, count, reach):
    generator = torch.Generator().manual_seed(seed)
    cells = geometry.centres(8).flatten(0, 1)[torch.randperm(64, generator=generator)[: count + 1]]
    points = (cells + 0.1 * torch.rand(cells.shape, generator=generator))[None]
    values, present = torch.randn(points.shape, generator=generator), torch.ones(1, count + 1)
    present[0, 0] = 0
    spread = Spline(points, present, 64, reach)(values)
    torch.testing.assert_close(
        geometry.sample(spread, points[:, None, 1:])[:, :, 0].mT, values[:, 1:], atol=0.01, rtol=0
    )
    torch.testing.assert_close(
        spread, Spline(points[:, 1:], present[:, 1:], 64, reach)(values[:, 1:]), atol=1e-3, rtol=0
    )


def test_a_left_out_miss_is_that_of_the_spline_through_the_others():
    points, values = 1.6 * torch.rand(2, 1, 6, 2) - 0.8
    misses = Spline(points, torch.ones(1, 6), 32, 0.5, 1e-3).left_out(values)
    for number, present in enumerate(1 - torch.eye(6)):
        spread = Spline(points, present[None], 32, 0.5, 1e-3)(values)
        found = geometry.sample(spread, points[:, None, [number]]).flatten()
        torch.testing.assert_close(misses[0, number], values[0, number] - found, atol=1e-3, rtol=0)


def test_dense_pins_replace_a_noisy_field_but_a_few_noisy_pins_leave_a_good_one():
    cells, pose = geometry.centres(32), geometry.identity(1)
    truth = cells + 0.1 * (2 * cells.flip(2)).sin()
    ours, theirs = (values[1::4, 1::4].flatten(0, 1)[None] for values in (cells, truth))
    dense = Pins(ours, theirs, torch.ones(1, 64))
    noisy = geometry.field_of((truth + 0.05 * torch.randn_like(truth))[None])
    assert (geometry.positions(dense.interpolated(noisy, pose)) - truth).norm(dim=3).mean() < 0.01
    few = replace(
        dense,
        theirs=theirs + 0.01 * torch.randn_like(theirs),
        present=(torch.arange(64) % 11 == 0).float()[None],
    )
    good = geometry.field_of(truth[None])
    torch.testing.assert_close(few.interpolated(good, pose), good)


@pytest.mark.parametrize(
    "options", [{}, {"piecewise": False}, {"descriptor": "daisy"}, {"zoom": True}], ids=str
)
def test_both_directions_pass_through_the_pins(options, astronaut, hopper, pins):
    match = shared_model(**SMALL | options).match(astronaut, hopper, **pins)
    assert worst_miss(match, **pins) < 0.1
    assert match.confidence_at(pins["src_points"]).min() > 0.9


def test_they_stay_in_a_file_and_in_the_smoothed_match(model, astronaut, hopper, pins, tmp_path):
    model.match(astronaut, hopper, **pins).save(tmp_path / "match.dctm")
    smooth = Match.load(tmp_path / "match.dctm").smoothed()
    assert worst_miss(smooth, **pins) < 0.1
    assert not has_folds(smooth)


def test_they_hold_inside_regions_and_at_an_images_corner(small, astronaut, hopper, pins):
    boxed = small.match(astronaut, hopper, src_region=(20, 10, 220, 160), **pins)
    assert worst_miss(boxed, **pins) < 0.1
    assert worst_miss(boxed.smoothed(), **pins) < 0.1
    corners = {"src_points": torch.tensor([[0.0, 0]]), "tgt_points": torch.tensor([[3.0, 0]])}
    assert worst_miss(small.match(astronaut, hopper, **corners), **corners) < 0.5


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_three_pins_give_the_pose(model, astronaut, is_mirrored):
    pixels = geometry.pixel_grid(astronaut.shape[2:]).movedim(2, 0)[None]
    source = torch.cat([astronaut, pixels], 1).rot90(1, (2, 3))
    source, truth = (source.flip(3) if is_mirrored else source)[0].split([3, 2])
    ours = torch.tensor([[60, 80], [180, 100], [120, 250]])
    match = model.match(source, astronaut, src_points=ours, tgt_points=truth[:, ours[:, 1], ours[:, 0]].T)
    found = geometry.pixel_grid(source.shape[1:]).movedim(2, 0) + match.flow[0]
    assert (found - truth).norm(dim=0).median() < 1


@pytest.mark.parametrize("shift", [0, 240])
def test_pins_choose_between_two_copies(model, astronaut, shift):
    source = astronaut[..., :240]
    points = torch.tensor([[100.0, 60], [150, 170]])
    match = model.match(
        source, source.repeat(1, 1, 1, 2), src_points=points, tgt_points=points + torch.tensor([shift, 0])
    )
    assert ((match.flow[0, 0] - shift).abs() < 3).float().mean() > 0.9


def test_a_batch_has_its_own_pins_and_nan_rows_are_ignored(small, astronaut, hopper, pins):
    ours = torch.stack([pins["src_points"]] * 3)
    ours[1, 2:], ours[2] = torch.nan, torch.nan
    match = small.match(
        astronaut, [hopper] * 3, src_points=ours.numpy(), tgt_points=pins["tgt_points"].tolist()
    )
    two = small.match(astronaut, hopper, **{name: points[:2] for name, points in pins.items()})
    assert worst_miss(match[0], **pins) < 0.1
    assert (match.flow[1] - two.flow[0]).norm(dim=0).median() < 0.1
    assert (match.flow[2] - small(astronaut, hopper)[0]).norm(dim=0).median() < 0.5


def test_pins_need_no_value_to_be_read():
    model = DCTM(device="meta", **SMALL, check_inputs=False)
    image, points = torch.rand(2, 3, 40, 50, device="meta"), torch.rand(5, 2, device="meta")
    assert model.match(image, image, src_points=points, tgt_points=points).flow.shape == (2, 2, 40, 50)


def test_gradients_pass_a_pinned_match(astronaut, hopper, pins):
    source = astronaut.clone().requires_grad_()
    DCTM(device="cpu", **SMALL, differentiable=True).match(source, hopper, **pins).flow.mean().backward()
    assert 0 < source.grad.abs().sum() < np.inf


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ([[1, 1]], None, "tgt_points is missing"),
        ([[1, 1]], [[1, 1], [2, 2]], "src_points has 1 points and tgt_points 2"),
        ([1, 1], [1, 1], r"expected shape \(B, N, 2\)"),
        ([[[1, 1]]] * 2, [[1, 1]], "src_points is a batch of 2"),
        (
            [[1, 1], [9, 9]],
            [[1, 1], [500, 9]],
            r"tgt_points: point 1 at \(500, 9\) is off its image of 170x200",
        ),
        ([[np.inf, 1]], [[1, 1]], "is off its image"),
        (
            [[5, 5], [5, 5]],
            [[1, 1], [1, 31]],
            "contradict each other.*one place in the source, and far apart",
        ),
        ([[1, 1], [1, 31]], [[5, 5], [5, 5]], "one place in the target"),
        ([[1, 1]] * 1001, [[1, 1]] * 1001, "at most 1000"),
    ],
)
def test_bad_pins_are_named(small, astronaut, hopper, ours, theirs, message):
    with pytest.raises(ValueError, match=message):
        small.match(astronaut, hopper, src_points=ours, tgt_points=theirs)


def test_a_pin_outside_its_region_is_an_error(small, astronaut, hopper, pins):
    with pytest.raises(ValueError, match=r"src_points: point 3 .* is outside the region"):
        small.match(astronaut, hopper, src_region=(110, 30, 170, 90), **pins)


def test_pins_that_cannot_be_held_give_a_warning(small, astronaut, hopper):
    ours = [[100, 100], [100, 100]]
    with pytest.warns(UserWarning, match=r"pin \d is missed by .* close together"):
        small.match(astronaut, hopper, src_points=ours, tgt_points=[[50, 50], [54, 50]])


def test_the_command_pairs_points_by_name(astronaut, hopper, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    to_pil(astronaut[0]).save("a.png")
    to_pil(hopper[0]).save("b.png")
    (tmp_path / "a.csv").write_text("name,x,y\neye,128,48\nmouth,140,70\nhand,20,200\n")
    (tmp_path / "b.csv").write_text("name,x,y\nmouth,88,92\neye,73,64\n")
    (tmp_path / "bare.csv").write_text("x,y\n88,92\n")
    command = ["match", "a.png", "b.png", "-o", "out", *SMALL_FLAGS, "--src-points", "a.csv"]
    assert main([*command, "--tgt-points", "b.csv"]) == 0
    found = Match.load("out/match.dctm").transfer([[128, 48], [140, 70]])[0]
    torch.testing.assert_close(found, torch.tensor([[73.0, 64], [88, 92]]), atol=0.1, rtol=0)
    assert main(command) == main([*command, "--tgt-points", "bare.csv"]) == 1
    errors = capsys.readouterr().err
    assert "go together" in errors
    assert "a.csv has 3 points and bare.csv has 1" in errors
