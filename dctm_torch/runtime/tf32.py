"""Keeping float32 in float32."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from .shared import shared_by_threads


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    has_autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()


def true_float32(device: torch.device) -> AbstractContextManager[object]:
    """Convolutions on CUDA keep all their bits, unless the user has allowed TF32 for matrix products.

    torch allows TF32 in cuDNN by default, which moves some matches by many pixels. Only `fp32_precision` is
    read or set: the older `allow_tf32` raises once the two disagree, so no user's code may run in here.
    """
    return _without_tf32_in_cudnn() if device.type == "cuda" else nullcontext()


@shared_by_threads
@contextmanager
def _without_tf32_in_cudnn() -> Iterator[None]:
    cudnn: Any = torch.backends.cudnn
    if cudnn.conv.fp32_precision != "tf32" or torch.backends.cuda.matmul.fp32_precision == "tf32":
        yield
        return
    # By the parent's setting where that works: once its own is set, it never follows the parent's again.
    with _in_ieee(cudnn), _in_ieee(cudnn.conv):
        yield


@contextmanager
def _in_ieee(backend: Any) -> Iterator[None]:
    if (before := backend.fp32_precision) == "ieee":
        yield
        return
    backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        backend.fp32_precision = "none"  # what was read may only have been inherited
        if backend.fp32_precision != before:
            backend.fp32_precision = before
