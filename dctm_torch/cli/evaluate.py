"""`dctm evaluate`."""

from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from ..config import Config
from ..evaluation import methods, tss
from ..evaluation.ablation import ablate
from ..evaluation.baseline import NearestNeighbours
from ..evaluation.case import Case
from ..evaluation.catalogue import read_cases
from ..evaluation.report import evaluate, format_table, select
from ..io.atomic import atomic_path
from ..jobs import distributed
from ..model import resolve_device
from .shared import build_model, check_output, settings, write_report


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    is_ablation = arguments.benchmark == "ablation"
    arguments.preset = arguments.preset or ("paper" if is_ablation else "default")
    config = Config.preset(arguments.preset, **settings(arguments))
    with distributed.process_group(arguments.device) as arguments.device:
        if is_ablation:
            results = ablate(arguments.root, partial(build_model, arguments), config, arguments.limit)
        else:
            cases = select(_cases(arguments), arguments.groups, arguments.limit, arguments.exclude)
            results = {name: evaluate(method, cases, name) for name, method in _methods(arguments).items()}
        if distributed.rank() > 0:
            return

    print(format_table("variant", results) if is_ablation else _tables(results, arguments))
    if arguments.output is not None:
        report = {"benchmark": arguments.benchmark, "seed": arguments.seed, "config": asdict(config)}
        write_report(arguments.output / f"{arguments.benchmark}.json", report | {"results": results})
        if arguments.benchmark == "tss":
            _write_curves(arguments.output / "tss.png", results)


def _cases(arguments: Namespace) -> list[Case]:
    options = {"pairs": arguments.pairs, "images": arguments.images}
    if arguments.benchmark == "keypoints":
        return read_cases("keypoints", arguments.root, seed=arguments.seed, count=arguments.limit, **options)
    if any(options.values()):
        raise ValueError("--pairs and --images are for `dctm evaluate keypoints`")
    return read_cases(arguments.benchmark, arguments.root)


def _methods(arguments: Namespace) -> dict[str, methods.Method]:
    wanted = arguments.methods or ([] if arguments.flows else ["dctm", "baseline"])
    chosen: dict[str, methods.Method] = {}
    if arguments.flows:
        chosen["flows"] = partial(methods.from_folder, arguments.flows)
    if "dctm" in wanted or "nearest" in wanted:
        model = build_model(arguments)
        if "dctm" in wanted:
            chosen[arguments.preset] = partial(methods.with_model, model)
        if "nearest" in wanted:
            chosen["nearest"] = partial(methods.with_nearest, model)
    if "baseline" in wanted:
        chosen["baseline"] = partial(
            methods.with_baseline, NearestNeighbours(resolve_device(arguments.device))
        )
    if "unmatched" in wanted:
        chosen["unmatched"] = methods.without_matching
    return chosen


def _tables(results: dict[str, Any], arguments: Namespace) -> str:
    columns = ["pairs", "T1", "T5", "T10", "folded"] if arguments.benchmark == "tss" else None
    parts = []
    for name, result in results.items():
        parts.append(
            format_table(name, (result["pairs"] if arguments.per_pair else {}) | result["groups"], columns)
        )
        if result["confidence_auroc"] is not None:
            parts.append(f"AUROC of the confidence, for correct at 0.1: {result['confidence_auroc']:.3f}")
    return "\n\n".join(parts)


def _write_curves(path: Path, results: dict[str, Any]) -> None:
    with atomic_path(path) as partial_file:
        tss.accuracy_curves(results).savefig(partial_file, dpi=110)
    print(f"wrote {path}")
