import torch
from hypothesis import given
from hypothesis import strategies as st

from dctm_torch import geometry
from dctm_torch.solver.breaks import BrokenField, choose_owners

LEFT = torch.tensor([[0.8, -0.1, 0.1], [0.1, 0.7, -0.2]])
RIGHT = torch.tensor([[0.6, 0.15, -0.8], [-0.15, 0.6, 0.3]])


def two_parts(points, edge=0.0):
    return LEFT.where(points[..., :1, None] < edge, RIGHT)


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
