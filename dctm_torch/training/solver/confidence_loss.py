"""Fitting the confidence's head to solved trials."""

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ... import geometry
from ...matcher.confidence import ConfidenceHead, discount_of

_PAIRS, _RATE, _WEIGHT_DECAY = 32, 6e-3, 0.3
_MOST_POINTS = 8  # a pair with more counts as so many
_PAIR_WEIGHT = 2.0  # of each label of a pair, against one keypoint


def fit_head(trials: dict[str, Tensor], steps: int) -> ConfidenceHead:
    """Train a new head. Each tensor of `trials` is (pairs, 2, ...), with a row for each direction."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        device = trials["pair"].device
        head = ConfidenceHead().to(device)
        optimiser = torch.optim.AdamW(head.parameters(), weight_decay=_WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.1)
        for step in tqdm(range(steps), "confidence"):
            rows = torch.randint(len(trials["pair"]), (_PAIRS,)).to(device, non_blocking=True)
            optimiser.zero_grad()
            head_loss(head, {name: values[rows] for name, values in trials.items()}, step).backward()
            optimiser.step()
            schedule.step()
    return head


def calibrate(head: ConfidenceHead, trials: dict[str, Tensor]) -> None:
    """Platt's scaling of the confidence at keypoints that both photos show, folded into the last layer.

    The head learns from harder pairs than users match, and from backgrounds, and so comes out too unsure.
    """
    parts = []
    with torch.no_grad():
        is_upright = trials["pair"][:, 0, 2] == 0  # a turned pair is matched again, in its pose
        for rows in is_upright.nonzero()[:, 0].split(_PAIRS):
            cells, pair = head((batch := _both_ways(trials, rows))["evidence"])
            is_right, weights = batch["points"][..., 2:].unbind(2)
            discounts = discount_of(pair[:, :1].sigmoid()).expand_as(weights)
            parts.append(torch.stack([_at_points(cells, batch), discounts, is_right])[:, weights == 1])
    logits, discounts, is_right = torch.cat(parts, 1)
    scaling = logits.new_tensor([1, 0]).requires_grad_()
    optimiser = torch.optim.LBFGS([scaling], line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = F.binary_cross_entropy((scaling[0] * logits + scaling[1]).sigmoid() * discounts, is_right)
        value.backward()
        return value

    optimiser.step(loss)
    slope, offset = scaling.detach()
    last = head.cell[-1]
    with torch.no_grad():
        last.get_parameter("weight")[0].mul_(slope)
        last.get_parameter("bias")[0].mul_(slope).add_(offset)


def head_loss(head: ConfidenceHead, trials: dict[str, Tensor], turn: int = 0) -> Tensor:
    """The head's loss. The evidence holds no direction, so it is turned and mirrored in one of eight ways."""
    batch = _both_ways(trials, slice(None))
    evidence = batch["evidence"].rot90(turn, (2, 3))
    cells, pair = head((evidence.mT if turn & 4 else evidence).contiguous())
    cells = (cells.mT if turn & 4 else cells).rot90(-turn, (2, 3))
    is_right, weights = batch["points"][..., 2:].unbind(2)
    weights = weights * (_MOST_POINTS / weights.sum(1, keepdim=True).clamp(min=_MOST_POINTS))
    terms = (
        (cells, batch["cells"], batch["weights"] / cells[0, 0].numel()),
        (_at_points(cells, batch), is_right, weights),
        (pair, batch["pair"], torch.full_like(pair, _PAIR_WEIGHT)),
    )
    losses = [F.binary_cross_entropy_with_logits(a, b, weights, reduction="sum") for a, b, weights in terms]
    return torch.stack(losses).sum() / len(pair)


def _both_ways(trials: dict[str, Tensor], rows: Tensor | slice) -> dict[str, Tensor]:
    """Some of the trials as a two-way batch, in float32."""
    return {name: values[rows].transpose(0, 1).flatten(0, 1).float() for name, values in trials.items()}


def _at_points(cells: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """The confidence's logits (B, K) at a batch's keypoints."""
    return geometry.sample(cells[:, :1], batch["points"][:, None, :, :2])[:, 0, 0]
