"""`match_features`."""

import pytest
import torch
from helpers import shared_model

from dctm_torch import geometry


@pytest.mark.parametrize("preset", ["default", "fast", "paper"])
def test_the_flow_is_in_the_maps_cells_whatever_their_shapes_and_mean(preset):
    whole = geometry.resize(torch.randn(2, 48, 12, 16), (24, 32)) + 3
    match = shared_model(preset).match_features(whole[..., 3:21, 5:31], whole[..., :22, 2:])
    assert (match.flow.shape, match.target_size) == ((2, 2, 18, 26), (22, 30))
    assert (match.flow - 3).norm(dim=1).median() < (1 if preset == "paper" else 0.3)
    assert match.confidence.mean() > 0.3


def test_with_the_images_it_is_in_their_pixels_and_as_exact_as_they_allow(model, astronaut):
    source, target = astronaut[..., 7:, 21:], astronaut[..., :-7, :-21]
    maps = (model.encode(image).maps[0] for image in (source, target))
    flow = model.match_features(*maps, source, target).flow
    assert (flow - torch.tensor([21, 7]).view(2, 1, 1)).norm(dim=1).median() < 0.3


def test_the_flow_and_the_confidence_have_a_gradient_if_the_features_ask_for_one(small):
    a, b = torch.randn(1, 16, 9, 7, requires_grad=True), torch.randn(3, 16, 5, 8)
    match = small.match_features(a, b)
    for result in (match.flow, match.confidence, match.score):
        assert 0 < torch.autograd.grad(result.sum(), a, retain_graph=True)[0].abs().sum() < torch.inf
    assert not small.match_features(a.detach(), b).flow.requires_grad


@pytest.mark.parametrize(
    ("b", "images", "message"),
    [
        (torch.ones(4, 5, 5), (), r"b: expected float features \(B, C, h, w\)"),
        (torch.ones(1, 3, 5, 5), (), "a has 4 channels, and b has 3"),
        (torch.full((1, 4, 5, 5), torch.nan), (), "NaN"),
        (torch.ones(1, 4, 5, 5), (torch.rand(3, 9, 9),), "both src and tgt"),
        (torch.ones(1, 4, 5, 5), (torch.rand(2, 3, 9, 9),) * 2, "src: expected the 1 whole images"),
    ],
)
def test_bad_features_are_named(small, b, images, message):
    with pytest.raises(ValueError, match=message):
        small.match_features(torch.ones(1, 4, 5, 5), b, *images)
