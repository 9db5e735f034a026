import numpy as np
import torch

from dctm_torch import geometry
from dctm_torch.descriptors.subspace import shared_components
from dctm_torch.solver import outlines

CELLS = 64


def disc(radius, colours):
    """Its image, its mask, and features that are as coarse as tokens."""
    mask = (geometry.centres(128).norm(dim=2) < radius)[None, None].float()
    ground, figure = torch.tensor(colours).view(2, 1, 3, 1, 1)
    return ground.lerp(figure, mask), mask, geometry.resize(2 * mask - 1, 24)


def test_the_background_beside_an_object_leaves_the_other_object_unless_its_match_is_sure():
    (source, ours, our_features), (target, theirs, their_features) = (
        disc(0.5, [[0.2, 0.6, 0.2], [0.5, 0.3, 0.1]]),
        disc(0.57, [[0.3, 0.4, 0.9], [0.9, 0.9, 0.9]]),
    )
    still = geometry.identity(1).expand(1, CELLS, CELLS, 2, 3)

    def followed(cosine):
        cosines, features = torch.full((1, 1, CELLS, CELLS), cosine), (our_features, their_features)
        weights = [outlines.colour_weights(image, CELLS) for image in (source, target)]
        return outlines.follow_outlines(still, features, weights, cosines, torch.ones(1))

    def wrong_cells(field):
        return (
            (geometry.sample(theirs, geometry.positions(field)) > 0.5) != (geometry.resize(ours, CELLS) > 0.5)
        ).sum()

    assert wrong_cells(followed(0.3)) < wrong_cells(still) / 3
    assert torch.equal(followed(0.3)[:, 24:40, 24:40], still[:, 24:40, 24:40])
    assert torch.equal(followed(0.9), still)


def test_features_by_colour_are_a_weighted_mean_of_the_places_around():
    features, image = torch.randn(1, 2, 6, 6), 0.1 * torch.rand(1, 3, 6, 6)
    found = outlines.by_colour(features, outlines.colour_weights(image, 6))
    for y, x in np.ndindex(6, 6):
        rows, columns = (
            np.clip(centre + steps.ravel() - 2, 0, 5)
            for centre, steps in zip((y, x), np.indices((5, 5)), strict=True)
        )
        weights = (
            -(image[0][:, rows, columns] - image[0, :, y, x, None]).abs().mean(0) / outlines._COLOUR_WIDTH
        ).exp()
        torch.testing.assert_close(found[0, :, y, x], features[0][:, rows, columns] @ weights / weights.sum())


def test_shared_components_prefer_what_both_images_show():
    shared, own = torch.randn(1, 1, 12, 12), 1.1 * torch.randn(2, 1, 12, 12)
    source, target = (torch.cat([shared, own[k : k + 1] * k, own[k : k + 1] * (1 - k)], 1) for k in (0, 1))
    ours, theirs = shared_components(source, target, geometry.centres(12)[None], 1)
    assert (ours - theirs).square().mean() < 0.1
    assert abs(torch.cat([ours, theirs]).var() - 1) < 0.02
