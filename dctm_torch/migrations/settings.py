"""The matcher's settings, as an output folder or a labeller of an earlier release recorded them."""

import json
from dataclasses import asdict
from importlib.resources import files
from typing import Any

from ..config import PAPERS_WEIGHTS, PRESETS

# For each release: its `default` preset, and in what each other preset differed from that.
_PRESETS = json.loads(files(__package__).joinpath("presets.json").read_text("utf-8"))


def upgraded_settings(stored: dict[str, Any], release: str) -> dict[str, Any]:
    """Today's values of the preset that `stored` came from, with the changes that the user had made to it.

    Settings that no longer exist are left out. Of those that did not exist then, only the solver is added.
    """
    changes = _PRESETS.get(release)
    if changes is None:
        return stored
    presets = {name: changes["default"] | own for name, own in changes.items()}
    name = max(presets, key=lambda name: sum(stored.get(key) == old for key, old in presets[name].items()))
    today = json.loads(json.dumps(asdict(PRESETS[name])))
    chosen = {key: value for key, value in stored.items() if presets[name].get(key, ...) != value}
    if chosen.keys() & {"levels", "iterations"}:  # a level without iterations was skipped
        kept = [level for level in zip(stored["levels"], stored["iterations"], strict=True) if level[1]]
        chosen["levels"], chosen["iterations"] = map(list, zip(*kept, strict=True))
    if chosen.get("descriptor") == "dinov2+fcss":
        chosen["descriptor"] = "dinov2+head"
    if chosen.get("checkpoint") == "shipped-1":
        chosen["checkpoint"] = "shipped"
    if today["solver"] != "paper":  # the learned levels have no such weights
        chosen = {key: value for key, value in chosen.items() if key not in PAPERS_WEIGHTS}
    return {key: chosen.get(key, today[key]) for key in (*stored, "solver") if key in today}
