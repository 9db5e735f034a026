import numpy as np
import pytest
import torch
from helpers import SMALL, shared_model
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from dctm_torch import Features, geometry
from dctm_torch.solver.boxes import bell_mean
from dctm_torch.solver.sharpen import sharpen

TRUTH = torch.tensor([[0.9, -0.25, 0.03], [0.2, 1.05, -0.02]])
CELLS = 32


def veins(places, thickness, seed):
    """The same dark lines for every seed, on a ground whose blotches follow it. Places are (S, S, 2)."""
    lines = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    gaps = (places @ lines[:, :2].T / lines[:, :2].norm(dim=1) + 0.6 * lines[:, 2]).abs().amin(2)
    blotches = torch.rand(1, 1, 24, 24, generator=torch.Generator().manual_seed(seed))
    return (0.6 + 0.3 * geometry.resize(blotches, len(places))) * (
        1 - 0.6 * (-(gaps / thickness).square()).exp()
    )


def two_wings(side):
    places = geometry.centres(side)
    return veins(places, 0.012, 1), veins(geometry.apply(geometry.invert(TRUTH), places), 0.016, 2) ** 1.5


def off_by(shift):
    return (TRUTH + torch.tensor([[0, 0, shift], [0, 0, -shift]])).expand(1, CELLS, CELLS, 2, 3)


def miss(field):
    return geometry.positions(field - TRUTH)[:, 6:-6, 6:-6].norm(dim=3).median()


def sharpened(field, levels, near_copy=0.0, budget=2**28):
    return sharpen(field, levels, torch.full((len(field),), near_copy), budget)


@given(st.floats(-0.025, 0.025))
def test_the_lines_of_two_different_objects_are_laid_on_each_other(shift):
    assert miss(sharpened(off_by(shift), map(two_wings, (128, 256)))) < 0.003


def test_a_larger_image_gives_the_fraction_of_a_pixel():
    assert miss(sharpened(off_by(0.002), [two_wings(512)])) < miss(off_by(0.002)) / 2  # none along a line


@pytest.mark.parametrize("side", [128, 256, 512])
def test_without_evidence_nothing_moves(side):
    field = off_by(0.01) + 0.01 * torch.randn(1, CELLS, CELLS, 2, 3)
    source, noise = two_wings(side)[0], torch.rand(1, 1, side, side)
    assert torch.equal(sharpened(field, [(source, torch.zeros_like(source))]), field)
    assert (sharpened(field, [(source, noise)]) == field).float().mean() > 0.9


def test_an_exact_field_between_copies_stays_exact():
    still, (image, _) = geometry.identity(1).expand(1, CELLS, CELLS, 2, 3), two_wings(128)
    torch.testing.assert_close(sharpened(still, [(image, image)], near_copy=1.0), still, atol=1e-4, rtol=0)


def test_the_budget_changes_no_result():
    fields, level = (
        torch.cat([off_by(0.01), off_by(-0.02)]),
        [x.expand(2, -1, -1, -1) for x in two_wings(128)],
    )
    torch.testing.assert_close(
        sharpened(fields, [level], budget=1), sharpened(fields, [level]), atol=1e-4, rtol=0
    )


def test_the_bell_mean_is_a_gaussian_filter_that_ignores_what_lies_outside():
    values = torch.rand(13, 13)
    total, weight = (
        gaussian_filter(x, 1.7, mode="constant", truncate=8) for x in (values, np.ones((13, 13)))
    )
    np.testing.assert_allclose(bell_mean(values, 1.7), total / weight, atol=1e-5)


@pytest.fixture(scope="module")
def bent(astronaut):
    """A large photo with fine grain, a copy that is bent as no plane is, and the flow between them."""
    grain = geometry.resize(torch.randn(1, 1, 400, 400, generator=torch.Generator().manual_seed(0)), 800)
    target = (geometry.resize(astronaut, 800) + 0.04 * grain).clamp(0, 1)
    places = geometry.centres(800)[None]
    moves = 0.02 * (3 * places.flip(3)).sin()
    return geometry.sample(target, places + moves), target, 400 * moves.movedim(3, 1)


def test_a_large_photo_gains_from_its_resolution(bent):
    *pair, truth = bent
    sharp, plain = (
        (model(*pair) - truth).norm(dim=1).median()
        for model in (shared_model(), shared_model(patch_sizes=(128, 256)))
    )
    assert sharp < min(0.15, plain / 2)


def test_a_large_photo_is_as_sharp_when_saved_and_changes_no_other_pair(bent, astronaut, hopper, tmp_path):
    model, large = shared_model(**SMALL), bent[:2]
    together = model.match_pairs([large, (astronaut, hopper), (large[0], hopper)])
    for match, pair in zip(together, (large, (astronaut, hopper), (large[0], hopper)), strict=True):
        assert (match.flow - model(*pair)).norm(dim=1).median() < 0.01
    model.encode(large[0]).save(tmp_path / "large.features")
    assert torch.equal(model(Features.load(tmp_path / "large.features"), large[1]), model(*large))
