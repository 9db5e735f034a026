"""A descriptor's trainable part, with its starting point and its loss."""

from typing import Any, cast

import torch
from torch import Tensor, nn

from ..descriptors.checkpoint import Trainable
from ..descriptors.fcss import AffineFCSS
from ..descriptors.head import GENERAL_WIDTH, LEARNED_WIDTH, TokenHead, standardised
from ..descriptors.pretrained import SelfSimilarity
from .losses import cosine_loss, fcss_loss
from .samples import Batch
from .views import ClassViews
from .whitening import Whitening

# Learning rates against the recipe's. Projections start from principal components, and need little.
_PACES = {"head.projection": 0.2, "fcss.projections": 0.2, "fcss.offsets": 1.0, "fcss.log_bandwidths": 5.0}


class Learner(nn.Module):
    def __init__(self, descriptor: Trainable, classes: list[ClassViews], whitening: Whitening) -> None:
        super().__init__()
        self.descriptor = descriptor
        with torch.no_grad():
            self._start_from_principal_components(classes, whitening)
        for parameter in self.trained().values():
            parameter.requires_grad_(True)

    def forward(self, batch: Batch) -> Tensor:
        with torch.autocast(
            batch.points.device.type, torch.bfloat16, enabled=self.descriptor.backbone.is_in_half
        ):
            maps = self.descriptor.describe(batch.activations)
        maps = [values.float() for values in maps]
        if isinstance(self.descriptor, SelfSimilarity):
            return fcss_loss(self.fcss, maps, batch)
        # The learned branch is trained alone, so that its mistakes are not the general one's.
        return cosine_loss(maps[0][:, GENERAL_WIDTH:], batch) + fcss_loss(self.fcss, maps[1:], batch)

    @property
    def fcss(self) -> AffineFCSS:
        return cast(AffineFCSS, self.descriptor.fcss)

    def trained(self) -> dict[str, nn.Parameter]:
        return {
            name: value
            for name, value in self.descriptor.named_parameters()
            if not name.startswith("backbone.")
        }

    def parameter_groups(self) -> list[dict[str, Any]]:
        return [
            {
                "params": [value],
                "pace": next((pace for key, pace in _PACES.items() if name.startswith(key)), 1.0),
            }
            for name, value in self.trained().items()
        ]

    def _start_from_principal_components(self, classes: list[ClassViews], whitening: Whitening) -> None:
        projections = self.fcss.projections
        if isinstance(self.descriptor, SelfSimilarity):
            for depth, projection in enumerate(reversed(projections)):
                maps = (standardised([views.activations[depth][:8, 0].float()]) for views in classes)
                projection.copy_(Whitening.fit(maps, len(projection)).weight)
        else:
            head = cast(TokenHead, self.descriptor.head)
            head.whitening.copy_(whitening.weight)
            head.centring.copy_(whitening.bias)
            head.projection.copy_(0.5 * whitening.weight[:LEARNED_WIDTH])
            projections[0].copy_(0.5 * torch.eye(*projections[0].shape[:2])[..., None, None])
