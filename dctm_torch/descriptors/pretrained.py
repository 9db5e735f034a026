"""The descriptors that stand on a backbone."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..solver.cost import Cost
from .backbones import VGG19, Backbone
from .base import Descriptor
from .cosine import CosineCost
from .fcss import AffineFCSS, FCSSCost
from .head import WIDTH, TokenHead

FCSS_SHARE = 0.1  # of the default descriptor's cost


class BackboneDescriptor(Descriptor):
    """A backbone, then `describe`. Training caches the first and learns the second."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__()
        self.backbone = backbone

    def forward(self, image: Tensor) -> list[Tensor]:
        return self.describe(self.backbone(image))

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        raise NotImplementedError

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

    def cost(self, source: list[Tensor], target: list[Tensor], cells: int, budget: int) -> Cost:
        return FCSSCost(self.fcss, source, target, cells, self.affine, budget)

    def tunable_parameters(self) -> Iterator[nn.Parameter]:
        return self.fcss.parameters()


class TokensAndSelfSimilarity(BackboneDescriptor):
    """The default: the head's features, and affine-FCSS of 16 patterns on them."""

    kind = "dinov2+fcss"

    def __init__(self, backbone: Backbone, generator: torch.Generator) -> None:
        super().__init__(backbone)
        self.head = TokenHead(backbone.channels, generator)
        self.fcss = AffineFCSS([WIDTH], taps=4, rank=8, generator=generator)

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        side = activations[-1].shape[-1]
        features = self.head([geometry.resize(depth, side) for depth in activations])
        return [features, *self.fcss([features.detach()])]

    def cost(self, source: list[Tensor], target: list[Tensor], cells: int, budget: int) -> Cost:
        tokens = self.refinement_cost(source, target, cells, budget)
        return _Blend(tokens, FCSSCost(self.fcss, source[1:], target[1:], cells, True, budget))

    def refinement_cost(self, source: list[Tensor], target: list[Tensor], cells: int, budget: int) -> Cost:
        return CosineCost(source[0], target[0], cells, budget, balanced=True)

    def tunable_parameters(self) -> Iterator[nn.Parameter]:
        return self.head.parameters()


class _Blend(Cost):
    """Mostly the cost of `screen`, and a share of affine-FCSS's."""

    screen: Cost

    def __init__(self, screen: Cost, fcss: Cost) -> None:
        self.screen, self.fcss = screen, fcss

    def __call__(self, maps: Tensor, cells: Tensor, positions: Tensor) -> Tensor:
        return self.screen(maps, cells, positions).lerp(self.fcss(maps, cells, positions), FCSS_SHARE)

    def nearest(self) -> tuple[Tensor, Tensor] | None:
        return self.screen.nearest()


def plain_features(activations: list[Tensor]) -> Tensor:
    """Up to two of the deepest activations side by side, of unit length, on the finer one's grid."""
    deepest = activations[-2:]
    side = deepest[0].shape[-1]
    return F.normalize(torch.cat([F.normalize(geometry.resize(a, side), dim=1) for a in deepest], 1), dim=1)
