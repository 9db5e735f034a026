"""A small heatmap network on the frozen maps. It goes on gaining from references once linear filters stop."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import geometry

_WIDTH = 48
_STEPS, _VIEWS_PER_STEP = 900, 1
_RATE, _WARM_UP_STEPS, _WEIGHT_DECAY = 4e-3, 15, 0.1
_DROPOUT = 0.15  # of the maps' channels
_BLUR = 0.75  # of the labels, in cells of the finest map
_LEAST_LOG_PROBABILITY = -12.0  # so that the filters can overrule a network that is sure and wrong


@dataclass(frozen=True)
class HeatmapNetwork:
    """It reads the maps from the coarsest to the finest, and adds each to what it has made of the others."""

    layers: dict[str, tuple[Tensor, Tensor, Tensor]]  # by map: its kernel and bias, and a residual kernel
    output: Tensor  # (K, W, 1, 1)

    @classmethod
    def fit(
        cls, maps: dict[str, Tensor], places: Tensor, shown: Tensor, generator: torch.Generator
    ) -> "HeatmapNetwork":
        """Train on views' maps (N, C, h, w), whose points lie at normalised `places` (N, K, 2) if `shown`."""

        def uniform(*shape: int) -> Tensor:
            return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(places)

        def kernel(*shape: int) -> Tensor:
            return ((2 * uniform(*shape) - 1) / math.sqrt(math.prod(shape[1:]))).requires_grad_()

        with torch.inference_mode(False), torch.enable_grad():
            layers = {
                name: (
                    kernel(_WIDTH, maps[name].shape[1], 3, 3),
                    places.new_zeros(_WIDTH, requires_grad=True),
                    kernel(_WIDTH, _WIDTH, 3, 3),
                )
                for name in sorted(maps, key=lambda name: maps[name].shape[-1])
            }
            network = cls(layers, kernel(places.shape[1], _WIDTH, 1, 1))
            weights = [network.output, *(values for layer in layers.values() for values in layer)]
            optimiser = torch.optim.AdamW(weights, weight_decay=_WEIGHT_DECAY)
            for step in range(_STEPS):
                rows = torch.randint(len(places), (_VIEWS_PER_STEP,), generator=generator, device="cpu")
                rows = rows.to(places.device)
                inputs = {
                    name: values[rows]
                    * ((uniform(len(rows), values.shape[1], 1, 1) > _DROPOUT) / (1 - _DROPOUT))
                    for name, values in maps.items()
                }
                losses = cross_entropy(network.logits(inputs), places[rows].nan_to_num())
                optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP_STEPS, 1 - step / _STEPS)
                optimiser.zero_grad()
                (losses * shown[rows]).mean().backward()
                optimiser.step()
        for values in weights:
            values.requires_grad_(False).grad = None
        return network

    def __call__(self, maps: dict[str, Tensor]) -> Tensor:
        """Each point's log-probabilities (N, K, h, w), on the grid of the finest map."""
        logits = self.logits(maps)
        above = logits - logits.logsumexp((2, 3), keepdim=True) - _LEAST_LOG_PROBABILITY
        return F.softplus(above) + _LEAST_LOG_PROBABILITY

    def logits(self, maps: dict[str, Tensor]) -> Tensor:
        hidden = None
        for name, (kernel, bias, residual) in self.layers.items():
            values = maps[name].contiguous(memory_format=torch.channels_last)
            own = F.conv2d(values, kernel * math.sqrt(values.shape[1]), bias, padding=1)
            hidden = F.gelu(
                own if hidden is None else own + geometry.resize(hidden, (own.shape[2], own.shape[3]))
            )
            hidden = hidden + F.gelu(F.conv2d(hidden, residual, padding=1))
        assert hidden is not None
        return F.conv2d(hidden, self.output)


def cross_entropy(logits: Tensor, places: Tensor) -> Tensor:
    """The loss (N, K) from a Gaussian at each of `places` (N, K, 2) to the softmax of logits (N, K, h, w)."""
    down, across = (
        _gaussian(places[..., axis], cells) for axis, cells in zip((1, 0), logits.shape[2:], strict=True)
    )
    return logits.logsumexp((2, 3)) - ((logits * across[:, :, None]).sum(3) * down).sum(2)


def _gaussian(coordinates: Tensor, cells: int) -> Tensor:
    """Shares (..., cells) of the cells along one axis, around normalised coordinates (...)."""
    gaps = (coordinates[..., None] + 1) * (cells / 2) - 0.5 - torch.arange(cells, device=coordinates.device)
    return (gaps.square() / (-2 * _BLUR**2)).clamp(min=-30).softmax(-1)
