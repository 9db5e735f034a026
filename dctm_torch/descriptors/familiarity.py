"""How much a keypoint head has to say about a pair. It misleads on things unlike those that it knows."""

import torch
from torch import Tensor

from ..solver.consistency import opposite
from ..solver.linalg import ramp
from .cosine import Cosines

CELLS = 24  # at most, along a side
# An image is as familiar as the mean cosine of the few examples that it shows best. From where that starts to
# count to where the head has its whole say: X-rays and wings stay under the first, and labelled kinds reach
# the second.
_BEST_EXAMPLES, FAMILIAR = 6, (0.6, 0.72)
# The same for the mean of the cells' best cosines with the other image. The general features are the more
# exact where they find nearly every cell again.
EASY = (0.78, 0.92)
LIKE_AN_EXAMPLE = (0.45, 0.6)  # the same for one place's cosine with any of them


def say_of_keypoints(general: Cosines, examples: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Its say (B,) in each pair, and where (B, 1, n, n) the source looks like a point that it has learned.

    Both are in [0, 1]. `examples` (E, C) are general features at labelled points, if the weights have them.
    """
    side = min(general.source.shape[-1], CELLS)
    table = general.table(side, side)
    best = torch.cat([table.amax(1), table.amax(2)], 1)  # zero where a mask hides a cell
    say = 1 - ramp(best.sum(1) / (best != 0).sum(1).clamp(min=1), EASY)
    if examples is None:
        return say, None

    def likeness(of_target: bool) -> Tensor:
        return examples.to(table.dtype) @ general.vectors(side, of_target).flatten(2)

    in_source = likeness(of_target=False)
    ours = familiarity(in_source)
    theirs = opposite(ours) if general.two_way else familiarity(likeness(of_target=True))
    known_places = ramp(in_source.amax(1), LIKE_AN_EXAMPLE).view(-1, 1, side, side)
    return say * ramp((ours + theirs) / 2, FAMILIAR), known_places


def familiarity(likeness: Tensor) -> Tensor:
    """(B,), from the cosines (B, E, N) of each example with each cell of an image."""
    shown = likeness.amax(2)
    return shown.topk(min(_BEST_EXAMPLES, shown.shape[1])).values.mean(1)
