import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kornia.geometry import transform_points
from references import cell_centres

from dctm_torch import Config, geometry
from dctm_torch.solver.breaks import BrokenField, choose_owners
from dctm_torch.solver.cost import Cost
from dctm_torch.solver.neighbours import Neighbours
from dctm_torch.solver.piecewise import PiecewiseLevel
from dctm_torch.solver.plane import Plane

LEFT = torch.tensor([[0.8, -0.1, 0.1], [0.1, 0.7, -0.2]])
RIGHT = torch.tensor([[0.6, 0.15, -0.8], [-0.15, 0.6, 0.3]])


def two_parts(points, edge=0.0):
    return LEFT.where(points[..., :1, None] < edge, RIGHT)


class DistanceFrom(Cost):
    def __init__(self, truth):
        self.truth = truth.flatten(1, 2)

    def __call__(self, maps, cells, positions):
        return (0.2 + 12 * (positions - self.truth[:, cells][:, :, None]).square().sum(4)).clamp(max=1)


def test_a_part_breaks_away_and_both_sides_keep_their_own_maps():
    centres = geometry.centres(24)
    truth = geometry.apply(two_parts(centres), centres)[None]
    guide = centres[..., 0].sign()[None, None]
    level = PiecewiseLevel(
        DistanceFrom(truth), guide, LEFT.expand(1, 2, 2, 2, 3), Config(bidirectional=False)
    )
    fine = geometry.centres(48)
    field = level.refine(*level.solve(2), DistanceFrom(geometry.apply(two_parts(fine), fine)[None]))[0]
    missed = (geometry.apply(field - two_parts(fine), fine)).norm(dim=2)
    assert missed.median() < 0.02
    assert missed[:, 22:26].median() < 0.05  # beside the break, which is 0.9 wide
    for side, expected in ((slice(4, 22), LEFT), (slice(26, 44), RIGHT)):
        assert (field[4:44, side] - expected)[..., :2].abs().mean() < 0.05


def test_the_fit_is_reweighted_least_squares():
    cells, tolerance, stiffness = 6, 1.5, 0.3
    field = torch.eye(2, 3) + 0.15 * torch.randn(1, cells, cells, 2, 3)
    neighbours = Neighbours(cells, 2, "cpu")
    weights = torch.rand(1, *neighbours.index.shape) * neighbours.exists
    points, maps = cell_centres(cells), field.view(-1, 2, 3).double().numpy()
    positions = np.einsum("nrc,nc->nr", maps[..., :2], points) + maps[..., 2]
    fitted = neighbours.fit(field, weights, tolerance, stiffness).view(-1, 2, 3)
    for cell, around in enumerate(neighbours.index.T.numpy()):
        offsets = points[around] - points[cell]
        design = np.c_[offsets, np.ones(len(around))]
        wanted = positions[around] - positions[cell] - offsets @ maps[cell, :, :2].T
        change, ridge = np.zeros((3, 2)), np.sqrt(stiffness) * (2 / cells) * np.eye(2, 3)
        for _ in range(2):
            miss = ((wanted - design @ change) ** 2).sum(1) / (tolerance * 2 / cells) ** 2
            share = weights[0, :, cell].numpy() / (1 + miss) ** 2
            root = np.sqrt(share / share.sum())[:, None]
            change = np.linalg.lstsq(np.r_[root * design, ridge], np.r_[root * wanted, np.zeros((2, 2))])[0]
        np.testing.assert_allclose(fitted[cell, :, :2], maps[cell, :, :2] + change[:2].T, atol=1e-3)
        found = geometry.apply(fitted[cell], torch.tensor(points[cell]).float())
        np.testing.assert_allclose(found, positions[cell] + change[2], atol=1e-3)


@given(st.integers(0, 1000), st.integers(4, 12))
def test_without_a_break_reading_is_bilinear_whoever_owns_the_place(seed, cells):
    torch.manual_seed(seed)
    field = LEFT + 0.01 * torch.randn(1, cells, cells, 2, 3)
    owners = torch.randint(4, (1, 1, 4 * cells, 4 * cells)).byte()
    points = (2 * torch.rand(1, 50, 2) - 1) * (1 - 1 / cells)
    moves = BrokenField(field, owners).moves_at(points[:, None])[:, :, 0].mT
    torch.testing.assert_close(points + moves, geometry.transfer(field, points), atol=1e-5, rtol=0)


def test_a_break_is_sharp_and_follows_the_edge_in_the_image():
    edge, pixels = 1 / 16, geometry.centres(64)  # a quarter of a cell from the cells' own border
    image = (pixels[..., 0] < edge).float().expand(1, 3, -1, -1)
    broken = BrokenField(two_parts(geometry.centres(8))[None], choose_owners(image, 8))
    expected = two_parts(pixels, edge)
    moved = pixels + broken.moves_at(pixels[None])[0].movedim(0, 2)
    torch.testing.assert_close(moved, geometry.apply(expected, pixels), atol=1e-4, rtol=0)
    torch.testing.assert_close(broken.linear_at(pixels[None])[0], expected[..., :2], atol=1e-4, rtol=0)


@pytest.fixture
def perspective():
    matrix = torch.tensor([[[0.8, 0.1, 0.05], [-0.05, 0.7, -0.1], [0.2, -0.1, 1]]])
    return lambda points: transform_points(matrix, points.view(1, -1, 2)).view_as(points)


def test_a_plane_is_found_among_outliers_and_its_maps_are_its_derivative(perspective):
    centres = geometry.centres(16)
    positions = perspective(centres).where(torch.rand(16, 16, 1) > 0.3, 2 * torch.rand(16, 16, 2) - 1)
    plane = Plane.of_map(geometry.identity(1), torch.zeros(1, 2))
    given = geometry.through(torch.eye(2), centres, positions)[None]
    field = plane.fitted(given, *((torch.ones(1, 1, 16, 16), t) for t in (0.3, 0.1, 0.05, 0.02, 0.01))).field(
        16
    )[0]
    for step in (0, 0.02):
        torch.testing.assert_close(
            geometry.apply(field, centres + step), perspective(centres + step), atol=2e-3, rtol=0
        )


def test_polishing_aligns_to_a_tenth_of_a_pixel_under_other_lighting(perspective, astronaut):
    target, pixels = geometry.resize(astronaut.mean(1, keepdim=True), 64), geometry.centres(64)
    source = geometry.sample(target, perspective(pixels)[None]) + 0.1
    everywhere = torch.ones_like(source)
    rough = geometry.through(torch.eye(2), pixels, perspective(pixels) + 0.02)[None]
    plane = Plane.of_map(geometry.identity(1), torch.zeros(1, 2)).fitted(rough, *[(everywhere, 1)] * 4)
    found = geometry.positions(plane.polished(source, target, everywhere, (0.1, 0.05, 0.03)).field(64))
    assert (found - perspective(pixels)).norm(dim=3).mean() * 32 < 0.1
