"""Mirrored, turned and dark images, under the default settings."""

import pytest
import torch
from helpers import photo, shared_model

from dctm_torch import DCTM, geometry, samples
from dctm_torch.evaluation.landmarks import LandmarkSet
from dctm_torch.io import read_image

CHANGES = {
    "mirrored": lambda x: x.flip(3),
    "upside down": lambda x: x.flip(2, 3),
    "on its side": lambda x: x.rot90(1, (2, 3)),
}


def places(image):
    return geometry.pixel_grid(image.shape[2:]).movedim(2, 0)[None]


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_mirrored_or_turned_copy_is_matched_as_such_beside_an_upright_pair(change, astronaut):
    model, coin = shared_model("fast"), photo(samples.coins()[1] / "02.jpg", (100, 130))
    upright, portrait, turned = model.match_pairs(
        [(coin, coin), (astronaut, change(astronaut)), (coin, change(coin))]
    )
    assert upright.flow.abs().median() < 0.2
    for match, image in ((portrait, astronaut), (turned, coin)):
        assert (match.backward_flow + places(change(image)) - change(places(image))).norm(dim=1).median() < 1
        assert match.score > 0.8


def test_another_animal_is_matched_upside_down_as_it_is_upright(model):
    cat, raccoon = (read_image(samples.photo(name)) for name in ("cat", "raccoon"))
    eyes_and_nose = [[170, 115], [316, 137], [265, 245]]
    upright, turned = (
        model.match(cat, image).transfer(eyes_and_nose) for image in (raccoon, raccoon.flip(1, 2))
    )
    assert (torch.tensor(raccoon.shape[:0:-1]) - 1 - turned - upright).norm(dim=2).max() < 8


def test_between_two_people_a_left_eye_goes_to_a_left_eye(model):
    source, target = (photo(path, 400) for path in samples.portraits())
    left, right = model.match(source, target.flip(3)).transfer([[159, 79], [192, 80]])[0, :, 0]
    assert left < right


def test_an_upright_pair_tries_no_other_pose(model, astronaut, hopper):
    batches = []
    with model.descriptor.register_forward_hook(lambda _, images, __: batches.append(len(images[0]))):
        model(astronaut, hopper)
    assert batches == [2]


@pytest.mark.parametrize("factor", [1 / 8, 1 / 255])
def test_a_dark_target_is_matched_as_a_bright_one(astronaut, factor):
    source, target = astronaut[..., 4:, 6:], astronaut[..., :-4, :-6]
    dark, bright = (shared_model("fast")(source, target * share) for share in (factor, 1))
    assert (dark - bright).norm(dim=1).quantile(0.9) < 0.3
    assert (dark - torch.tensor([6, 4]).view(2, 1, 1)).norm(dim=1).median() < 0.5


@pytest.mark.parametrize("first", range(3))
@pytest.mark.parametrize("name", ["bee-wings", "baikal-snails", "guppies", "chest-jsrt"])
def test_between_half_turned_specimens_the_flow_is_right_or_the_score_is_low(data, model, name, first):
    [one], [other], *_ = LandmarkSet.read(data / "landmarks" / name).tests[first:]
    target = other.image.pixels()
    match = model.match(one.image.pixels(), target.flip(1, 2))
    truths = torch.tensor(target.shape[:0:-1]) - 1 - other.points
    error = (match.transfer(one.points)[0] - truths).norm(dim=1).nanmedian() / torch.pdist(
        truths.nan_to_num()
    ).max()
    assert error < 0.1 or match.score < 0.5


def test_a_users_batch_norm_does_not_learn_from_the_poses_that_are_only_tried(astronaut):
    norm = torch.nn.BatchNorm2d(3)
    descriptor = torch.nn.Sequential(norm, torch.nn.Conv2d(3, 8, 16, stride=8))
    model = DCTM("fast", device="cpu", descriptor=descriptor, differentiable=True, poses="any").train()
    model(astronaut, astronaut)
    assert norm.training
    assert norm.num_batches_tracked == 2  # the pair, and the target in the pose that won
