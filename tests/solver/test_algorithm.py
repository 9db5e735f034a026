from dataclasses import replace

import pytest
import torch

from dctm_torch import Config, geometry
from dctm_torch.solver import consistency
from dctm_torch.solver.algorithm import Problem, solve
from dctm_torch.solver.cost import Cost, DataTerm
from dctm_torch.solver.discrete import plausible
from dctm_torch.solver.noise import Noise, noise_table
from dctm_torch.solver.start import fit_affine

CONFIG = Config(start="identity", bidirectional=False, data_weight=100.0, tolerance=0.0, coupling=0.1)
TURNED = torch.tensor([[0.7, -0.2, 0.05], [0.2, 0.8, -0.05]])


class DistanceFrom(Cost):
    """Knows where each cell should go."""

    def __init__(self, truth):
        self.truth = truth.flatten(1, 2)

    def __call__(self, maps, cells, positions):
        return (positions - self.truth[:, cells][:, :, None]).norm(dim=4)


def solved(truth_of, config=CONFIG, guide_of=torch.zeros_like, observe=None):
    problems = []
    for cells in (8, 16, 24):
        truth = truth_of(geometry.centres(cells))
        guide = guide_of(geometry.centres(cells)[..., 0]).expand(len(truth), 1, -1, -1)
        problems.append(Problem(DistanceFrom(truth), guide, 5))
    return solve(problems, geometry.identity(len(truth)), config, Noise(noise_table(0)), observe)


def turned(points):
    return geometry.apply(TURNED, points)[None]


def test_it_finds_all_six_parameters_from_the_identity():
    assert (solved(turned) - TURNED).abs().mean((0, 1, 2)).max() < 0.04


def test_translations_only_leaves_the_linear_part_alone():
    field = solved(turned, replace(CONFIG, affine=False))
    torch.testing.assert_close(field[..., :2], torch.eye(2).expand_as(field[..., :2]))
    assert (geometry.positions(field) - turned(geometry.centres(24))).norm(dim=3).mean() < 0.05


def test_the_guide_keeps_a_motion_boundary_sharp():
    def halves(points):
        return (points * 0.7 + torch.tensor([0, 0.2]) * points[..., :1].sign())[None]

    def error(guide_of):
        missed = geometry.positions(solved(halves, guide_of=guide_of)) - halves(geometry.centres(24))
        return missed[:, :, 11:13].norm(dim=3).mean()

    assert error(torch.sign) < 0.5 * error(torch.zeros_like)


def test_the_energy_falls():
    energies = []
    solved(turned, observe=lambda level, _, __, field: energies.append(level.energy(field)))
    assert energies[9] < 0.5 * energies[0]


def test_a_converged_pair_is_frozen_while_its_batch_goes_on():
    def near_and_far(points):
        return torch.cat([points[None] * 0.99, turned(points)])

    fields = []
    solved(near_and_far, replace(CONFIG, tolerance=0.5), observe=lambda *step: fields.append(step[3]))
    assert torch.equal(fields[1][0], fields[9][0])
    assert not torch.equal(fields[1][1], fields[9][1])


def test_the_data_term_is_truncated_and_charged_in_full_outside():
    centres = geometry.centres(4)
    data = DataTerm(DistanceFrom(centres[None] + torch.tensor([0.5, 0])), centres, truncation=0.3)
    exact = torch.tensor([[1.0, 0, 0.5], [0, 1, 0]]).expand(1, 4, 4, 2, 3)
    torch.testing.assert_close(data.of_field(exact)[0, :4], torch.tensor([0, 0, 0, 0.3]))
    assert data.of_field(torch.eye(2, 3).expand(1, 4, 4, 2, 3)).eq(0.3).all()


@pytest.mark.parametrize(
    ("linear", "allowed"),
    [
        ([[1.5, 0.3], [-0.3, 1.2]], True),
        ([[0.1, 0], [0, 0.1]], False),
        ([[2, 0], [0, 0.5]], False),
        ([[-1, 0], [0, 1]], False),
        ([[0, -1], [1, 0]], False),
    ],
)
def test_bounds_on_candidates(linear, allowed):
    assert plausible(torch.tensor(linear).float(), CONFIG) == allowed


def test_the_start_ignores_outliers_and_refuses_a_collapse():
    points = geometry.centres(16).flatten(0, 1)
    positions = turned(points).where(torch.rand(1, 256, 1) > 0.4, 2 * torch.rand(1, 256, 2) - 1)
    fits = fit_affine(points, torch.cat([positions, 0 * positions]), torch.ones(2, 256), geometry.identity(2))
    torch.testing.assert_close(fits, torch.stack([TURNED, torch.eye(2, 3)]), atol=0.03, rtol=0)


def test_the_round_trip_is_short_only_for_inverse_fields():
    def error(backward):
        return consistency.round_trip_error(
            torch.stack([TURNED, backward])[:, None, None].expand(2, 16, 16, 2, 3)
        )

    assert error(geometry.invert(TURNED))[0, 0, 1:-1, 1:-1].max() < 1e-3
    expected = (turned(geometry.centres(16)) - geometry.centres(16)).norm(dim=3)
    torch.testing.assert_close(error(torch.eye(2, 3))[0], expected)
