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
from dctm_torch.matcher.confidence import discount_of
from dctm_torch.training import solver_trainer
from dctm_torch.training.solver import examples, level_trainer
from dctm_torch.training.solver.batches import ExampleBatch
from dctm_torch.training.solver.confidence_loss import calibrate, fit_head, head_loss
from dctm_torch.training.solver.synthetic import POINTS, synthetic_pair
from dctm_torch.training.solver.trials import TrialImage, _labels, _turned, solve_group


@pytest.mark.parametrize("seed", range(8))
def test_a_made_up_scenes_points_show_the_same_place_where_they_are_shown(seed, monkeypatch):
    monkeypatch.setattr("dctm_torch.training.solver.synthetic._relit", lambda image, *_: image)
    photo, thing = (geometry.resize(torch.rand(1, 3, 5, 5), (90, 120)) for _ in range(2))
    thing = torch.cat([thing, torch.ones(1, 1, 90, 120)], 1)
    source, target, points, places, is_shown = synthetic_pair(photo, thing, photo, random.Random(seed))
    gaps = geometry.sample(source, points[None, None]) - geometry.sample(target, places[None, None])
    assert gaps.abs().amax(1).flatten()[is_shown].quantile(0.93) < 0.02


def test_a_point_that_lands_on_the_wrong_side_of_an_outline_pays_its_distance():
    left = (geometry.centres(64)[..., 0] < 0).float()[None, None]
    truth = examples._sides(left, left, torch.Generator().manual_seed(0))
    found = (truth.points + torch.tensor([0.5, 0])).mT[:, :, None, None]
    errors = truth.squared_errors(found).flatten().sqrt()
    x = truth.points[0, :, 0]
    assert errors[(x < -0.6) | (x > 0.05)].max() == pytest.approx(float(truth.noise))
    torch.testing.assert_close(
        errors[(x > -0.3) & (x < -0.05)], x[(x > -0.3) & (x < -0.05)] + 0.52, atol=0.03, rtol=0
    )


