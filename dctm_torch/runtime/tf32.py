"""Keeping float32 in float32."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

_lock = threading.Lock()
_holders = 0  # calls that are inside `true_float32` with cuDNN's flag turned off


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    has_autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()


@contextmanager
def true_float32(device: torch.device) -> Iterator[None]:
    """Convolutions on CUDA keep all their bits, unless the user has allowed TF32 for matrix products.

    torch allows TF32 in cuDNN by default, which moves some matches by many pixels. Its flag is global,
    so the last of several threads puts it back.
    """
    global _holders
    with _lock:
        if holds := device.type == "cuda" and (_holders > 0 or _has_tf32_unasked()):
            _holders += 1
            torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        with _lock:
            _holders -= holds
            if holds and not _holders:
                torch.backends.cudnn.allow_tf32 = True


def _has_tf32_unasked() -> bool:
    try:
        return torch.backends.cudnn.allow_tf32 and not torch.backends.cuda.matmul.allow_tf32
    except RuntimeError:  # the user has chosen for each kind of operation, with `fp32_precision`
        return False
