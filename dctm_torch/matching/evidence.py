"""What speaks for or against each cell's match. None of it depends on what the images show."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..descriptors.cosine import Cosines
from ..solver import consistency
from ..solver.boxes import box_mean

CELLS = 24
CHANNELS = 22
_TEMPERATURE = 0.05  # of the softmax over the target
_NEAR = (0.05, 0.1, 0.25)  # in unit coordinates
_BLANK = 0.003  # the contrast under which a place is of one colour: less than one step of 8 bits
# A logistic fit to "correct at 0.1" on `willow-tuning` and on unrelated images, rounded.
_SUPPORT_WEIGHT, _REGION_WEIGHT, _MISS_WEIGHT, _BIAS = 0.9, 4.5, -0.4, -2.2


class Evidence:
    """For a field, and the features that it was found on. Each measure is (B, 1, 24, 24)."""

    def __init__(self, field: Tensor, cosines: Cosines) -> None:
        self.field, self.two_way = geometry.nearest_cells(field, CELLS), cosines.two_way
        self.positions = geometry.positions(self.field)
        self.ours, self.theirs = cosines.vectors(CELLS), cosines.vectors(CELLS, of_target=True)
        self.similarity = cosines.table(CELLS, CELLS)
        self.shares = (self.similarity / _TEMPERATURE).softmax(2)
        self.best = _as_map(self.similarity.amax(2))

    def supports(self) -> Tensor:
        """(B, 3, n, n): the share of a cell's softmax over the target within three distances of its match.

        It is low for a cell with no counterpart, and for one with many.
        """
        axis = geometry.centres(CELLS, self.field.device)[0, :, 0]
        gaps = (self.positions.flatten(1, 2)[..., None] - axis).square()
        near = torch.stack([gaps * (-0.5 / distance**2) for distance in _NEAR], 3).clamp_(min=-30).exp_()
        near_x, near_y = near.unbind(2)
        shares = ((near_y @ self.shares.unflatten(2, (CELLS, CELLS))) * near_x).sum(3)
        return shares.mT.unflatten(2, (CELLS, CELLS))

    def plain_confidence(self) -> Tensor:
        """In [0, 1], from the support and the round trip alone. It ranks matches under any descriptor."""
        support = self.supports()[:, 1:2]
        # Parts of an object are right or wrong together. The weights keep background out of that average.
        weights = self.best.clamp(min=0.05) ** 4
        regional = box_mean(support * weights, 4) / box_mean(weights, 4).clamp(min=1e-6)
        miss = (
            consistency.round_trip_error(self.field) if self.two_way else torch.full_like(support, _NEAR[0])
        )
        odds = _SUPPORT_WEIGHT * (support + 0.01).log() + _MISS_WEIGHT * (miss + 0.02).log()
        return (odds + _REGION_WEIGHT * regional + _BIAS).sigmoid()

    def measures(self, texture: Tensor, their_texture: Tensor, verified: Tensor, handed: int) -> Tensor:
        """(B, 22, 24, 24), each of about unit size. `handed` is the descriptor's `handed_channels`."""
        centres = geometry.centres(CELLS, self.field.device).movedim(2, 0)
        rival, nearest = self.similarity.max(1)
        theirs = torch.cat(
            [_as_map(rival), their_texture, centres.flatten(1).T[nearest].mT.unflatten(2, (CELLS, CELLS))], 1
        )
        rival, their_texture, home = geometry.sample(theirs, self.positions).split([1, 1, 2], 1)
        nearest_miss = (home - centres).norm(dim=1, keepdim=True)
        miss = consistency.round_trip_error(self.field) if self.two_way else nearest_miss

        matched = F.normalize(geometry.sample(self.theirs, self.positions), dim=1)
        products = self.ours * matched
        cosine = products.sum(1, keepdim=True)
        learned = products[:, -handed:].sum(1, keepdim=True) if handed else torch.zeros_like(cosine)
        usual = (self.ours * self.ours.mean((2, 3), keepdim=True)).sum(1, keepdim=True)

        positions = self.positions.movedim(3, 1)
        moves = positions - centres
        rough = [(moves - box_mean(moves, radius)).norm(dim=1, keepdim=True) for radius in (1, 3)]
        a, b, c, d = self.field[..., :2].flatten(3).movedim(3, 1).split(1, 1)
        supports = self.supports().split(1, 1)
        small = [*supports, _as_map(self.shares.amax(2)), miss, nearest_miss, *rough, (a * d - b * c).abs()]
        cosines = [
            cosine,
            learned,
            self.best,
            self.best - cosine,
            rival - cosine,
            _as_map(self.similarity.mean(2)),
            usual,
        ]
        plain = [
            supports[1],
            texture,
            their_texture,
            geometry.resize(verified, CELLS),
            positions.abs().amax(1, keepdim=True).clamp(max=1.5),
            torch.full_like(cosine, float(handed > 0)),
        ]
        return torch.cat(
            [
                (torch.cat(small, 1) + 0.02).log() / 2 + 1,
                4 * torch.cat(cosines, 1) - 1,
                2 * torch.cat(plain, 1) - 1,
            ],
            1,
        )


def texture_of(images: Tensor) -> tuple[Tensor, Tensor]:
    """For images (B, 3, S, S): each cell's contrast, and whether any lies around it. Both are in [0, 1]."""
    small = geometry.resize(images.detach(), 4 * CELLS)
    steps = (small - F.avg_pool2d(F.pad(small, (1, 1, 1, 1), "replicate"), 3, 1)).abs().amax(1, keepdim=True)
    contrast = F.max_pool2d(steps, 4)
    return (contrast / _BLANK).log1p() / 5, (F.max_pool2d(contrast, 3, 1, 1) / _BLANK).clamp(max=1)


def _as_map(values: Tensor) -> Tensor:
    return values.view(-1, 1, CELLS, CELLS)
