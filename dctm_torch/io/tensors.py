"""The container of every format of ours: safetensors, with a format name, a version and JSON details."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from .atomic import PathLike, write_bytes


def write_tensors(
    path: PathLike, kind: str, version: int, tensors: dict[str, Tensor], **details: Any
) -> None:
    # Copies, because safetensors refuses tensors that share memory.
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    metadata = {"format": f"dctm-{kind}", "version": str(version), "details": json.dumps(details)}
    write_bytes(path, save(copies, metadata))


def read_tensors(path: PathLike, kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and details, with its "version", in a file of this kind, written at up to `version`."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such {kind} file")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != f"dctm-{kind}":
                raise ValueError(f"{path} is not a DCTM {kind} file")
            if int(metadata["version"]) > version:
                raise ValueError(
                    f"{path} is in {kind} format {metadata['version']}, and this release reads up to "
                    f"{version}: upgrade dctm-torch"
                )
            names = file.keys()
            details = json.loads(metadata["details"]) | {"version": int(metadata["version"])}
            return {name: file.get_tensor(name) for name in names}, details
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is cut off, or not a DCTM {kind} file ({error})") from error
