import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dctm_torch import geometry, ops
from dctm_torch.ops.fields import regridded, to_maps

sides = st.integers(2, 7)


def random_field(size):
    return ops.affine_field(torch.eye(2, 3) + 0.2 * torch.randn(1, *size, 2, 3), size)


def systems(labels, neighbours, weights, coupling, tolerance=None):
    """For each cell, its least squares: rows (R, 3) and wanted values (R, 2), with lengths in cells."""
    height, width = labels.shape[-2:]
    scale = np.array([1, 2 / width, 2 / height])[:, None]
    for y, x in np.ndindex(height, width):
        own = labels[0, :, :, y, x].double().numpy() * scale
        rows, wanted = [np.sqrt(coupling) * np.eye(3)], [np.sqrt(coupling) * own]
        for k, (dx, dy) in enumerate(neighbours):
            if 0 <= x + dx < width and 0 <= y + dy < height:
                row, position = np.array([1, dx, dy]), labels[0, 0, :, y + dy, x + dx].numpy()
                miss = ((row @ own - position) ** 2).sum()
                root = np.sqrt(float(weights[0, k, y, x])) / (
                    1 if tolerance is None else 1 + miss / tolerance**2
                )
                rows, wanted = [*rows, root * row[None]], [*wanted, root * position[None]]
        yield (y, x), np.concatenate(rows), np.concatenate(wanted), scale


OFFSETS = [(0, 0), (1, 0), (-1, 1), (0, -2), (3, 1)]


@given(sides, sides, st.sampled_from([None, 0.3]))
def test_the_continuous_step_is_each_cells_least_squares_and_so_never_raises_it(height, width, tolerance):
    labels, weights = random_field((height, width)), torch.rand(1, 5, height, width)
    field = ops.continuous_step(labels, ops.Neighbours((height, width), OFFSETS), weights, 0.2, tolerance)
    for (y, x), rows, wanted, scale in systems(labels, OFFSETS, weights, 0.2, tolerance):
        before, after = (values[0, :, :, y, x].numpy() * scale for values in (labels, field))
        np.testing.assert_allclose(after, np.linalg.lstsq(rows, wanted)[0], atol=1e-4)
        assert ((rows @ after - wanted) ** 2).sum() <= ((rows @ before - wanted) ** 2).sum() + 1e-6


def test_it_leaves_one_affine_map_alone_and_keeps_a_break_only_with_a_tolerance():
    size = 6, 10
    field, neighbours = ops.affine_field(torch.randn(1, 2, 3), size), ops.Neighbours.square(size, 2)
    weights = torch.rand(1, 25, *size)
    torch.testing.assert_close(ops.continuous_step(field, neighbours, weights, 0.1), field, atol=1e-4, rtol=0)
    field[:, 0, :, :, 5:] += 1
    blurred, kept = (ops.continuous_step(field, neighbours, weights, 0.1, t) for t in (None, 0.02))
    assert (kept - field).abs().max() < 0.01 < 0.2 < (blurred - field)[:, 0].abs().max()


@given(sides, sides)
def test_the_discrete_step_takes_each_cells_least_energy(height, width):
    candidates, energies = torch.randn(2, 3, 2, 4, height, width), torch.randn(2, 4, height, width)
    labels = ops.discrete_step(candidates, energies)
    for b, y, x in np.ndindex(2, height, width):
        assert labels[b, ..., y, x].equal(candidates[b, :, :, energies[b, :, y, x].argmin(), y, x])


def test_with_a_tolerance_it_averages_only_the_candidates_near_the_winner():
    candidates = torch.tensor([0.0, 0.01, 5]).view(3, 1, 1).expand(1, 3, 2, 3, 1, 1)
    energies = torch.tensor([0.0, 1e-3, 1e-3]).view(1, 3, 1, 1).requires_grad_()
    labels = ops.discrete_step(candidates, energies, tolerance=0.2)
    assert labels.flatten().tolist() == pytest.approx([0.005] * 6, abs=1e-4)
    assert torch.autograd.grad(labels.sum(), energies)[0][0, 1] < 0


@given(sides, sides)
def test_the_energy_has_the_mean_cost_and_the_weighted_misses(height, width):
    field, weights, costs = (
        random_field((height, width)),
        torch.rand(1, 5, height, width),
        torch.rand(1, height, width),
    )
    data, smoothness = ops.energy(field, costs, ops.Neighbours((height, width), OFFSETS), weights)
    misses = [
        ((rows @ (field[0, :, :, y, x].numpy() * scale) - wanted) ** 2).sum()
        for (y, x), rows, wanted, scale in systems(field, OFFSETS, weights, 0)
    ]
    assert [float(data), float(smoothness)] == pytest.approx([float(costs.mean()), np.mean(misses)], rel=1e-4)


def test_a_field_holds_its_maps_on_any_grid():
    maps = torch.randn(2, 3, 3, 2, 3)
    field = ops.affine_field(maps, (3, 3))
    torch.testing.assert_close(field[:, 0].movedim(1, 3), geometry.positions(maps))
    torch.testing.assert_close(to_maps(regridded(field, 6))[:, 1::2, ::2], maps)


def test_the_public_operators_run_where_no_value_can_be_read():
    image = torch.empty(2, 3, 5, 9, device="meta")
    field = ops.affine_field(torch.empty(2, 2, 3, device="meta"), (5, 9))
    labels = ops.discrete_step(
        torch.stack([field] * 3, 3), ops.guided_filter(image, ops.box_filter(image, 1))
    )
    neighbours, weights = ops.Neighbours.rings((5, 9), [1], image.device), image.repeat(1, 3, 1, 1)
    assert ops.continuous_step(labels, neighbours, weights, 0.1).shape == field.shape
    assert ops.slic(image, 4).shape == (2, 5, 9)
