"""Muon (Jordan et al., 2024): momentum whose matrix is made orthogonal before each step.

It gets further than Adam in a short run. torch has one from 2.9 on, but only for `nn.Linear`'s shape and
in bfloat16, which is slow on most CPUs.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9
_POLYNOMIAL = (3.4445, -4.775, 2.0315)  # the authors' own: five rounds bring singular values near 1


class Muon(torch.optim.Optimizer):
    """For kernels (outputs, inputs, 1, 1). Steps are scaled to take Adam's learning rates."""

    def __init__(self, kernels: Iterable[nn.Parameter], weight_decay: float) -> None:
        super().__init__(kernels, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for kernel in group["params"]:
                momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                ahead = kernel.grad.lerp(momentum.lerp_(kernel.grad, 1 - _MOMENTUM), _MOMENTUM)
                change = (
                    orthogonalised(ahead.flatten(1)).reshape(kernel.shape) * 0.2 * max(kernel.shape) ** 0.5
                )
                kernel.sub_(change + group["weight_decay"] * kernel, alpha=group["lr"])


def orthogonalised(matrix: Tensor) -> Tensor:
    """About U V^T of the matrix's singular value decomposition."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    first, third, fifth = _POLYNOMIAL
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = first * matrix + (third * gram + fifth * gram @ gram) @ matrix
    return matrix
