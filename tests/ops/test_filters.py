import kornia
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import guided_kernel
from scipy.ndimage import correlate
from torch.utils._python_dispatch import TorchDispatchMode

from dctm_torch import ops
from dctm_torch.ops.filters import GuidedFilter, box_sum, window_means
from dctm_torch.ops.linalg import eliminate, solve_positive


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 14))
def test_box_sums_match_a_direct_sum(height, width, radius):
    values = torch.rand(height, width)
    expected = correlate(values.numpy(), np.ones((2 * radius + 1,) * 2), mode="constant")
    np.testing.assert_allclose(box_sum(values, radius), expected, atol=1e-4)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 10))
def test_box_means_match_direct_means_of_windows_cut_at_the_border(height, width, radius):
    values, window = torch.rand(height, width), np.ones((2 * radius + 1,) * 2)
    sums, counts = (correlate(x, window, mode="constant") for x in (values.numpy(), np.ones((height, width))))
    np.testing.assert_allclose(ops.box_filter(values, radius), sums / counts, atol=1e-5)
    square = torch.rand(1, 4, height, height)
    expected = torch.cat([ops.box_filter(square[:, :2], radius), ops.box_filter(square[:, 2:], 1)], 1)
    torch.testing.assert_close(window_means(square, (radius, 1)), expected)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("radius", [2, 16])
def test_it_agrees_with_kornia_away_from_the_border(astronaut, channels, radius):
    guide, values = astronaut[:, :channels], torch.rand(1, 2, 240, 320)
    ours = ops.guided_filter(guide, values, radius, 0.01)
    theirs = kornia.filters.guided_blur(guide, values, 2 * radius + 1, 0.01)
    inner = (..., slice(2 * radius, -2 * radius), slice(2 * radius, -2 * radius))
    torch.testing.assert_close(ours[inner], theirs[inner], atol=2e-4, rtol=0)


@given(st.integers(1, 4), st.integers(1, 3))
def test_the_filter_and_its_weights_match_the_explicit_kernel(channels, radius):
    guide, values = torch.rand(2, channels, 7, 9), torch.rand(2, 1, 7, 9)
    guided, cells = GuidedFilter(guide, radius, 0.01), torch.arange(63)
    kernel = guided_kernel(guide[1], radius, 0.01)
    np.testing.assert_allclose(guided(values)[1].flatten(), kernel @ values[1].flatten().numpy(), atol=1e-4)
    np.testing.assert_allclose(guided.weights(cells, cells.expand(2, 63, 63))[1], kernel, atol=1e-4)


def test_its_work_does_not_grow_with_the_radius():
    class Work(TorchDispatchMode):
        values = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.values += 0 if function.is_view else result.numel()
            return result

    def work(radius):
        with Work() as counter:
            GuidedFilter(torch.rand(1, 3, 64, 64), radius, 0.01)(torch.rand(1, 1, 64, 64))
        return counter.values

    assert 0 < work(8) <= 1.5 * work(1)  # a window has 32 times the pixels


@given(st.integers(1, 5))
def test_small_solves_match_lapack(size):
    root, right = torch.randn(4, size, size), torch.randn(4, size, 2)
    matrix = root @ root.mT + torch.eye(size)
    torch.testing.assert_close(solve_positive(matrix, right), torch.linalg.solve(matrix, right))
    below = -torch.eye(size, size + 2).expand(4, -1, -1)
    system = torch.cat([torch.cat([matrix, right], 2), below], 1)
    torch.testing.assert_close(eliminate(system, size), torch.linalg.solve(matrix, right))
