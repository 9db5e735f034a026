import numpy as np
import pytest
import torch
import torch.nn.functional as F
from references import read_bilinear

from dctm_torch import geometry
from dctm_torch.descriptors import Cost
from dctm_torch.descriptors.cosine import CosineCost, Cosines


@pytest.mark.parametrize("budget", [100, 2**30], ids=["features", "volume"])
def test_both_routes_give_the_interpolated_dot_product(budget):
    source, target = F.normalize(torch.randn(2, 5, 4, 4), dim=1), F.normalize(torch.randn(2, 5, 3, 3), dim=1)
    cost = CosineCost(Cosines(source, target), 4, budget)
    cells, positions = torch.tensor([[0, 5], [7, 9], [15, 3]]), 2.2 * torch.rand(2, 3, 4, 2, 2) - 1.1
    priced = cost(torch.empty(2, 3, 4, 2, 3), cells, positions)
    assert (cost.volume is None) == (budget == 100)
    for b, k, c, s in np.ndindex(*priced.shape):
        similarity = source[b].flatten(1)[:, cells[k, s]].numpy() @ read_bilinear(
            target[b], positions[b, k, c, s]
        )
        assert priced[b, k, c, s] == pytest.approx(1 - similarity, abs=1e-4)


def test_the_table_is_what_pricing_every_place_gives():
    cost = CosineCost(Cosines(*torch.randn(2, 2, 5, 4, 4)), 4, 2**30)
    arguments = geometry.centres(4), geometry.centres(4), torch.eye(2).expand(2, 2, 2)
    torch.testing.assert_close(cost.table(*arguments), Cost.table(cost, *arguments))


@pytest.mark.parametrize("budget", [100, 2**30], ids=["features", "volume"])
def test_sharing_between_the_directions_changes_no_cost(budget):
    source = torch.randn(4, 5, 6, 6)
    shared, apart = (Cosines(source, source.roll(2, 0), two_way) for two_way in (True, False))
    arguments = torch.empty(4, 2, 3, 2, 3), torch.tensor([[0, 5], [7, 9]]), 2 * torch.rand(4, 2, 3, 2, 2) - 1
    torch.testing.assert_close(
        CosineCost(shared, 6, budget)(*arguments), CosineCost(apart, 6, 2**30)(*arguments)
    )
