"""Trained descriptors on disk. A checkpoint holds what was learned, and names the backbone it needs."""

from pathlib import Path
from typing import Any

from ..io.atomic import PathLike
from ..io.tensors import read_tensors, write_tensors
from .pretrained import SelfSimilarity, TokensAndSelfSimilarity

FORMAT_VERSION = 1
SHIPPED_BACKBONE = "dinov2-384x12"

Trainable = SelfSimilarity | TokensAndSelfSimilarity


def shipped_path(descriptor: Trainable) -> Path:
    """A wheel has the folder inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "checkpoints" if (package / "checkpoints").is_dir() else package.parent / "checkpoints"
    return folder / file_name(descriptor)


def file_name(descriptor: Trainable) -> str:
    return f"{descriptor.kind.replace('+', '-')}.safetensors"


def save_checkpoint(path: PathLike, descriptor: Trainable, **training: Any) -> None:
    details = {"descriptor": descriptor.kind, "backbone": descriptor.backbone.signature, "training": training}
    write_tensors(path, "checkpoint", FORMAT_VERSION, descriptor.learned_state(), **details)


def load_checkpoint(path: PathLike, descriptor: Trainable) -> None:
    state, details = read_tensors(path, "checkpoint", FORMAT_VERSION)
    found = f"{details.get('descriptor')} on {details.get('backbone')}"
    if found != (wanted := f"{descriptor.kind} on {descriptor.backbone.signature}"):
        raise ValueError(f"checkpoint {path} is for {found}, and this model is {wanted}")
    shapes = {name: value.shape for name, value in descriptor.learned_state().items()}
    if {name: value.shape for name, value in state.items()} != shapes:
        raise ValueError(f"checkpoint {path} is damaged: its tensors are not those of {wanted}")
    descriptor.load_state_dict(state, strict=False)
