"""The benchmarks by name. Importing this does not import torch."""

from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .case import Case

BENCHMARKS = {
    "pf-willow": "proposal_flow:willow",
    "pf-pascal": "proposal_flow:pascal",
    "spair": "spair:spair",
    "keypoints": "labelled:labelled_pairs",
    "specimens": "specimens:specimens",
    "tss": "tss:tss",
    "pascal-parts": "pascal_parts:pascal_parts",
    "homography": "homographies:sequences",
    "caltech": "caltech:caltech_masks",
    "moving": "moving:moving_objects",
    "kinds": "kinds:same_or_not",
    "canvases": "kinds:unrelated_on_canvases",
    "warps": "warps:affine_warps",
    "poses": "warps:pose_warps",
}


def read_cases(benchmark: str, root: Path, **options: Any) -> "list[Case]":
    return resolve_name(f"{__package__}.{BENCHMARKS[benchmark]}")(root, **options)
