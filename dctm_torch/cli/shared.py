"""What the commands have in common."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..io.atomic import write_bytes
from ..model import DCTM


def settings(arguments: Namespace) -> dict[str, Any]:
    """The overrides from `--set`, `--poses` and `--zoom`."""
    flags = {name: getattr(arguments, name, None) for name in ("poses", "zoom")}
    return dict(arguments.set) | {name: value for name, value in flags.items() if value is not None}


def build_model(arguments: Namespace, **changes: Any) -> DCTM:
    overrides = settings(arguments) | changes
    return DCTM(arguments.preset or "default", device=arguments.device, seed=arguments.seed, **overrides)


def check_output(folder: Path | None) -> None:
    """Fail before the work, not after it, if `folder` cannot be made."""
    if folder is not None:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise NotADirectoryError(f"cannot write into {folder}: {existing} is a file")


def write_report(path: Path, report: dict[str, Any]) -> None:
    write_bytes(path, json.dumps({"version": 1, **report}, indent=1).encode())
    print(f"wrote {path}")
