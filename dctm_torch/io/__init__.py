"""Reading images, frames and keypoints, and reading and writing flow files."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .flow import read_flo, read_kitti, write_flo, write_kitti
from .frames import read_frames
from .images import read_image
from .limits import MAX_PIXELS

if TYPE_CHECKING:
    from ..labels.keypoints import Keypoints, read_keypoints

__all__ = [
    "MAX_PIXELS",
    "Keypoints",
    "read_flo",
    "read_frames",
    "read_image",
    "read_keypoints",
    "read_kitti",
    "write_flo",
    "write_kitti",
]


def __getattr__(name: str) -> Any:
    # These belong to the labelling half, which matching never loads.
    if name in ("Keypoints", "read_keypoints"):
        return getattr(import_module("..labels.keypoints", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
