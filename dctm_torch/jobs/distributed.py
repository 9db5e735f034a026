"""Sharing work between the processes that `torchrun` starts. Alone, a process is a world of one."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

Item = TypeVar("Item")


@contextmanager
def process_group(device: str | None) -> Iterator[str | None]:
    """Join the other processes, if there are any. Yields `device`: for CUDA, the GPUs in turn."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield device
        return
    gpus = torch.cuda.device_count() if device in (None, "cuda") else 0
    if gpus:
        device = f"cuda:{int(os.environ.get('LOCAL_RANK', '0')) % gpus}"
        torch.cuda.set_device(device)
    # NCCL refuses two processes on one GPU, and Windows lacks it.
    each_has_a_gpu = gpus >= int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    backend = "nccl" if each_has_a_gpu and dist.is_nccl_available() else "gloo"
    # A process that finishes its share early may wait long for the others.
    dist.init_process_group(backend, timeout=timedelta(days=1))
    try:
        yield device
    finally:
        # In some versions of torch, gloo's threads need Python's lock to free the last tensors, and this call
        # holds it while it waits for them. The pause lets them finish first.
        time.sleep(0.5)
        dist.destroy_process_group()


def rank() -> int:
    return dist.get_rank() if _joined() else 0


def world_size() -> int:
    return dist.get_world_size() if _joined() else 1


def share(items: Sequence[Item]) -> Sequence[Item]:
    """This process's run of `items`. Runs keep neighbours, which tend to use the same images, together."""
    return items[len(items) * rank() // world_size() : len(items) * (rank() + 1) // world_size()]


def check_divisible(count: int, name: str) -> None:
    if count % world_size():
        raise ValueError(f"{name} must be a multiple of the {world_size()} processes")


def gather(items: list[Item]) -> list[Item]:
    """Every process's list, joined in order of rank. It also waits for them all."""
    if not _joined():
        return items
    parts: list[list[Item]] = [[] for _ in range(world_size())]
    dist.all_gather_object(parts, items)
    return [item for part in parts for item in part]


def add_up(values: torch.Tensor) -> None:
    """Replace `values` by their sum over all processes."""
    if _joined():
        dist.all_reduce(values)


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()
