import numpy as np
import pytest
import torch
from references import cell_centres, fcss_at

from dctm_torch import geometry, ops
from dctm_torch.descriptors.fcss import FCSSCost, Stacks
from dctm_torch.ops.subspace import principal_components
from dctm_torch.solver.cost import Cost
from dctm_torch.solver.data import Tokens


@pytest.fixture
def fcss():
    module = ops.AffineFCSS(
        [6, 6], taps=3, rank=6, generator=torch.Generator().manual_seed(0)
    ).requires_grad_(False)
    module.log_bandwidths.copy_(torch.tensor([-0.5, 0.3]))
    return module


def reference(fcss, depths, point, linear):
    parts = zip(depths, fcss.offsets.numpy(), fcss.log_bandwidths.exp().numpy(), strict=True)
    return np.stack([fcss_at(*part, np.asarray(point), np.asarray(linear)) for part in parts])


def test_affine_fcss_matches_a_per_pixel_reference(fcss):
    stack, points, linear = torch.rand(1, 2, 6, 9, 9), 2 * torch.rand(1, 7, 1, 2) - 1, torch.randn(1, 7, 2, 2)
    described = fcss.describe(stack, points, linear)[0, ..., 0]
    for k in range(7):
        np.testing.assert_allclose(
            described[..., k], reference(fcss, stack[0], points[0, k, 0], linear[0, k]), atol=1e-4
        )


def test_at_the_identity_it_is_plain_fcss(fcss):
    stack, points = torch.rand(1, 2, 6, 9, 9), geometry.centres(9)[None]
    plain = fcss.describe(stack, points)
    torch.testing.assert_close(fcss.describe(stack, points, torch.eye(2).expand(1, 9, 2, 2)), plain)
    np.testing.assert_allclose(
        plain[0, :, :, 2, 5], reference(fcss, stack[0], points[0, 2, 5], np.eye(2)), atol=1e-4
    )


@pytest.mark.parametrize("budget", [1, 2**30])
def test_the_cost_is_the_l1_distance_whatever_the_budget(fcss, budget):
    source, target = torch.rand(2, 2, 1, 6, 8, 8)
    cost = FCSSCost(Stacks(fcss, list(source), list(target)), 4, True, budget)
    maps = 0.5 * torch.eye(2, 3) + 0.1 * torch.randn(1, 3, 2, 2, 3)
    cells = torch.tensor([[0, 5], [7, 9], [15, 3]])
    priced = cost(
        maps, cells, geometry.apply(maps[:, :, :, None], geometry.centres(4).view(-1, 2)[cells][:, None])
    )
    for k, c, s in np.ndindex(3, 2, 2):
        point, matrix = cell_centres(4)[cells[k, s]], maps[0, k, c].numpy()
        ours = reference(fcss, source[:, 0], point, np.eye(2))
        theirs = reference(fcss, target[:, 0], matrix @ [*point, 1], matrix[:, :2])
        assert priced[0, k, c, s] == pytest.approx(np.abs(ours - theirs).sum() / 6, abs=1e-4)


def test_transformed_patterns_undo_a_quarter_turn_and_upright_ones_do_not(fcss):
    source = list(torch.rand(2, 1, 6, 12, 12))
    target = [depth.rot90(1, (2, 3)) for depth in source]
    turn = ops.affine_field(torch.tensor([[[0.0, 1, 0], [-1, 0, 0]]]), (12, 12))[:, :, :, None]
    costs = (FCSSCost(Stacks(fcss, source, target), 12, flag, 2**30) for flag in (True, False))
    affine, upright = (Tokens(cost, 12, source[0], 12).costs(turn).mean() for cost in costs)
    assert affine < 1e-3
    assert upright > 0.5


def test_principal_components_keep_as_much_as_an_svd():
    features = (torch.randn(2, 32, 32) * 0.7 ** torch.arange(32) @ torch.randn(2, 32, 100)).view(
        2, 32, 10, 10
    )
    centred = features.flatten(2) - features.flatten(2).mean(2, keepdim=True)
    best = torch.linalg.svdvals(centred)[:, :4].square().sum(1)
    torch.testing.assert_close(
        principal_components(features, 4).square().sum((1, 2, 3)), best, rtol=0.01, atol=0
    )


def test_the_table_is_what_pricing_every_place_gives(fcss):
    source, target = (list(depths) for depths in torch.rand(2, 2, 1, 6, 9, 9))
    cost = FCSSCost(Stacks(fcss, source, target), 4, True, 2**30)
    arguments = geometry.centres(4), geometry.centres(3), torch.randn(1, 2, 2)
    torch.testing.assert_close(cost.table(*arguments), Cost.table(cost, *arguments))


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_features_with_fewer_directions_than_components_keep_their_distances(rank):
    features = (torch.randn(1, 32, rank) @ torch.randn(1, rank, 100)).view(1, 32, 10, 10)
    ours, theirs = (x.flatten(2)[0].T for x in (principal_components(features, 4), features))
    torch.testing.assert_close(torch.pdist(ours), torch.pdist(theirs), rtol=0.01, atol=1e-4)
