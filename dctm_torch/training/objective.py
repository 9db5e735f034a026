"""The descriptor's loss: a point's features must find that point in the other views."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors.adapted import AdaptedBackbone
from ..descriptors.head import WIDTH
from ..jobs import distributed
from .groups import VIEWS, ViewGroup

TEMPERATURE = 0.04
PROTOTYPE_WEIGHT = 2.0  # against another view's features
_PROTOTYPE_MEMORY = 0.8  # the share that stays each time that the point is seen


class Objective(nn.Module):
    """A keypoint is also sought by its *prototype*, the running mean of its features in earlier views.

    That stands for many objects at the cost of none.
    """

    def __init__(self, descriptor: AdaptedBackbone, vocabularies: int, most_points: int) -> None:
        super().__init__()
        self.descriptor = descriptor
        prototypes = descriptor.backbone.first_weight.new_zeros(vocabularies, most_points, WIDTH)
        self.prototypes = nn.Parameter(prototypes, requires_grad=False)

    def forward(self, groups: Sequence[ViewGroup], blur: float) -> Tensor:
        """The mean loss of the groups. `blur` is the width of the soft labels, in cells of the features."""
        device = self.prototypes.device
        [maps] = self.descriptor(torch.cat([group.images for group in groups]).to(device))
        losses, sightings = [], []
        for group, features in zip(groups, maps.split(VIEWS), strict=True):
            points = group.points.to(device)
            is_seen = points.isfinite().all(2)
            queries = F.normalize(geometry.sample(features, points.nan_to_num()[:, None])[:, :, 0].mT, dim=2)
            prototypes = torch.zeros_like(queries[0])
            if group.vocabulary is not None:
                prototypes = F.normalize(self.prototypes[group.vocabulary, : points.shape[1]], dim=1)
                sightings.append((group.vocabulary, (queries.detach() * is_seen[..., None]).sum(0).cpu()))
            losses.append(point_loss(features, points, queries, prototypes, blur))
        for vocabulary, seen in distributed.gather(sightings):
            self._remember(vocabulary, seen.to(device))
        return torch.stack(losses).mean()

    @torch.no_grad()
    def _remember(self, vocabulary: int, seen: Tensor) -> None:
        prototypes = self.prototypes[vocabulary, : len(seen)]
        prototypes.copy_((prototypes * _PROTOTYPE_MEMORY + seen).where(seen.any(1, keepdim=True), prototypes))


def point_loss(features: Tensor, points: Tensor, queries: Tensor, prototypes: Tensor, blur: float) -> Tensor:
    """The cross-entropy from a Gaussian at each point to a softmax over its view's cells.

    Args:
        features: (V, C, n, n), of V views.
        points: (V, K, 2), NaN where one is absent.
        queries: (V, K, C), the features at those points. Each is sought in the other views.
        prototypes: (K, C), zero where there is none yet. Each is sought in all views.
        blur: the Gaussian's deviation, in cells.
    """
    is_seen = points.isfinite().all(2)
    sought = torch.cat([queries, prototypes[None]])  # (V + 1, K, C)
    is_other = ~torch.eye(len(features), len(sought), dtype=torch.bool, device=features.device)
    weights = torch.cat([is_seen.float(), PROTOTYPE_WEIGHT * prototypes.any(1)[None]])
    weights = weights * is_seen[:, None] * is_other[..., None]  # (view, what is sought, K)
    logits = (sought.flatten(0, 1) @ features.flatten(2) / TEMPERATURE).unflatten(1, sought.shape[:2])
    cells = features.shape[-1]
    gaps = points.nan_to_num()[:, :, None] - geometry.centres(cells, features.device).flatten(0, 1)
    labels = (gaps.square().sum(3) / (-2 * (blur * 2 / cells) ** 2)).softmax(2)
    losses = -(labels[:, None] * logits.log_softmax(3)).sum(3)
    return (losses * weights).sum() / weights.sum().clamp(min=1)
