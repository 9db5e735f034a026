"""Trained descriptors on disk. A checkpoint holds what was learned, and names the backbone it needs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..io.atomic import PathLike
from ..io.tensors import read_tensors, write_tensors
from .pretrained import SelfSimilarity
from .tokens import Tokens

FORMAT_VERSION = 3  # 1 has no keypoint head, and 2 neither its examples nor a partner
MAX_BYTES = 2**30
SHIPPED_BACKBONE, LARGE_BACKBONE = "dinov2-384x12", "dinov2-768x12"
KEYPOINTS_FILE = "dinov2-keypoints.safetensors"
# The file behind each name that `checkpoint` takes. None stands for the descriptor's own `file_name`.
SHIPPED = {
    "shipped": KEYPOINTS_FILE,
    "shipped-1": "dinov2-keypoints-1.safetensors",  # what "shipped" was in an earlier release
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


def as_earlier(state: Mapping[str, Tensor], checkpoint: str | None, prefix: str = "") -> dict[str, Tensor]:
    """A `state_dict`, whose descriptor's keys start with `prefix`, with the head that was shipped earlier."""
    head = f"{prefix}keypoints."
    if checkpoint != "shipped" or not any(name.startswith(head) for name in state):
        return dict(state)
    stored, _ = read_tensors(shipped_folder() / str(SHIPPED["shipped-1"]), "checkpoint", FORMAT_VERSION)
    return {
        name: stored[name.removeprefix(prefix)] if name.startswith(head) else values
        for name, values in state.items()
        if not name.startswith(head) or name.removeprefix(prefix) in stored
    }


def file_name(descriptor: Trainable) -> str:
    """Of the weights that are trained without labels."""
    return f"{descriptor.kind.replace('+', '-')}.safetensors"


def save_checkpoint(path: PathLike, descriptor: Trainable, **training: Any) -> None:
    details = {"descriptor": descriptor.kind, "backbone": descriptor.backbone.signature, "training": training}
    write_tensors(path, "checkpoint", FORMAT_VERSION, descriptor.learned_state(), **details)


def load_checkpoint(path: PathLike, descriptor: Trainable) -> None:
    state, details = read_tensors(path, "checkpoint", FORMAT_VERSION, MAX_BYTES)
    found = f"{details.get('descriptor')} on {details.get('backbone')}"
    wanted = f"{descriptor.kind} on {descriptor.backbone.signature}"
    # Version 1 did not say whether a DINOv2 has registers.
    if found != wanted and (details["version"] > 1 or found != wanted.removesuffix("-registers")):
        raise ValueError(f"checkpoint {path} is for {found}, and this model is {wanted}")
    if not all(value.dtype in _FLOATS and value.isfinite().all() for value in state.values()):
        raise ValueError(f"checkpoint {path} is damaged: it holds NaN, infinite or integer weights")
    if isinstance(descriptor, Tokens):
        descriptor.prepare_for(state)
    shapes = {name: value.shape for name, value in descriptor.learned_state().items()}
    if {name: value.shape for name, value in state.items()} != shapes:
        raise ValueError(f"checkpoint {path} is damaged: its tensors are not those of {wanted}")
    descriptor.load_state_dict(state, strict=False)
