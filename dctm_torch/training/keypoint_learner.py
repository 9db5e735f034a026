"""What one step of training on keypoints draws, and its loss."""

import random
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import geometry
from ..descriptors.head import standardised
from ..descriptors.keypoint_head import KeypointHead
from ..descriptors.tokens import on_one_grid
from .imitation import imitation_loss
from .losses import cosine_loss
from .object_views import View
from .samples import Classes, draw_batch

GROUP = 5  # views of one category, each matched with all the others
TEMPERATURE = 0.055
BLUR = 0.05  # of the soft label, in unit coordinates: half a token
CATEGORY_POWER = 0.65  # a category is drawn in proportion to its objects to this power
CHANNEL_DROPOUT = 0.15
UNLABELLED_SHARE = 0.5  # of the groups come with a pair from the unlabelled classes

CategoryViews = Sequence[Sequence[View]]  # each object's views


class KeypointLearner(nn.Module):
    def __init__(
        self,
        head: KeypointHead,
        categories: Sequence[CategoryViews],
        unlabelled: Classes,
        in_half: bool,
        imitates: bool = False,
    ) -> None:
        super().__init__()
        self.in_half = in_half
        self.imitates = imitates
        self.head = head.requires_grad_()
        self.categories = categories
        self.unlabelled = unlabelled

    def forward(self, seeds: Sequence[int]) -> Tensor:
        """The mean loss of one group for each seed, so that processes can share a step in any way."""
        return torch.stack([self._group_loss(seed) for seed in seeds]).mean()

    def _group_loss(self, seed: int) -> Tensor:
        draw = random.Random(seed)
        device = self.head.embed.weight.device
        views = draw_group(self.categories, draw)
        depths = zip(*(view.activations() for view in views), strict=True)
        activations = [torch.stack(depth).to(device).float().movedim(3, 1) for depth in depths]
        pair = None
        if self.unlabelled and draw.random() < UNLABELLED_SHARE:
            pair = draw_batch(self.unlabelled, [seed], device)
            activations = [torch.cat(both) for both in zip(activations, pair.activations, strict=True)]
        tokens = standardised(on_one_grid(activations))
        kept = (
            torch.rand(*tokens.shape[:2], 1, 1, generator=torch.Generator().manual_seed(seed))
            > CHANNEL_DROPOUT
        )
        with torch.autocast(device.type, torch.bfloat16, enabled=self.in_half):
            features = self.head(tokens * (kept / (1 - CHANNEL_DROPOUT)).to(device)).float()
        loss = keypoint_loss(features[:GROUP], torch.stack([view.points for view in views]).to(device))
        if self.imitates:
            wanted = torch.stack([view.wanted() for view in views]).to(features).movedim(3, 1)
            loss = loss + imitation_loss(features[:GROUP], wanted)
        return loss if pair is None else loss + cosine_loss(features[GROUP:], pair)


def draw_group(categories: Sequence[CategoryViews], draw: random.Random) -> list[View]:
    """Views whose points can be compared, of different objects where there are enough."""
    [objects] = draw.choices(categories, [len(category) ** CATEGORY_POWER for category in categories])
    chosen = draw.sample(objects, min(GROUP, len(objects))) * GROUP
    mirror_world = draw.choice(chosen[0]).mirror_world
    return [
        draw.choice([view for view in views if view.mirror_world == mirror_world]) for views in chosen[:GROUP]
    ]


def keypoint_loss(features: Tensor, points: Tensor) -> Tensor:
    """Each view's points (G, K, 2), NaN if absent, sought in every other view's features (G, C, n, n)."""
    seen = points.isfinite().all(2)
    points = points.nan_to_num()
    queries = F.normalize(geometry.sample(features, points[:, None])[:, :, 0].mT, dim=2)
    logits = (queries.flatten(0, 1) @ features.flatten(2) / TEMPERATURE).unflatten(1, seen.shape)
    places = geometry.centres(features.shape[-1], features.device).flatten(0, 1)
    labels = ((points[:, :, None] - places).square().sum(3) / (-2 * BLUR**2)).softmax(2)
    losses = -(logits.log_softmax(3) * labels[:, None]).sum(3)  # (target, source, K)
    counted = seen[:, None] & seen & ~torch.eye(len(seen), dtype=torch.bool, device=seen.device)[..., None]
    return (losses * counted).sum() / counted.sum().clamp(min=1)
