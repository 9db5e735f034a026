"""Pairs a second and peak memory, beside the baseline and RAFT, and the dearest kernels."""

import torch
from torchvision.models.optical_flow import raft_large

from dctm_torch import DCTM
from dctm_torch.cli.shared import sample_pair
from dctm_torch.config import PRESETS
from dctm_torch.evaluation.baseline import NearestNeighbours
from dctm_torch.evaluation.report import format_table
from dctm_torch.evaluation.speed import dearest_kernels, pairs_per_second, peak_mib


def raft_on(device):
    """Untrained, which takes the same time, with its usual 12 updates."""
    network = raft_large().eval().to(device)
    return torch.no_grad()(lambda source, target: network(source / 127.5 - 1, target / 127.5 - 1)[-1])


def print_speed(device):
    is_gpu = device.type == "cuda"
    size, batches, repeats = ((240, 320), (1, 8, 64), (15, 5, 2)) if is_gpu else ((128, 128), (1, 2), (1, 1))
    budget = torch.cuda.get_device_properties(device).total_memory >> 22 if is_gpu else 1024  # a quarter
    options = {"device": device, "memory_budget": budget} | ({} if is_gpu else {"image_size": 56})
    matchers = {"baseline": NearestNeighbours(device), "RAFT": raft_on(device)}
    matchers["baseline, autocast"] = torch.autocast(device.type)(matchers["baseline"].__call__)
    matchers |= {name: DCTM(name, **options) for name in (PRESETS if is_gpu else ["default"])}
    for name in ("default", "fast") if is_gpu else ["fast"]:
        matchers[f"{name}, auto"] = DCTM(name, precision="auto", **options)
        matchers[f"{name}, auto, graphs"] = DCTM(name, precision="auto", cuda_graphs=True, **options)

    images = [image.to(device) for image in sample_pair(size)]
    rows = {}
    for name, matcher in matchers.items():
        rows[name] = {}
        for batch, count in zip(batches, repeats, strict=True):
            pair = [image.repeat(batch, 1, 1, 1) for image in images]
            try:
                peak = peak_mib(matcher, *pair)  # of a first call, as a graph's replay allocates nothing
                rate = pairs_per_second(matcher, *pair, repeats=count)
                rows[name] |= {f"pairs/s, {batch}": f"{rate:.1f}", f"MiB, {batch}": peak}
            except torch.OutOfMemoryError:
                rows[name][f"pairs/s, {batch}"] = "out of memory"
    print(format_table(f"{size[1]}x{size[0]}, by batch", rows), end="\n\n")
    kernels = dearest_kernels(matchers["default"], *images, count=10)
    rows = {name[:80]: {"calls": calls, "ms": seconds * 1e3} for name, calls, seconds in kernels}
    print(format_table("kernel, for one pair of default", rows))