def test_a_turned_shots_points_stay_on_what_was_labelled():
    ramp = geometry.resize(torch.rand(1, 3, 3, 3), (60, 100))
    shot = TrialImage(ramp, "kind", torch.tensor([[[0.2, -0.3]]]), torch.tensor([[[0.0, -0.5], [0.4, 0]]]))
    for seed in range(6):
        turned, _ = _turned(shot, random.Random(seed), may_mirror=True)
        seen, expected = (geometry.sample(one.image, one.points[None]) for one in (turned, shot))
        torch.testing.assert_close(seen, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("seed", range(6))
def test_a_labelled_pairs_points_show_the_same_place(seed, astronaut, tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "tinted", lambda images, _: images)
    smooth = geometry.resize(geometry.resize(astronaut, 12), 224)
    source = examples.ExampleSource(
        [load_keypoint_annotations(write_coco(tmp_path, smooth, count=3))], [], [], []
    )
    example = source._objects(random.Random(seed))
    truth = example.truths[0]
    is_compared = (truth.weights[0] > 0) & (torch.arange(POINTS) > 1)  # a mirror swaps the eyes
    ours, theirs = (
        geometry.sample(image, points[None])[0, :, 0, is_compared]
        for image, points in zip(example.images, (truth.points, truth.places), strict=True)
    )
    assert is_compared.any()
    torch.testing.assert_close(ours, theirs, atol=0.05, rtol=0)


def batch_for(model, source, seeds):
    return ExampleBatch.draw(source, model.pipeline.encoder, seeds).described(model.pipeline.encoder)


def test_a_batchs_gradient_is_the_mean_of_its_pairs_clipped_ones(classes, monkeypatch):
    monkeypatch.setattr(level_trainer, "DCTM", partial(DCTM, **SMALL | {"patch_sizes": (32, 512)}))
    model = level_trainer.models_to_train(False, device="cpu")[0]
    source = examples.ExampleSource([], [], [], sorted(classes.rglob("*.png")))
    weights = dict(model.solver.named_parameters())
    expected = []
    for seed in range(3):
        losses, _ = level_trainer.losses_of(model, batch_for(model, source, [seed]), weights)
        parts = torch.autograd.grad(losses.mean(), list(weights.values()), materialize_grads=True)
        gradient = torch.cat([part.flatten() for part in parts])
        expected.append(gradient / gradient.norm().clamp(min=1))
    level_trainer.set_gradients(model, batch_for(model, source, range(3)))
    gradient = torch.cat([values.grad.flatten() for values in weights.values()])
    assert (gradient - torch.stack(expected).mean(0)).norm() < 0.02 * gradient.norm()


@pytest.mark.slow
def test_the_levels_learn_and_a_stopped_run_ends_where_a_whole_one_does(classes, tmp_path, monkeypatch):
    monkeypatch.setattr(level_trainer, "DCTM", partial(DCTM, **SMALL))
    monkeypatch.setattr(level_trainer, "_SAVE_EVERY", 4)
    source = examples.ExampleSource([], [], [], sorted(classes.rglob("*.png")))

    def loss_after(batches, name):
        model, *_ = models = level_trainer.models_to_train(False, device="cpu")
        level_trainer.fit_levels(
            models, source, level_trainer.Schedule(batches, 3, 8e-3, epochs=2), 0, tmp_path / name
        )
        batch = batch_for(model, source, range(6))
        return level_trainer.losses_of(model, batch, {})[0].sum().item()

    whole = loss_after(6, "whole")
    assert whole < loss_after(0, "untrained")
    with stopping_after_a_save(), pytest.raises(KeyboardInterrupt):
        loss_after(6, "stopped")
    assert loss_after(6, "stopped") == pytest.approx(whole)


@pytest.mark.slow
def test_the_head_learns_from_a_group_of_trials(small, astronaut, classes, tmp_path):
    objects = load_keypoint_annotations(write_coco(tmp_path, astronaut, count=7))
    photos = [sorted(folder.iterdir()) for folder in sorted(classes.iterdir())]
    trials = solve_group(small, [objects], photos, seed=1)
    score, one_scene, _ = trials["pair"].unbind(2)
    assert trials["cells"][score == 0][:, 2].mean() < 0.05
    assert trials["cells"][one_scene == 1].mean() > 0.3
    assert head_loss(fit_head(trials, 30), trials) < 0.7 * head_loss(fit_head(trials, 1), trials)

    calibrate(head := fit_head(trials, 1), trials)
    upright = {name: values[trials["pair"][:, 0, 2] == 0] for name, values in trials.items()}
    evidence, points = (
        upright[name].transpose(0, 1).flatten(0, 1).float() for name in ("evidence", "points")
    )
    cells, pair = head(evidence)
    confidence = geometry.sample(cells[:, :1], points[:, None, :, :2])[:, 0, 0].sigmoid()
    confidence = confidence * discount_of(pair[:, :1].sigmoid())
    is_right, weights = points[..., 2:].unbind(2)
    assert (confidence - is_right)[weights == 1].mean().abs() < 0.02


def test_the_networks_are_fitted_on_half_of_the_images():
    objects = [annotate(ImageRef(f"{k // 2}.png"), Category("a"), [[0, 0]]) for k in range(8)]
    assert [one.image.name for one in solver_trainer.every_second_image(objects)] == ["0.png"] * 2 + [
        "2.png"
    ] * 2


def test_a_match_with_either_of_two_objects_is_right_and_the_gap_between_them_is_not_shared():
    points = torch.tensor([[[-0.6, 0.0]], [[0.6, 0.0]]])
    two = TrialImage(torch.zeros(1, 3, 50, 50), "kind", points, torch.cat([points - 0.2, points + 0.2], 1))
    left = replace(two, points=two.points[:1], boxes=two.boxes[:1])
    for shift, is_right in ((0.0, 1), (0.6, 0), (1.2, 1)):
        field = torch.tensor([[1, 0, shift], [0, 1, 0]]).expand(1, 2, 2, 2, 3)
        solution = Solution(field, torch.ones(1, 1, 2, 2))
        assert _labels(solution, left, two, None)["points"][0, 2] == is_right
    assert _labels(solution, two, left, None)["cells"][1, 12, [4, 12, 19]].tolist() == [1, 0, 1]
