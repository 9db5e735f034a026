"""The labeller's numerical steps, each against a slow reference or a property."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize
from scipy.spatial import ConvexHull
from scipy.special import logsumexp

from dctm_torch import geometry, transforms
from dctm_torch.labeller.advice import medoids
from dctm_torch.labeller.finding.search import on_object
from dctm_torch.labeller.judging.radii import Radii, confidence_of
from dctm_torch.labeller.placing import heatmaps, patches, posterior, weighing
from dctm_torch.labeller.placing.filters import FilterSettings, PatchStatistics
from dctm_torch.labeller.views import shape
from dctm_torch.labeller.views.pictures import Picture, Window

CPU = torch.device("cpu")
SEEDS = st.integers(0, 2**31)
WING = torch.tensor([[0.0, 0], [100, 0], [80, 30], [20, 55], [40, 10]])


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@given(SEEDS)
def test_a_similarity_is_the_weighted_least_squares_one_of_the_points_that_both_have(seed):
    ours, theirs = torch.randn(2, 7, 2, generator=seeded(seed), dtype=torch.float64)
    weights = torch.rand(7, generator=seeded(seed), dtype=torch.float64) + 0.1
    ours[0], theirs[1] = torch.nan, torch.nan
    rows = [row for x, y in ours[2:].tolist() for row in ([x, -y, 1, 0], [y, x, 0, 1])]
    roots = weights[2:].sqrt().repeat_interleave(2).numpy()
    a, b, x, y = np.linalg.lstsq(np.array(rows) * roots[:, None], theirs[2:].flatten().numpy() * roots)[0]
    np.testing.assert_allclose(
        transforms.fit_similarity(ours, theirs, weights), [[a, -b, x], [b, a, y]], atol=1e-9
    )


@given(st.floats(-3.1, 3.1), st.floats(0.01, 1000), st.booleans())
def test_a_frame_gives_back_its_heading_size_and_hand(angle, size, is_mirrored):
    frame = transforms.similarity(torch.tensor(angle), size, torch.tensor([3.0, 4]))
    frame = transforms.mirrored(frame) if is_mirrored else frame
    assert float(transforms.heading_of(frame)) == pytest.approx(angle, abs=1e-5)
    assert (float(transforms.scale_of(frame)), transforms.is_mirrored(frame)) == (
        pytest.approx(size, rel=1e-5),
        is_mirrored,
    )


@given(SEEDS)
def test_alignment_undoes_any_pose_and_finds_the_mirror_image(seed):
    poses = transforms.jitters(5, 180, 1, 500, seeded(seed))
    poses[3] = transforms.mirrored(poses[3])
    points = geometry.apply(poses[:, None], WING)
    points[1, 2] = torch.nan
    alignment = shape.align_freely(points, torch.arange(5))
    assert transforms.is_mirrored(alignment.frames).tolist() == [False, False, False, True, False]
    assert (alignment.misfit, transforms.size_of(alignment.mean)) == pytest.approx((0, 1), abs=1e-3)
    back = geometry.apply(alignment.frames[:, None], alignment.points)
    torch.testing.assert_close(back, points, atol=0.01, rtol=0, equal_nan=True)


def test_each_point_given_the_others_is_the_gaussian_conditional():
    prior = shape.ShapePrior.fit(WING / 100 + 0.03 * torch.randn(4, 5, 2, generator=seeded(0)), WING)
    places = prior.mean + 0.05 * torch.randn(5, 2, generator=seeded(1))
    roots = 0.02 * torch.randn(5, 2, 2, generator=seeded(2))
    [means], [covariances] = prior.given_the_others(places[None], (roots @ roots.mT)[None])
    whole, noise = prior.covariance.double(), torch.block_diag(*roots @ roots.mT).double()
    for k in range(5):
        own, rest = [2 * k, 2 * k + 1], [i for i in range(10) if i // 2 != k]
        gain = whole[own][:, rest] @ (whole + noise)[rest][:, rest].inverse()
        mean = prior.mean[k] + gain @ (places - prior.mean).flatten()[rest].double()
        np.testing.assert_allclose(means[k], mean, atol=1e-5)
        np.testing.assert_allclose(covariances[k], whole[own][:, own] - gain @ whole[rest][:, own], atol=1e-6)


def test_the_best_guess_has_the_least_expected_error_and_is_not_between_two_peaks():
    places = Window.square(41, 0.025).places(CPU).flatten(0, 1)
    peaks = torch.tensor([[0.3, 0.1], [-0.3, -0.2]])
    chances = torch.tensor([0.8, 0.2]) @ (-torch.cdist(peaks, places).square() / 0.005).softmax(1)
    guess, error = posterior.geometric_median(chances[None, None], places, 0.025)
    best = optimize.minimize(lambda at: chances.numpy() @ np.linalg.norm(places.numpy() - at, axis=1), [0, 0])
    np.testing.assert_allclose([*guess[0, 0], error[0, 0]], [*best.x, best.fun], atol=0.005)
    assert (guess - peaks[0]).norm() < 0.04


@pytest.mark.parametrize("are_shared", [True, False])
def test_the_weights_minimise_their_loss_and_none_is_negative(are_shared):
    evidence = torch.randn(30, 1, 12, 3, generator=seeded(0), dtype=torch.float64)
    evidence[:, :, 0] += torch.tensor([1.5, 0.3, -2])
    trials = weighing.Evidence(evidence, torch.zeros(30, 1, 12), torch.full((30, 1), 0.5))
    usual = torch.ones(3, dtype=torch.float64)

    def loss(weights):
        odds = evidence[:, 0].numpy() @ weights
        return 0.5 * (logsumexp(odds, 1) - odds[:, 0]).sum() + ((weights - 1) ** 2).sum() / (2 * 0.6**2)

    best = optimize.minimize(loss, np.ones(3), bounds=[(0, None)] * 3).x
    [found] = weighing._likeliest(trials, usual[None], 0.6 * usual, are_shared)
    np.testing.assert_allclose(found, best, atol=1e-3)
    assert found[2] == 0


def test_a_filter_responds_with_one_at_its_point_and_never_saw_a_reference_that_is_left_out():
    maps = torch.randn(3, 8, 16, 16, generator=seeded(0))
    cells, recipe = torch.tensor([[4, 9], [10, 3], [7, 12]]), FilterSettings("any", 8, 3, 2, 1, weight=1)
    places = geometry.to_normalised(cells[:, None].float(), (16, 16))
    statistics = PatchStatistics.of(
        recipe, maps, places, torch.ones(3, 1, dtype=torch.bool), torch.arange(3), seeded(0)
    )
    head = statistics.filters_of(torch.tensor([True, True, False]))
    answers = head(maps)[:, 0]
    at_points = [float(answers[k, y, x]) for k, (x, y) in enumerate(cells.tolist())]
    assert (at_points[0] + at_points[1]) / 2 == pytest.approx(1, abs=1e-4)
    assert abs(at_points[2]) < 0.5
    patch = maps[2, :, 3:8:2, 4:9:2]
    assert float(answers[2, 5, 6]) == pytest.approx(
        float((patch * head.filters).sum() + head.biases), abs=1e-5
    )


def test_the_heatmaps_loss_is_the_cross_entropy_from_a_gaussian():
    logits, place = torch.randn(1, 1, 7, 9, generator=seeded(0)), torch.tensor([5.3, 2.6])
    labels = (-(geometry.pixel_grid((7, 9)) - place).square().sum(2) / (2 * 0.75**2)).flatten().softmax(0)
    found = heatmaps.cross_entropy(logits, geometry.to_normalised(place, (7, 9))[None, None])
    assert float(found) == pytest.approx(float(-labels @ logits.flatten().log_softmax(0)), abs=1e-5)


def test_a_heatmap_network_finds_a_mark_in_new_views_and_ignores_points_that_are_not_shown(monkeypatch):
    monkeypatch.setattr(heatmaps, "_STEPS", 150)
    cells = torch.randint(1, 11, (210, 1, 2), generator=seeded(0))
    fine = 0.1 * torch.randn(210, 8, 12, 12, generator=seeded(1))
    fine[torch.arange(210), :4, cells[:, 0, 1], cells[:, 0, 0]] = 1
    maps = {"fine": fine, "coarse": 0.1 * torch.randn(210, 4, 4, 4, generator=seeded(2))}
    shown = torch.arange(200)[:, None] < 100
    places = geometry.to_normalised(cells[:200].float(), (12, 12)).where(shown[..., None], torch.nan)
    with torch.inference_mode():
        seen = {name: values[:200].clone() for name, values in maps.items()}
        network = heatmaps.HeatmapNetwork.fit(seen, places.clone(), shown.clone(), seeded(3))
    found = network({name: values[200:] for name, values in maps.items()})
    peaks = found.flatten(2).argmax(2)
    assert (torch.stack([peaks % 12, peaks // 12], 2) - cells[200:]).abs().max() <= 1
    assert not found.requires_grad


def test_many_references_narrow_the_shape_prior_to_the_ways_in_which_they_differ():
    shapes = (
        WING / 100
        + 0.05 * torch.linspace(-1, 1, 5)[:, None, None] * torch.tensor([1.0, 0]) * WING[:, 1:] / 50
    )
    few, many = (shape.ShapePrior.fit(shapes.repeat(times, 1, 1), WING) for times in (1, 8))
    exact = 1e-8 * torch.eye(2).expand(1, 5, 2, 2)
    few, many = (prior.given_the_others(shapes[:1], exact)[1][0, :, 1, 1] for prior in (few, many))
    assert (many < few / 4).all()


def test_a_view_is_the_photo_sampled_in_its_frame():
    pixels = torch.rand(3, 40, 50, generator=seeded(0)).round()
    frame, window = (
        transforms.mirrored(transforms.similarity(torch.tensor(0.7), 20, torch.tensor([25.0, 18]))),
        Window.square(9, 0.05),
    )
    [view] = Picture(pixels, CPU).cut(frame[None], window)
    x, y = geometry.apply(frame, window.places(CPU)).unbind(2)
    np.testing.assert_allclose(view[1], ndimage.map_coordinates(pixels[1], [y, x], order=1), atol=1e-4)


def test_a_small_view_of_fine_stripes_is_grey():
    stripes = (torch.arange(400) % 2).float().expand(3, 400, 400)
    frame = transforms.similarity(torch.tensor(0.1), 300, torch.tensor([200.0, 200]))
    assert (Picture(stripes, CPU).cut(frame[None], Window.square(30, 1 / 30)) - 0.5).abs().max() < 0.05


@pytest.mark.parametrize("scale", [1, 0.4])
def test_an_excerpt_shows_each_place_where_the_photo_has_it(astronaut, scale):
    photo = Picture(astronaut[0], CPU)
    part = Picture.of(photo.crop(torch.tensor([60.3, -20]), torch.tensor([250, 170.0]), scale), CPU)
    frames = transforms.similarity(
        torch.tensor(0.4), 100, torch.tensor([[150.0, 80], [150.7, 80], [150, 80.7]])
    )
    differences = (
        photo.cut(frames, Window.square(25, 0.04)) - part.cut(frames[:1], Window.square(25, 0.04))
    ).abs()
    assert differences.mean((1, 2, 3)).argmin() == 0
    assert differences[0].mean() < 0.02


def test_only_a_photo_with_little_contrast_gets_more(astronaut):
    [plain], [pale] = (
        Picture(pixels, CPU).resized((240, 320)) for pixels in (astronaut[0], 0.9 + astronaut[0] / 10)
    )
    torch.testing.assert_close(plain, astronaut[0])
    assert 0.65 < pale.max() - pale.min() < 0.8
    assert Picture(torch.full((3, 9, 9), 0.25), CPU).resized((9, 9)).unique().tolist() == [0.25]


def test_patches_correlate_as_a_loop_does_and_peak_at_their_own_place(astronaut):
    photo, step = Picture(astronaut[0], CPU), 0.01
    frames, place = (
        transforms.similarity(torch.zeros(1), 100, torch.tensor([140.0, 60])),
        torch.zeros(1, 1, 2),
    )
    own = patches.Patches(step, patches.described(photo, frames, place, step)[0])
    [[found]] = own(photo, frames, place + torch.tensor([0.02, -0.01]))
    assert divmod(int(found.argmax()), 11) == (5 + 1, 5 - 2)

    grey = astronaut[0].mean(0).double().numpy()
    detail = grey - ndimage.gaussian_filter(grey, 2, radius=5)
    gaussian = np.exp(-(np.arange(-11, 12) ** 2) / (2 * 4**2))
    weights = np.outer(gaussian, gaussian).ravel()
    for row, column in itertools.product((0, 4, 10), repeat=2):
        x, y = 142 + column - 5, 59 + row - 5
        pair = [detail[49:72, 129:152].ravel(), detail[y - 11 : y + 12, x - 11 : x + 12].ravel()]
        (aa, ab), (_, bb) = np.cov(pair, aweights=weights, ddof=0)
        assert float(found[row, column]) == pytest.approx(ab / (aa**0.5 + 1e-3) / (bb**0.5 + 1e-3), abs=1e-3)


@given(SEEDS)
def test_an_object_is_its_points_hull_and_a_margin(seed):
    points, places = (
        torch.rand(8, 2, generator=seeded(seed)),
        3 * torch.rand(200, 2, generator=seeded(seed + 1)) - 1,
    )
    sides = torch.from_numpy(ConvexHull(points).equations).float()
    outside = (places @ sides[:, :2].T + sides[:, 2]).amax(1)
    cover = on_object(places, points)
    assert (cover[outside < 0] == 1).all()
    assert (cover[outside > 0.35] == 0).all()


def test_radii_hold_nine_errors_in_ten_and_follow_both_the_point_and_its_uncertainty():
    uncertainties = 0.03 + 0.06 * torch.rand(2, 4000, 3, generator=seeded(0))
    errors = (
        uncertainties
        * torch.tensor([0.5, 1, 3])
        * torch.randn(2, 4000, 3, 2, generator=seeded(1)).norm(dim=3)
    )
    radii = Radii.fit(errors[0], uncertainties[0], 4000, usual=1)(uncertainties[1])
    assert (errors[1] < radii).float().mean(0).tolist() == pytest.approx([0.92] * 3, abs=0.03)
    assert radii[uncertainties[1, :, 0].argmax(), 0] > 2 * radii[uncertainties[1, :, 0].argmin(), 0]
    assert float(confidence_of(torch.tensor(0.05))) == pytest.approx(0.9)


@given(SEEDS, st.integers(1, 8))
def test_each_medoid_is_the_best_next_one(seed, count):
    rows = torch.randn(6, 3, generator=seeded(seed), dtype=torch.float64).tolist()

    def cost(chosen):
        return sum(min(math.dist(row, rows[k]) for k in chosen) for row in rows)

    found = medoids(torch.tensor(rows, dtype=torch.float64), count)
    assert len(set(found)) == min(count, 6)
    for n in range(len(found)):
        assert cost(found[: n + 1]) == pytest.approx(min(cost([*found[:n], k]) for k in range(6)), abs=1e-6)
