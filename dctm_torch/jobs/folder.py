"""An output folder's `settings.json`, which keeps results of different settings apart."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..io.atomic import write_bytes
from ..model import DCTM

FILE_NAME = "settings.json"
_VERSION = 1
_WEIGHTS = "weights or seed"
_NO_EFFECT_ON_RESULTS = (
    "check_inputs",
    "compile",
    "memory_budget",
    "backbone",
    "backbone_weights",
    "checkpoint",
)
# Each setting that is newer than the first release, with the value that behaves as if it were not there.
_WHEN_ABSENT: dict[str, Any] = {}


def inherited_settings(folder: Path) -> dict[str, Any]:
    """The overrides with which a run goes on as an earlier release began it."""
    recorded = _read(folder)
    return {} if recorded is None else {key: old for key, old in _WHEN_ABSENT.items() if key not in recorded}


def claim(folder: Path, model: DCTM) -> None:
    """Record the settings and weights in the folder, or refuse a folder that holds others' results."""
    config = {key: value for key, value in asdict(model.config).items() if key not in _NO_EFFECT_ON_RESULTS}
    ours = json.loads(json.dumps({**config, _WEIGHTS: _digest(model)}))
    recorded = _read(folder)
    if recorded is None:
        if any(folder.glob("*.dctm")):
            raise ValueError(f"{folder} holds matches of unknown settings: choose another folder")
        write_bytes(folder / FILE_NAME, json.dumps({"version": _VERSION, **ours}, indent=1).encode())
    elif changed := [key for key in ours if (_WHEN_ABSENT | recorded).get(key) != ours[key]]:
        raise ValueError(
            f"{folder} holds results of other settings ({', '.join(changed)}): choose another folder"
        )


def _read(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / FILE_NAME).exists():
        return None
    try:
        recorded = dict(json.loads(path.read_bytes()))
        is_newer = recorded["version"] > _VERSION
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is not from `dctm batch`: choose another folder") from error
    if is_newer:
        raise ValueError(f"{path} is from a newer release: upgrade dctm-torch")
    return recorded


def _digest(model: DCTM) -> str:
    weights = hashlib.sha256()
    for value in model.state_dict().values():  # the seed's noise is among them
        weights.update(value.float().cpu().contiguous().numpy().tobytes())
    return weights.hexdigest()
