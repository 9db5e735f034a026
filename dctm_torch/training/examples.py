"""What labelled points look like, so that the matcher can tell when a keypoint head knows its subject."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..descriptors.tokens import Tokens
from .keypoint_learner import CategoryViews

PER_CATEGORY = 12
_MOST_OBJECTS, _VIEWS_OF_EACH = 40, 2
_ROUNDS = 8


@torch.no_grad()
def examples_of(descriptor: Tokens, categories: Sequence[CategoryViews], seed: int) -> Tensor:
    """(E, C): for each category, the centres of a few clusters of its points' general features."""
    generator = torch.Generator().manual_seed(seed)
    examples = []
    for objects in categories:
        features = []
        for views in objects[:: max(1, len(objects) // _MOST_OBJECTS)]:
            for view in views[:_VIEWS_OF_EACH]:
                depths = [
                    depth[None].to(descriptor.backbone.first_weight).movedim(3, 1)
                    for depth in view.activations()
                ]
                points = view.points[view.points.isfinite().all(1)]
                features.append(
                    geometry.sample(descriptor.general(depths).cpu(), points[None, None])[0, :, 0].T
                )
        examples.append(cluster_centres(F.normalize(torch.cat(features), dim=1), PER_CATEGORY, generator))
    return torch.cat(examples).to(descriptor.backbone.first_weight)


def cluster_centres(vectors: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Up to `count` of unit length, by k-means on unit vectors (N, C)."""
    centres = vectors[torch.randperm(len(vectors), generator=generator)[:count]]
    for _ in range(_ROUNDS * bool(len(vectors))):
        # The small share of its old place keeps a centre that has lost all its members.
        centres = F.normalize((1e-3 * centres).index_add_(0, (vectors @ centres.T).argmax(1), vectors), dim=1)
    return centres
