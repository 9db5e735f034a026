"""The confidence, the score, their benchmarks and their training."""

from dataclasses import replace

import pytest
import torch
from helpers import SMALL, shared_model, write_coco
from skimage import data as pictures

from dctm_torch import geometry
from dctm_torch.cli import main
from dctm_torch.evaluation.report import calibration_error
from dctm_torch.fields.solution import Solution
from dctm_torch.io.images import to_pil
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.loading import load_keypoint_annotations
from dctm_torch.samples import portraits
from dctm_torch.training.confidence_trainer import every_second_image, fit, loss_of
from dctm_torch.training.trials import Shot, _labels, solve_group


def on_canvas(picture, alpha, grey):
    canvas = torch.full((1, 4, 240, 320), grey)
    canvas[:, 3] = alpha
    canvas[:, :3, 60:180, 80:240] = geometry.resize(
        torch.from_numpy(picture).movedim(2, 0)[None] / 255, (120, 160)
    )
    canvas[:, 3, 60:180, 80:240] = 1
    return canvas


def test_unrelated_things_on_blank_canvases_keep_few_points_and_score_low(model, match):
    sources, targets = (
        torch.cat([on_canvas(picture, 0, 0.3), on_canvas(picture, 1, 0.0)])
        for picture in (pictures.chelsea(), pictures.coffee())
    )
    unrelated = model.match(sources, targets)
    assert len(unrelated.sparse()["confidence"]) < 0.02 * 2 * 30 * 40
    assert unrelated.score.max() < 0.3
    assert match.score > 0.7


@pytest.mark.parametrize("options", [{}, {"descriptor": "daisy"}], ids=str)
def test_a_blank_area_has_no_confidence_even_in_a_copy(options):
    image = on_canvas(pictures.chelsea(), 1, 1.0)
    confidence = shared_model(**SMALL | options).match(image, image).confidence[0, 0]
    assert confidence[:25].max() < 0.01
    assert confidence[90:150, 110:210].mean() > 0.5


def test_the_wall_behind_a_portrait_has_no_confidence_and_the_face_has(model):
    confidence = geometry.resize(model.match(*portraits()).confidence, 100)[0, 0]
    assert confidence[:30, 20:27].max() < 0.5
    assert confidence[:30, 63:70].max() < 0.5
    assert confidence[17:30, 38:50].min() > 0.5


def test_an_image_and_itself_score_high(small, astronaut):
    match = small.match(astronaut, astronaut)
    assert match.score > 0.9
    assert match.confidence.mean() > 0.7


def test_the_calibration_error_is_the_weighted_gap_of_the_bins():
    judged = [(0.95, True)] * 3 + [(0.95, False), (0.2, False)]
    assert calibration_error(judged) == pytest.approx((4 * 0.2 + 0.2) / 5)


@pytest.fixture
def classes(tmp_path):
    for name in ("chelsea", "coffee", "rocket"):
        (tmp_path / "classes" / name).mkdir(parents=True)
        for k in range(2):
            picture = torch.from_numpy(getattr(pictures, name)()[20 * k :: 3, 30 * k :: 3].copy()).movedim(
                2, 0
            )
            to_pil(picture).save(tmp_path / "classes" / name / f"{k}.png")
    return tmp_path / "classes"


def test_the_score_is_measured_on_folders_of_classes(classes, capsys):
    assert main(["evaluate", "kinds", "--root", str(classes), "--preset", "fast", "--device", "cpu"]) == 0
    assert capsys.readouterr().out.count("AUROC of the score, for the same class: 1.000") == 2


@pytest.mark.slow
def test_the_network_learns_from_a_group_of_trials(small, astronaut, classes, tmp_path):
    objects = load_keypoint_annotations(write_coco(tmp_path, astronaut, count=7))
    trials = solve_group(
        small, [objects], [sorted(folder.iterdir()) for folder in sorted(classes.iterdir())], seed=0
    )
    right, weights = trials["cells"].unbind(1)
    assert right[trials["score"] == 0].max() == 0 < weights[trials["score"] == 0].min()
    assert right[-1].mean() > 0.1  # the warp
    assert trials["shared"][trials["score"] == 0, 0].max() == 0 < trials["shared"][-1, 0].mean()
    assert loss_of(fit(trials, 30), trials) < 0.7 * loss_of(fit(trials, 1), trials)


def test_the_network_is_fitted_on_half_of_the_images():
    objects = [annotate(ImageRef(f"{k // 2}.png"), Category("a"), [[0, 0]]) for k in range(8)]
    assert [one.image.name for one in every_second_image(objects)] == ["0.png"] * 2 + ["2.png"] * 2


def test_a_match_with_either_of_two_objects_is_right_and_the_gap_between_them_is_not_shared():
    points = torch.tensor([[[-0.6, 0.0]], [[0.6, 0.0]]])
    two = Shot(torch.zeros(1, 3, 50, 50), "kind", points, torch.cat([points - 0.2, points + 0.2], 1))
    left = replace(two, points=two.points[:1], boxes=two.boxes[:1])
    for shift, is_right in ((0.0, 1), (0.6, 0), (1.2, 1)):
        field = torch.tensor([[1, 0, shift], [0, 1, 0]]).expand(1, 2, 2, 2, 3)
        solution = Solution(field, torch.ones(1, 1, 2, 2))
        assert _labels(solution, left, two, None)["points"][0, 2] == is_right
    assert _labels(solution, two, left, None)["shared"][0, 12, [4, 12, 19]].tolist() == [1, 0, 1]
