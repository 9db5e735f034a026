"""Finding and reading pretrained weights: the cache first, never a pickle's code."""

import logging
import pickle
import socket
import threading
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from urllib.parse import urlsplit

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import nn

from ..io.text import parse_json, read_text
from .vit import Shape, VisionTransformer

_PATIENCE = 15.0  # seconds that a server has for its first answer
_WEIGHTS = "model.safetensors"
# The commits that the shipped weights were trained on.
_REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "facebook/dinov2-base": "f9e44c814b77203eaa57a6bdbbd535f21ede1415",
}


def fetch(repository: str, filename: str = _WEIGHTS) -> str:
    """The local path of a file on Hugging Face, downloaded unless it is in the cache."""
    import huggingface_hub as hub

    revision = _REVISIONS.get(repository)
    try:
        for wanted in (revision, None):
            if isinstance(cached := hub.try_to_load_from_cache(repository, filename, revision=wanted), str):
                return cached
        try:
            return _download(repository, filename, revision)
        except hub.errors.HfHubHTTPError:
            if revision is None:
                raise
            return _download(repository, filename, None)  # a mirror may have only the main branch
    except Exception as error:  # the hub's errors share no base class with its HTTP client's
        option = "backbone_weights=FILE" if "resnet" in repository else "backbone=FOLDER"
        raise OSError(
            f"cannot download {repository} from Hugging Face ({_first_line(error)}). Fetch it elsewhere "
            f"with `hf download {repository} --local-dir FOLDER`, then pass {option} "
            f"(on the command line: --set {option})"
        ) from error


def _download(repository: str, filename: str, revision: str | None) -> str:
    import huggingface_hub as hub

    url = hub.hf_hub_url(repository, filename, revision=revision)
    _ask(lambda: hub.get_hf_file_metadata(url, timeout=_PATIENCE))
    logging.getLogger(__name__).info("downloading %s of %s from Hugging Face, once", filename, repository)
    return hub.hf_hub_download(repository, filename, revision=revision)


def fetch_url(url: str) -> str:
    """The local path of a file in torch's own cache, downloaded unless it is there."""
    path = Path(torch.hub.get_dir(), "checkpoints", url.rsplit("/", 1)[-1])
    if not path.exists():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _ask(lambda: socket.getaddrinfo(urlsplit(url).hostname, None))
            logging.getLogger(__name__).info("downloading %s, once", url)
            torch.hub.download_url_to_file(url, str(path))
        except OSError as error:
            raise OSError(
                f"cannot download {url} ({_first_line(error)}). Fetch it elsewhere, then pass "
                "backbone_weights=FILE (on the command line: --set backbone_weights=FILE)"
            ) from error
    return str(path)


def dinov2_folder(name: str) -> Path:
    """The local folder of a DINOv2 in Hugging Face's layout, given as a folder or by its name there."""
    folder = Path(name).expanduser()
    if not folder.is_dir():
        if folder.is_absolute() or name.startswith(".") or folder.exists():
            raise FileNotFoundError(f"backbone {name}: no such folder")
        fetch(name, "config.json")
        folder = Path(fetch(name)).parent
    for needed in ("config.json", _WEIGHTS):
        if not (folder / needed).is_file():
            raise FileNotFoundError(f"backbone {name}: the folder has no {needed}")
    return folder


def load_dinov2(name: str) -> VisionTransformer:
    folder = dinov2_folder(name)
    config = parse_json(path := folder / "config.json", read_text(path))
    kind = config.get("model_type") if isinstance(config, dict) else None
    if kind not in ("dinov2", "dinov2_with_registers"):
        raise ValueError(f"backbone {name} is a {kind} model, not DINOv2")
    if config.get("hidden_act", "gelu") != "gelu":
        raise ValueError(f"backbone {name} has the activation {config['hidden_act']}, and DINOv2 has gelu")
    try:
        # A model for classification has the same tensors under one more name.
        state = {key.removeprefix(f"{kind}."): value for key, value in load_file(folder / _WEIGHTS).items()}
        network = VisionTransformer(
            Shape(**{f.name: config[f.name] for f in fields(Shape) if f.name in config})
        )
        missing = network.load_state_dict(state, strict=False).missing_keys
    except (SafetensorError, RuntimeError, TypeError, ZeroDivisionError) as error:
        raise ValueError(
            f"backbone {name}: {_WEIGHTS} is damaged, or does not fit config.json ({_first_line(error)})"
        ) from error
    if lacking := sorted(key for key in missing if "mask_token" not in key):
        raise ValueError(
            f"backbone {name}: {_WEIGHTS} lacks {len(lacking)} of its tensors, such as {lacking[0]}"
        )
    return network


def load_into(module: nn.Module, path: str, unused: tuple[str, ...] = ()) -> None:
    """Fill `module` from a safetensors or torch file, which may lack only the `unused` prefixes."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"backbone_weights {path}: no such file")
    try:
        with Path(path).open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        state = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
        missing = module.load_state_dict(state, strict=False).missing_keys
    except (SafetensorError, pickle.UnpicklingError, RuntimeError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is not a state dict of this backbone: {_first_line(error)}") from error
    if lacking := [key for key in missing if not key.startswith(unused)]:
        raise ValueError(f"{path} is not a state dict of this backbone: it lacks {lacking[0]}")


def _ask(request: Callable[[], object]) -> None:
    """Make one small request with a deadline: a download would retry a dead network for minutes."""
    failures: list[Exception] = []

    def run() -> None:
        try:
            request()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    if thread.is_alive():
        raise TimeoutError(f"no answer in {_PATIENCE:g} s")
    if failures:
        raise failures[0]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__
