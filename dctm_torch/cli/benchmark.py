"""`dctm benchmark`."""

import os
import platform
from argparse import Namespace
from typing import Any

import torch

from ..evaluation.baseline import NearestNeighbours
from ..evaluation.report import format_table
from ..evaluation.speed import Matcher, measure
from ..model import DCTM, resolve_device
from .shared import check_output, settings, write_report


def run(arguments: Namespace) -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # the profiler's own chatter
    check_output(arguments.output)
    device, overrides = resolve_device(arguments.device), settings(arguments)
    matchers: dict[str, Matcher] = {"baseline": NearestNeighbours(device)}
    matchers |= {
        name: DCTM(name, device=device, seed=arguments.seed, **overrides) for name in arguments.presets
    }
    results = measure(matchers, arguments.size, arguments.batch_sizes, arguments.repeats, device)

    name = (
        torch.cuda.get_device_name(device) if device.type == "cuda" else f"{platform.machine()} {device.type}"
    )
    height, width = arguments.size
    setup = f"{width}x{height} on {name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    rows = {name: _row(result, results["baseline"]["seconds"]) for name, result in results.items()}
    stages = {
        name: {stage: f"{share:.0%}" for stage, share in results[name]["stage_shares"].items() if share}
        for name in arguments.presets
    }
    print(setup, format_table("method", rows), format_table("share of time", stages), sep="\n\n")
    if arguments.output is not None:
        write_report(
            arguments.output / "benchmark.json", {"setup": setup, "overrides": overrides, "results": results}
        )


def _row(result: dict[str, Any], baseline_seconds: float) -> dict[str, Any]:
    return {
        "seconds": result["seconds"],
        "of baseline": f"{result['seconds'] / baseline_seconds:.2f}x",
        **{f"pairs/s, batch {batch}": f"{rate:.2f}" for batch, rate in result["pairs_per_second"].items()},
        "operations": result["operations"],
        "peak MiB": result["peak_mib"],
    }
