import numpy as np
import pytest
import torch
from references import cell_centres, guided_kernel
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dctm_torch import geometry
from dctm_torch.solver.continuous import Smoother
from dctm_torch.solver.discrete import g_term
from dctm_torch.solver.guided_filter import GuidedFilter

CELLS, RADIUS, LAMBDA, MU = 12, 2, 0.01, 0.3
PIXELS = 8 * CELLS / 2  # of the level's image, in one unit
POINTS = np.c_[cell_centres(CELLS), np.ones(CELLS**2)]


@pytest.fixture(params=["gentle guide", "harsh guide"])
def smoother_and_weights(request, astronaut):
    harsh = request.param == "harsh guide"
    guide, epsilon = geometry.resize(astronaut, CELLS), 1e-3 if harsh else 1.0
    smoother = Smoother(GuidedFilter(guide, RADIUS, epsilon), LAMBDA)
    share = smoother.plain_share.view(-1, 1).numpy()
    assert share.any() == harsh
    plain = guided_kernel(0 * guide[0], RADIUS, epsilon)
    return smoother, (1 - share) * guided_kernel(guide[0], RADIUS, epsilon) + share * plain


def about_own_cell(point):
    """Takes a row of a map to its linear part and its displacement, in radii."""
    return np.vstack([np.eye(2, 3), point * PIXELS / (8 * RADIUS)])


def test_the_step_solves_the_full_sparse_system(smoother_and_weights):
    smoother, weights = smoother_and_weights
    field = torch.eye(2, 3) + 0.1 * torch.randn(1, CELLS, CELLS, 2, 3)
    labels = field.view(-1, 2, 3).double().numpy()
    positions = np.einsum("nrc,nc->nr", labels, POINTS)
    blocks, right = [], []
    for point, label, row in zip(POINTS, labels, weights, strict=True):
        coupling = MU * about_own_cell(point).T @ about_own_cell(point)
        weighted = LAMBDA * PIXELS**2 * POINTS.T * row
        blocks.append(coupling + weighted @ POINTS)
        right.append(coupling @ label.T + weighted @ positions)
    expected = spsolve(sparse.block_diag(blocks, "csc"), np.vstack(right)).reshape(-1, 3, 2)
    np.testing.assert_allclose(smoother(field, MU).view(-1, 2, 3).mT, expected, atol=1e-3)


def test_g_equals_its_direct_sum(smoother_and_weights):
    smoother, weights = smoother_and_weights
    anchor, candidates = torch.randn(1, CELLS**2, 2, 3), torch.randn(1, CELLS**2, 3, 2, 3)
    expected = [
        [
            MU * np.sum((about_own_cell(point) @ change.T) ** 2)
            + LAMBDA * row @ np.sum((PIXELS * POINTS @ change.T) ** 2, 1)
            for change in changes
        ]
        for point, row, changes in zip(
            POINTS, weights, (candidates - anchor[:, :, None])[0].numpy(), strict=True
        )
    ]
    np.testing.assert_allclose(g_term(candidates, anchor, smoother.penalty(MU))[0], expected, rtol=2e-3)


@pytest.mark.parametrize(("cells", "radius"), [(80, 2), (640, 16)])
def test_a_constant_field_is_a_fixed_point(astronaut, cells, radius):
    field = torch.tensor([[0.8, -0.4, 0.3], [0.5, 1.2, -0.2]]).expand(1, cells, cells, 2, 3)
    smoother = Smoother(GuidedFilter(geometry.resize(astronaut, cells), radius, 0.01), LAMBDA)
    moved_pixels = geometry.positions(smoother(field, 0.1) - field).abs().max() * 320
    assert moved_pixels < 0.05


def test_the_guard_keeps_second_moments_positive_definite():
    smoother = Smoother(GuidedFilter(torch.rand(1, 3, 32, 32).cumsum(3) / 8, 2, 1e-5), LAMBDA)
    assert smoother.plain_share.max() > 0.5
    assert torch.linalg.eigvalsh(smoother.second[0].permute(2, 3, 0, 1)).min() > 0.01
