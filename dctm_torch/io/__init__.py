"""Reading images, and reading and writing flow files."""

from .flow import read_flo, read_kitti, write_flo, write_kitti
from .images import MAX_PIXELS, read_image

__all__ = ["MAX_PIXELS", "read_flo", "read_image", "read_kitti", "write_flo", "write_kitti"]
