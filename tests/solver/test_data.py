import numpy as np
import pytest
import torch
import torch.nn.functional as F
from references import cell_centres, read_bilinear

from dctm_torch import geometry, ops
from dctm_torch.descriptors.cosine import CosineCost, Cosines
from dctm_torch.ops.fields import to_maps
from dctm_torch.solver.data import Pixels, Tokens
from dctm_torch.solver.grid import Grid


def two_way_field(cells):
    return ops.affine_field(torch.eye(2, 3) + 0.1 * torch.randn(2, cells, cells, 2, 3), (cells, cells))


def pixels_of(grey):
    return Pixels(grey, torch.rand(2, 3, 8, 8), Tokens(None, 4, None, 4))


def test_a_cells_pixels_are_sampled_under_its_own_map():
    cells, pixels = 4, 3
    data, field = pixels_of(torch.rand(2, 1, 12, 12)), two_way_field(cells)
    scores, maps = data.scores_around(field)[0], to_maps(field)[0].numpy()
    source, places = np.pad(data.detail[0, 0], 2), cell_centres(12).reshape(12, 12, 2)
    for (k, (dx, dy)), (row, column) in zip(
        enumerate(data.moves[:2].T.long().tolist()), np.ndindex(4, 4), strict=False
    ):
        products = [
            source[y + dy + 2, x + dx + 2]
            * read_bilinear(data.detail[1], maps[row, column] @ [*places[y, x], 1])
            for y in range(row * pixels, (row + 1) * pixels)
            for x in range(column * pixels, (column + 1) * pixels)
        ]
        assert scores[k, row, column] == pytest.approx(3 * np.mean(products), abs=1e-4)


def test_the_best_move_on_pixels_undoes_a_shift_under_a_quarter_turn():
    source = torch.rand(1, 1, 32, 32)
    data = pixels_of(torch.cat([source, source.roll((1, -2), (2, 3)).rot90(1, (2, 3))]))
    turn = torch.tensor([[0.0, 1, 0], [-1, 0, 0]])
    field = ops.affine_field(turn.expand(2, 2, 3), (4, 4))
    move = data.moves[:2, data.scores_around(field).argmax(1)].transpose(0, 1)
    expected = geometry.apply(turn, geometry.centres(4) + torch.tensor([-2, 1]) / 16)
    torch.testing.assert_close(data.moved(field, move)[0, 0].movedim(0, 2), expected)


def test_tokens_are_priced_by_their_cosine_at_each_candidates_position():
    features = F.normalize(torch.randn(2, 8, 5, 5), dim=1)
    tokens = Tokens(CosineCost(Cosines(features, features.flip(0), True), 5, 2**30), 5, features, 5)
    candidates = torch.stack([two_way_field(5), two_way_field(5)], 3)
    costs = tokens.costs(candidates)
    for k, y, x in np.ndindex(2, 5, 5):
        cosine = features[0, :, y, x].numpy() @ read_bilinear(features[1], candidates[0, 0, :, k, y, x])
        assert costs[0, k, y, x] == pytest.approx(1 - cosine, abs=1e-4)
    assert tokens.measures(candidates).min() > -1e-3  # nothing is cheaper than a nearest neighbour


def test_a_nearest_neighbour_is_the_coarse_place_of_least_cost_once_its_rivals_count():
    features = F.normalize(torch.randn(2, 8, 6, 6), dim=1)
    tokens = Tokens(CosineCost(Cosines(features, features.flip(0), True), 6, 2**30), 6, features, 3)
    cosines = features[0].flatten(1).T @ F.normalize(geometry.resize(features, 3), dim=1)[1].flatten(1)
    places = geometry.centres(3).flatten(0, 1)
    for cell, found in enumerate(tokens.nearest[0].flatten(1).T):
        best = max(range(9), key=lambda place: cosines[cell, place] - 0.3 * cosines[:, place].max())
        torch.testing.assert_close(found, places[best])


def test_the_search_on_tokens_gives_the_mean_of_a_wide_peak_that_is_off_its_centre():
    tokens = Tokens(None, 64, torch.zeros(1), 32)
    logits = -((tokens.moves[:2].T - torch.tensor([1.5, 0])).square().sum(1)) / (2 * 2.0**2)
    weighed, plain = (
        tokens.moves[0] @ (logits + prior).softmax(0) for prior in (tokens.log_areas.flatten(), 0)
    )
    assert abs(weighed - 1.5) < 0.3 < abs(plain - 1.5)


def test_of_two_places_that_suit_a_cell_alike_the_one_that_no_other_cell_suits_scores_more():
    source, target = torch.eye(4)[[0, 3], :, None, None].repeat(1, 1, 12, 12)
    source[:, 6, 6] = torch.tensor([0.0, 0.8, 0.6, 0.0])
    target[:, 6, 1], target[:, 6, 11] = torch.tensor([[0.6, 0.6, 0.2, 0.49], [0.0, 0.6, 0.2, 0.775]])
    source[:, 0, 0] = target[:, 6, 1]
    features = torch.stack([source, target])
    tokens = Tokens(CosineCost(Cosines(features, features.flip(0), True), 12, 2**30), 12, features, 12)
    scores = tokens.scores_around(ops.affine_field(geometry.identity(2), (12, 12)))[0, :, 6, 6]
    x = tokens.moves[0]
    assert tokens.moves[:, len(x) // 2].tolist() == [0, 0, 0]
    assert scores[x.argmax()] > scores[x.argmin()] + 0.5


@pytest.mark.parametrize(("cells", "step"), [(12, 3), (10, 4), (7, 2)])
def test_each_cell_is_offered_the_best_map_of_each_segment_around_it(cells, step):
    grid, priority = Grid(torch.rand(2, 2, cells, cells) / 20, step), torch.rand(2, 1, cells, cells)
    field, donors = two_way_field(cells), grid.donors(priority)
    segments, seeds = grid.segments[1].flatten(), -(-cells // step)
    for y, x in np.ndindex(cells, cells):
        around = [
            row * seeds + column
            for row, column in np.ndindex(seeds, seeds)
            if abs(row - y // step) <= 1 and abs(column - x // step) <= 1
        ]
        best = {int((priority[1].flatten() * (segments == k)).argmax()) for k in around}
        assert set(donors[1, :, y, x].tolist()) == best
    offered = to_maps(grid.propagated(field, donors))[1]
    torch.testing.assert_close(offered, to_maps(field)[1].flatten(0, 1)[donors[1]])
    # Within a layer one map spans three segments' width, so that filtering its costs means something.
    assert len(donors[1, 4, : 3 * step, : 3 * step].unique()) == 1
