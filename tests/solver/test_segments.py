import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import guided_kernel

from dctm_torch.solver.guided_filter import GuidedFilter
from dctm_torch.solver.segments import seed_step, slic
from dctm_torch.solver.windows import Windows


@given(st.integers(4, 20), st.integers(1, 4))
def test_segments_partition_the_lattice(cells, step):
    segments = slic(torch.rand(2, 3, cells, cells), step)
    assert torch.equal(segments.reach.flatten()[segments.slot], torch.arange(cells**2).expand(2, -1))
    assert segments.member.sum((1, 2)).tolist() == [cells**2] * 2
    picked, occupied = segments.pick(torch.rand(segments.reach.shape)), segments.member.any(2)
    assert (segments.label.gather(1, picked) == torch.arange(len(segments.reach)))[occupied].all()


def test_segments_follow_an_edge_that_cuts_the_seed_grid():
    guide = torch.zeros(1, 3, 24, 24)
    guide[..., 9:] = 1
    label = slic(guide, 4).label.view(24, 24)
    assert not set(label[:, :9].flatten().tolist()) & set(label[:, 9:].flatten().tolist())


def test_neighbours_are_the_seeds_around():
    segments = slic(torch.zeros(1, 1, 10, 10), 2)
    assert segments.neighbours(1)[12].tolist() == [7, 11, 13, 17]
    assert segments.neighbours(2)[0].tolist() == [0, 0, 2, 10]


def test_their_number_grows_more_slowly_than_the_area():
    def count(cells):
        return (cells / seed_step(cells, 500)) ** 2

    assert 400 < count(69) < 650  # as many pixels as 640x480
    assert count(69) < count(276) < 12 * count(69)


def test_aggregation_is_the_guided_filter_with_negative_weights_cut():
    guide, reliability, costs = torch.rand(1, 3, 12, 12), torch.rand(1, 1, 12, 12) + 0.1, torch.rand(5, 144)
    windows = Windows(slic(guide, 3), GuidedFilter(guide, 2, 0.01), samples=64)
    ours = windows.aggregate(windows.kernel(reliability), costs[:, windows.cells].transpose(0, 1)[None])[0]

    kernel = guided_kernel(guide[0], 2, 0.01).clip(0) * reliability.flatten().numpy()
    for cell, segment in enumerate(windows.segments.label[0]):
        window = windows.cells[segment].unique().numpy()
        expected = costs.numpy()[:, window] @ kernel[cell, window] / kernel[cell, window].sum()
        np.testing.assert_allclose(ours[cell], expected, atol=1e-3)
