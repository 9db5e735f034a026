"""Reading images and frames, and reading and writing flow files."""

from .flow import read_flo, read_kitti, write_flo, write_kitti
from .frames import read_frames
from .images import read_image
from .limits import MAX_PIXELS

__all__ = ["MAX_PIXELS", "read_flo", "read_frames", "read_image", "read_kitti", "write_flo", "write_kitti"]
