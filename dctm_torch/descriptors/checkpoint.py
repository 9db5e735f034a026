"""Trained descriptors on disk. A checkpoint holds what was learned, and names the backbone it needs."""

from pathlib import Path
from typing import Any

import torch

from ..io.atomic import PathLike
from ..io.tensors import read_tensors, write_tensors
from ..migrations.tensor_files import upgraded_checkpoint
from .pretrained import SelfSimilarity
from .tokens import Tokens

FORMAT_VERSION = 3
MAX_BYTES = 2**30
SHIPPED_BACKBONE, LARGE_BACKBONE = "dinov2-384x12", "dinov2-768x12"
KEYPOINTS_FILE = "dinov2-keypoints.safetensors"
# The file behind each name that `checkpoint` takes. None stands for the descriptor's own `file_name`.
SHIPPED = {
    "shipped": KEYPOINTS_FILE,
    "self-supervised": None,
    "large": "dinov2-base-keypoints.safetensors",
}
# What "shipped" is for images of up to this size: the same heads, trained on for so few tokens.
SMALL_SIZE, SMALL_FILE = 210, "dinov2-keypoints-210.safetensors"
_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)

Trainable = SelfSimilarity | Tokens


def shipped_folder() -> Path:
    """A wheel has it inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parents[1]
    return package / "checkpoints" if (package / "checkpoints").is_dir() else package.parent / "checkpoints"


def shipped_path(descriptor: Trainable, name: str, image_size: int) -> Path:
    named = SHIPPED[name] if isinstance(descriptor, Tokens) or name == "large" else None
    if named == KEYPOINTS_FILE and image_size <= SMALL_SIZE:
        named = SMALL_FILE
    return shipped_folder() / (named or file_name(descriptor))


def file_name(descriptor: Trainable) -> str:
    """Of the weights that are trained without labels."""
    return f"{descriptor.kind.replace('+', '-')}.safetensors"


def save_checkpoint(path: PathLike, descriptor: Trainable, **training: Any) -> None:
    details = {"descriptor": descriptor.kind, "backbone": descriptor.backbone.signature, "training": training}
    write_tensors(path, "checkpoint", FORMAT_VERSION, descriptor.learned_state(), **details)


def load_checkpoint(path: PathLike, descriptor: Trainable) -> None:
    state, details = read_tensors(path, "checkpoint", FORMAT_VERSION, MAX_BYTES)
    details = upgraded_checkpoint(details, descriptor.backbone.signature)
    found = f"{details.get('descriptor')} on {details.get('backbone')}"
    wanted = f"{descriptor.kind} on {descriptor.backbone.signature}"
    if found != wanted:
        raise ValueError(f"checkpoint {path} is for {found}, and this model is {wanted}")
    if not all(value.dtype in _FLOATS and value.isfinite().all() for value in state.values()):
        raise ValueError(f"checkpoint {path} is damaged: it holds NaN, infinite or integer weights")
    if isinstance(descriptor, Tokens):
        descriptor.prepare_for(state)
    shapes = {name: value.shape for name, value in descriptor.learned_state().items()}
    if {name: value.shape for name, value in state.items()} != shapes:
        raise ValueError(f"checkpoint {path} is damaged: its tensors are not those of {wanted}")
    descriptor.load_state_dict(state, strict=False)
