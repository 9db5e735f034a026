"""The paper's ablations: the `paper` preset with one part changed at a time."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..config import Config
from ..model import DCTM
from .methods import with_model
from .proposal_flow import willow
from .report import ALL, evaluate, select
from .warps import affine_warps


def variants(base: Config) -> dict[str, dict[str, Any]]:
    return {
        "DCTM": {},
        "without the continuous step": {"continuous": False},
        "without coarse-to-fine": {"levels": base.levels[-1:], "iterations": (max(base.iterations),)},
        "upright FCSS": {"descriptor": "fcss"},
        "translations only": {"affine": False},
        "untrained affine-FCSS": {"checkpoint": None},
        "DAISY": {"descriptor": "daisy", "checkpoint": None},
        "plain CNN features (ResNet-18)": {"descriptor": "resnet", "backbone": None, "checkpoint": None},
    }


def ablate(
    root: Path, build: Callable[..., DCTM], base: Config, limit: int | None
) -> dict[str, dict[str, float]]:
    """Each variant's scores on a folder in PF-WILLOW's layout, and on affine warps of its photos."""
    pairs, warps = (select(cases, None, limit) for cases in (willow(root), affine_warps(root)))
    rows = {}
    for name, overrides in variants(base).items():
        method = partial(with_model, build(**overrides))
        semantic, geometric = (evaluate(method, cases, name)["groups"][ALL] for cases in (pairs, warps))
        rows[name] = {key: value for key, value in semantic.items() if key != "pairs"}
        rows[name] |= {f"warps {key}": geometric[key] for key in ("within 1%", "within 5%")}
    return rows
