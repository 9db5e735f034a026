"""Which numbers the backbone computes in."""

import torch

from .linear import has_int8


def resolved(precision: str, device: torch.device) -> str:
    """`precision`, or for "auto" the fastest that the device does well."""
    can_int8 = device.type == "cpu" and has_int8()
    if precision == "int8" and not can_int8:
        raise ValueError(
            f"precision='int8' is for x86 processors, and not for this {device.type}: use 'auto'"
        )
    if precision != "auto":
        return precision
    if device.type in ("cuda", "mps"):
        return "float16"  # DINOv2 was trained in it, and it has three more bits than bfloat16
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    if device.type == "cpu" and (features.get("avx512_bf16") or features.get("amx_bf16")):
        return "bfloat16"
    return "int8" if can_int8 else "float32"
