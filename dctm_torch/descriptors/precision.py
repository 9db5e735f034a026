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
    if device.type == "cpu" and _is_quick_in_bfloat16():
        return "bfloat16"
    return "int8" if can_int8 else "float32"


def _is_quick_in_bfloat16() -> bool:
    features: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    # Intel's AVX-512 has the instructions too, but they are slower than its float32 ones.
    is_intel = "Intel" in str(features.get("cpu_name"))
    return bool(features.get("amx_bf16") or (features.get("avx512_bf16") and not is_intel))
