"""The default descriptor: small trained networks on a backbone's tokens."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..runtime.layers import as_pretrained
from ..solver.cost import Cost
from .backbones import Backbone
from .base import Pricing
from .cosine import CosineCost, Cosines
from .familiarity import say_of_keypoints
from .fcss import AffineFCSS, FCSSCost, Stacks
from .head import WIDTH, TokenHead, standardised
from .keypoint_head import KeypointHead
from .pretrained import BackboneDescriptor, plain_features

FCSS_SHARE = 0.1  # of the cost, where affine-FCSS is used
# Of the cosine: where the keypoint head has its whole say, and where it has none.
KEYPOINT_SHARE, LEAST_KEYPOINT_SHARE = 0.75, 0.05


class Tokens(BackboneDescriptor):
    """General features, and beside them those learned from keypoints. Which parts exist follows the weights.

    `head` gives the general features, and comes with a small `fcss`; without them the backbone's plain
    features stand in. `keypoints` is absent from weights that were trained without labels. `examples`
    show what it learned from; a head without them is taken to know everything.
    """

    kind = "dinov2+fcss"
    head: TokenHead | None
    fcss: AffineFCSS | None
    keypoints: KeypointHead | None
    examples: Tensor | None

    def __init__(self, backbone: Backbone, seed: int) -> None:
        super().__init__(backbone)
        self.seed = seed
        for name in ("head", "fcss", "keypoints"):
            self.register_module(name, None)
        self.register_buffer("examples", None)
        self.set_parts(general=True, keypoints=False)

    def set_parts(self, *, general: bool, keypoints: bool, partner: bool = False) -> None:
        """Drop parts, or add untrained ones."""
        like = self.backbone.first_weight
        tunable = any(parameter.requires_grad for parameter in self.tunable_parameters())
        if not general:
            self.head = self.fcss = None
        elif self.head is None:
            generator = torch.Generator().manual_seed(self.seed)
            with torch.device("cpu"):
                head = TokenHead(self.backbone.channels, generator)
                fcss = AffineFCSS([WIDTH], taps=4, rank=8, generator=generator)
            self.head = head.to(like).requires_grad_(tunable)
            self.fcss = fcss.to(like).requires_grad_(False)

        def untrained() -> KeypointHead:
            return (
                as_pretrained(KeypointHead(self.backbone.channels, self.seed))
                .to(like)
                .requires_grad_(tunable)
            )

        if keypoints:
            self.keypoints = self.keypoints or untrained()
            self.keypoints.partner = (self.keypoints.partner or untrained()) if partner else None
        else:
            self.keypoints = self.examples = None

    def prepare_for(self, state: Mapping[str, Tensor]) -> None:
        """Have the parts that `state` has."""

        def has(part: str) -> bool:
            return any(name.startswith(f"{part}.") for name in state)

        keypoints = has("keypoints")
        self.set_parts(general=has("head"), keypoints=keypoints, partner=has("keypoints.partner"))
        width = sum(self.backbone.channels[-2:]) if self.head is None else WIDTH
        count = state["examples"].numel() // width if keypoints and "examples" in state else 0
        self.examples = self.backbone.first_weight.new_zeros(count, width) if count else None

    @property
    def handed_channels(self) -> int:
        return 0 if self.keypoints is None else self.keypoints.width

    def general(self, activations: list[Tensor]) -> Tensor:
        """The general features alone."""
        activations = on_one_grid(activations)
        return plain_features(activations) if self.head is None else self.head(standardised(activations))

    def describe(self, activations: list[Tensor]) -> list[Tensor]:
        activations = on_one_grid(activations)
        tokens = standardised(activations)
        general = features = plain_features(activations) if self.head is None else self.head(tokens)
        if self.keypoints is not None:
            learned = self.keypoints(tokens)
            features = torch.cat(
                [general * math.sqrt(1 - KEYPOINT_SHARE), learned * math.sqrt(KEYPOINT_SHARE)], 1
            )
        if self.fcss is not None and self.keypoints is None:
            return [features, *self.fcss([general.detach()])]
        return [features]

    def cosines(self, source: Tensor, target: Tensor, two_way: bool) -> Cosines:
        """With the keypoint head's channels scaled, so that its share of a cosine follows its say."""
        handed = self.handed_channels
        if not handed:
            return Cosines(source, target, two_way)
        general = Cosines(source[:, :-handed].detach(), target[:, :-handed].detach(), two_way)
        say, known_places = say_of_keypoints(general, self.examples)
        share = LEAST_KEYPOINT_SHARE + (KEYPOINT_SHARE - LEAST_KEYPOINT_SHARE) * say[:, None, None, None]
        gain = (share / (1 - share) * (1 / KEYPOINT_SHARE - 1)).sqrt()  # `describe` gave it its whole share
        gains = F.pad(gain.expand(-1, handed, -1, -1), (0, 0, 0, 0, source.shape[1] - handed, 0), value=1.0)
        return Cosines(source * gains, target * gains, two_way, general, say, known_places)

    def pricing(self, source: list[Tensor], target: list[Tensor], cosines: Cosines, budget: int) -> Pricing:
        tokens = partial(CosineCost, cosines, budget=budget, balanced=True)
        if self.fcss is None or len(source) == 1:
            return Pricing(tokens, tokens)
        stacks = Stacks(self.fcss, source[1:], target[1:], cosines.two_way)
        return Pricing(lambda cells: _Blend(tokens(cells), FCSSCost(stacks, cells, True, budget)), tokens)

    def tunable_parameters(self) -> Iterator[nn.Parameter]:
        return (p for part in (self.head, self.keypoints) if part is not None for p in part.parameters())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A whole descriptor's state says which parts it has. One with only some weights changes none.
        names = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        has_backbone = any(name.startswith("backbone.") for name in names)
        if "head.whitening" in names or (has_backbone and len(names) >= len(self.backbone.state_dict())):
            self.prepare_for(names)
        super()._load_from_state_dict(state, prefix, *rest)


def on_one_grid(activations: list[Tensor]) -> list[Tensor]:
    return [geometry.resize(depth, activations[-1].shape[-1]) for depth in activations]


class _Blend(Cost):
    """Mostly the cost of `screen`, and a share of affine-FCSS's."""

    screen: Cost

    def __init__(self, screen: Cost, fcss: Cost) -> None:
        self.screen = screen
        self.fcss = fcss

    def __call__(self, maps: Tensor, cells: Tensor, positions: Tensor) -> Tensor:
        return self.screen(maps, cells, positions).lerp(self.fcss(maps, cells, positions), FCSS_SHARE)

    def nearest(self) -> tuple[Tensor, Tensor] | None:
        return self.screen.nearest()
