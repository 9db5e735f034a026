"""Training the levels and the confidence."""

import random
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import SMALL, write_coco
from stopping import stopping_after_a_save

from dctm_torch import DCTM, geometry
from dctm_torch.fields.solution import Solution
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.loading import load_keypoint_annotations
from dctm_torch.training import examples, solver_trainer
from dctm_torch.training.confidence_loss import fit_head, head_loss
from dctm_torch.training.solving import CachedMatcher
from dctm_torch.training.synthetic import synthetic_pair
from dctm_torch.training.trials import Shot, _labels, _turned, solve_group


@pytest.mark.parametrize("seed", range(8))
def test_a_made_up_scenes_points_show_the_same_place_where_they_are_shown(seed, monkeypatch):
    monkeypatch.setattr("dctm_torch.training.synthetic._relit", lambda image, *_: image)
    photo, thing = (geometry.resize(torch.rand(1, 3, 5, 5), (90, 120)) for _ in range(2))
    thing = torch.cat([thing, torch.ones(1, 1, 90, 120)], 1)
    source, target, points, places, is_shown = synthetic_pair(photo, thing, photo, random.Random(seed))
    gaps = geometry.sample(source, points[None, None]) - geometry.sample(target, places[None, None])
    assert gaps.abs().amax(1).flatten()[is_shown].quantile(0.93) < 0.02


def test_a_point_that_lands_on_the_wrong_side_of_an_outline_pays_its_distance():
    left = (geometry.centres(64)[..., 0] < 0).float()[None, None]
    truth = examples._sides(left, left, torch.Generator().manual_seed(0))
    errors = truth.squared_errors((truth.points + torch.tensor([0.5, 0])).T[:, None])[0].sqrt()
    x = truth.points[:, 0]
    assert errors[(x < -0.6) | (x > 0.05)].max() == pytest.approx(truth.noise)
    torch.testing.assert_close(
        errors[(x > -0.3) & (x < -0.05)], x[(x > -0.3) & (x < -0.05)] + 0.52, atol=0.03, rtol=0
    )


def test_a_turned_shots_points_stay_on_what_was_labelled():
    ramp = geometry.resize(torch.rand(1, 3, 3, 3), (60, 100))
    shot = Shot(ramp, "kind", torch.tensor([[[0.2, -0.3]]]), torch.tensor([[[0.0, -0.5], [0.4, 0]]]))
    for seed in range(6):
        turned, _ = _turned(shot, random.Random(seed), may_mirror=True)
        seen, expected = (geometry.sample(one.image, one.points[None]) for one in (turned, shot))
        torch.testing.assert_close(seen, expected, atol=0.02, rtol=0)


@pytest.mark.slow
def test_the_levels_learn_and_a_stopped_run_ends_where_a_whole_one_does(classes, tmp_path, monkeypatch):
    monkeypatch.setattr(solver_trainer, "DCTM", partial(DCTM, **SMALL))
    monkeypatch.setattr(solver_trainer, "_SAVE_EVERY", 6)
    monkeypatch.setattr(examples, "_SCENES", 3)
    source = examples.ExampleSource([], [], [], sorted(classes.rglob("*.png")))

    def loss_after(steps, name):
        matchers = solver_trainer.untrained_matchers(tmp_path, device="cpu")
        solver_trainer.fit_levels(matchers, source, steps, tmp_path / name)
        return sum(solver_trainer._loss_of(matchers, source, seed)[0].item() for seed in range(6))

    whole = loss_after(12, "whole")
    assert whole < loss_after(0, "untrained")
    with stopping_after_a_save(), pytest.raises(KeyboardInterrupt):
        loss_after(12, "stopped")
    assert loss_after(12, "stopped") == pytest.approx(whole)


@pytest.mark.slow
def test_the_head_learns_from_a_group_of_trials(small, astronaut, classes, tmp_path):
    objects = load_keypoint_annotations(write_coco(tmp_path, astronaut, count=7))
    photos = [sorted(folder.iterdir()) for folder in sorted(classes.iterdir())]
    trials = solve_group(CachedMatcher(small, tmp_path), [objects], photos, seed=0)
    score, one_scene, _ = trials["pair"].unbind(2)
    assert trials["cells"][score == 0][:, 2].mean() < 0.05
    assert trials["cells"][one_scene == 1].mean() > 0.3
    assert head_loss(fit_head(trials, 30), trials) < 0.7 * head_loss(fit_head(trials, 1), trials)


def test_the_networks_are_fitted_on_half_of_the_images():
    objects = [annotate(ImageRef(f"{k // 2}.png"), Category("a"), [[0, 0]]) for k in range(8)]
    assert [one.image.name for one in solver_trainer.every_second_image(objects)] == ["0.png"] * 2 + [
        "2.png"
    ] * 2


def test_a_match_with_either_of_two_objects_is_right_and_the_gap_between_them_is_not_shared():
    points = torch.tensor([[[-0.6, 0.0]], [[0.6, 0.0]]])
    two = Shot(torch.zeros(1, 3, 50, 50), "kind", points, torch.cat([points - 0.2, points + 0.2], 1))
    left = replace(two, points=two.points[:1], boxes=two.boxes[:1])
    for shift, is_right in ((0.0, 1), (0.6, 0), (1.2, 1)):
        field = torch.tensor([[1, 0, shift], [0, 1, 0]]).expand(1, 2, 2, 2, 3)
        solution = Solution(field, torch.ones(1, 1, 2, 2))
        assert _labels(solution, left, two, None)["points"][0, 2] == is_right
    assert _labels(solution, two, left, None)["cells"][1, 12, [4, 12, 19]].tolist() == [1, 0, 1]
