"""Fitting the confidence's head to solved trials."""

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from .. import geometry
from ..matching.confidence import ConfidenceHead

_PAIRS, _RATE, _WEIGHT_DECAY = 32, 6e-3, 0.3
_MOST_POINTS = 8  # a pair with more counts as so many
_PAIR_WEIGHT = 2.0  # of each label of a pair, against one keypoint


def fit_head(trials: dict[str, Tensor], steps: int) -> ConfidenceHead:
    """Each tensor of `trials` is (pairs, 2, ...), with a row for each direction."""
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


def head_loss(head: ConfidenceHead, trials: dict[str, Tensor], turn: int = 0) -> Tensor:
    """The evidence holds no direction, so the head sees it turned and mirrored, in one of eight ways."""
    batch = {name: values.transpose(0, 1).flatten(0, 1).float() for name, values in trials.items()}
    evidence = batch["evidence"].rot90(turn, (2, 3))
    cells, pair = head((evidence.mT if turn & 4 else evidence).contiguous())
    cells = (cells.mT if turn & 4 else cells).rot90(-turn, (2, 3))
    at_points = geometry.sample(cells[:, :1], batch["points"][:, None, :, :2])[:, 0, 0]
    is_right, weights = batch["points"][..., 2:].unbind(2)
    weights = weights * (_MOST_POINTS / weights.sum(1, keepdim=True).clamp(min=_MOST_POINTS))
    terms = (
        (cells, batch["cells"], batch["weights"] / cells[0, 0].numel()),
        (at_points, is_right, weights),
        (pair, batch["pair"], torch.full_like(pair, _PAIR_WEIGHT)),
    )
    losses = [F.binary_cross_entropy_with_logits(a, b, weights, reduction="sum") for a, b, weights in terms]
    return torch.stack(losses).sum() / len(pair)
