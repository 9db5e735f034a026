"""A backbone's own activations, and their self-similarity."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..ops.fcss import AffineFCSS
from ..solver.cost import Cost
from .backbones import VGG19, Backbone
from .base import Descriptor
from .cosine import CosineCost, Cosines
from .fcss import FCSSCost, Stacks


class BackboneDescriptor(Descriptor):
    """A backbone, then `describe`."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, image: Tensor) -> list[Tensor]:
        return self.describe(self.backbone(image))

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError

    def costs(
        self, source: list[Tensor], target: list[Tensor], cosines: Cosines, budget: int
    ) -> Callable[[int], Cost]:
        return partial(CosineCost, cosines, budget=budget)

    def cost(self, source: list[Tensor], target: list[Tensor], cells: int, budget: int) -> Cost:
        return self.costs(source, target, Cosines(source[0], target[0]), budget)(cells)

    def learned_state(self) -> dict[str, Tensor]:
        """What a checkpoint holds."""
        return {name: value for name, value in self.state_dict().items() if not name.startswith("backbone.")}


class PlainFeatures(BackboneDescriptor):
    """The backbone's own activations: conv3_4 of VGG, and the two deepest depths of the others."""

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        return [plain_features(activations[-1:] if isinstance(self.backbone, VGG19) else activations)]

    def tunable_parameters(self) -> Iterator[nn.Parameter]:
        return (value for name, value in self.named_parameters() if "mask_token" not in name)


class SelfSimilarity(BackboneDescriptor):
    """FCSS alone, at three depths of 64 patterns: affine, or upright as first published."""

    kind = "affine-fcss"

    def __init__(self, backbone: Backbone, affine: bool, generator: torch.Generator) -> None:
        super().__init__(backbone)
        self.affine = affine
        self.fcss = AffineFCSS(backbone.channels[::-1], taps=8, rank=12, generator=generator)

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        return self.fcss(activations[::-1])

    def costs(
        self, source: list[Tensor], target: list[Tensor], cosines: Cosines, budget: int
    ) -> Callable[[int], Cost]:
        stacks = Stacks(self.fcss, source, target, cosines.two_way)
        return partial(FCSSCost, stacks, affine=self.affine, budget=budget)

    def tunable_parameters(self) -> Iterator[nn.Parameter]:
        return self.fcss.parameters()


def plain_features(activations: list[Tensor]) -> Tensor:
    """Up to two of the deepest activations side by side, of unit length, on the finer one's grid."""
    deepest = activations[-2:]
    side = deepest[0].shape[-1]
    return F.normalize(torch.cat([F.normalize(geometry.resize(a, side), dim=1) for a in deepest], 1), dim=1)
