"""Reading images and keypoints, and reading and writing flow files."""

from .decoding import MAX_PIXELS
from .flow import read_flo, read_kitti, write_flo, write_kitti
from .images import read_image
from .keypoints import Keypoints, read_keypoints

__all__ = [
    "MAX_PIXELS",
    "Keypoints",
    "read_flo",
    "read_image",
    "read_keypoints",
    "read_kitti",
    "write_flo",
    "write_kitti",
]
