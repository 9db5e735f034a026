"""Middlebury `.flo` and KITTI 16-bit PNG. A flow is (2, H, W) float32 in pixels, x first."""

import struct
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .atomic import PathLike, atomic_path, check_is_file
from .limits import check_pixel_limit

_FLO_HEADER = struct.Struct("<4sii")
_FLO_TAG = b"PIEH"
_PNG_HEADER = struct.Struct(">8s8xIIBB")
_PNG_TAG = b"\x89PNG\r\n\x1a\n"
_DEFLATE_RATIO = 1032  # the most that PNG's compression can shrink anything by
_ROWS_AT_ONCE = 256
_KITTI_SCALE, _KITTI_ZERO = 64, 2**15


def read_flo(path: PathLike) -> Tensor:
    """Read a Middlebury `.flo` file.

    Args:
        path: the file.

    Returns:
        The flow (2, H, W) in pixels, x first. Values from 1e9 up, which mark unknown pixels, are kept.
    """
    height, width = _flo_size(path)
    values = np.fromfile(path, "<f4", offset=_FLO_HEADER.size).astype(np.float32, copy=False)
    return torch.from_numpy(values).view(height, width, 2).movedim(2, 0)


def is_whole_flo(path: PathLike) -> bool:
    """Whether there is a `.flo` file that is as long as its header says. Its values are not read."""
    try:
        _flo_size(path)
    except (OSError, ValueError):
        return False
    return True


def write_flo(path: PathLike, flow: Tensor) -> None:
    """Write a Middlebury `.flo` file, atomically.

    Args:
        path: the file.
        flow: (2, H, W) or (1, 2, H, W) in pixels, x first.

    Examples:
        >>> import torch
        >>> from dctm_torch import io
        >>> io.write_flo("flow.flo", torch.ones(1, 2, 4, 6))
        >>> io.read_flo("flow.flo").shape
        torch.Size([2, 4, 6])
    """
    values = _single(flow).movedim(0, 2)
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(_FLO_HEADER.pack(_FLO_TAG, values.shape[1], values.shape[0]))
        file.writelines(np.ascontiguousarray(rows, "<f4").data for rows in values.split(_ROWS_AT_ONCE))


def read_kitti(path: PathLike) -> tuple[Tensor, Tensor]:
    """Read a flow from KITTI's 16-bit PNG.

    Args:
        path: the file.

    Returns:
        The flow (2, H, W) in pixels, x first; and which pixels (H, W) are valid.
    """
    import kornia.io

    (tag, width, height, bits, colour_type), length = _header(path, _PNG_HEADER)
    if (tag, bits, colour_type) != (_PNG_TAG, 16, 2):
        raise ValueError(f"{path} is not a KITTI flow: that is an RGB PNG of 16 bits a channel")
    if 6 * width * height > _DEFLATE_RATIO * length:
        raise ValueError(f"{path}: its header says {width}x{height}, which disagrees with its {length} bytes")
    check_pixel_limit(path, width, height)
    _check_png_name(path)
    try:
        values = kornia.io.load_image(path, kornia.io.ImageLoadType.UNCHANGED).float()
    except Exception as error:  # the decoder raises whatever it likes
        raise ValueError(f"{path}: the file is cut off or damaged ({error})") from error
    return (values[:2] - _KITTI_ZERO) / _KITTI_SCALE, values[2] > 0


def write_kitti(path: PathLike, flow: Tensor, valid: Tensor | None = None) -> None:
    """Write a flow as KITTI's 16-bit PNG, atomically, rounded to 1/64 px.

    Args:
        path: the file, whose name ends in ".png".
        flow: (2, H, W) or (1, 2, H, W) in pixels, x first.
        valid: (H, W), the pixels that count. None is all.

    Raises:
        ValueError: if a valid pixel moves beyond the format's 512 px.
    """
    import kornia.io

    flow = _single(flow)
    _check_png_name(path)
    if valid is None:
        valid = torch.ones_like(flow[0])
    if valid.shape[-2:] != flow.shape[1:] or valid.numel() != flow[0].numel():
        raise ValueError(f"valid: expected shape {tuple(flow.shape[1:])}, got {tuple(valid.shape)}")
    valid = valid.cpu().bool().reshape(flow.shape[1:])
    stored = (flow.double() * _KITTI_SCALE + _KITTI_ZERO).round()
    fits = ((stored >= 0) & (stored < 2**16)).all(0)
    if (valid & ~fits).any():
        raise ValueError(f"{path}: KITTI's format holds finite flows up to 512 px; write this one as .flo")
    with atomic_path(Path(path)) as partial:
        kornia.io.write_image(
            partial, torch.cat([stored.where(fits, _KITTI_ZERO), valid[None]]).to(torch.uint16)
        )


def _flo_size(path: PathLike) -> tuple[int, int]:
    (tag, width, height), length = _header(path, _FLO_HEADER)
    if tag != _FLO_TAG:
        raise ValueError(f"{path} is not a .flo file: it does not start with PIEH")
    if min(width, height) < 1 or length != _FLO_HEADER.size + 8 * width * height:
        raise ValueError(f"{path}: its header says {width}x{height}, which disagrees with its {length} bytes")
    check_pixel_limit(path, width, height)
    return height, width


def _header(path: PathLike, layout: struct.Struct) -> tuple[tuple, int]:
    """The fields at the start of a file, and the file's length."""
    check_is_file(path, "a flow file")
    with Path(path).open("rb") as file:
        start = file.read(layout.size)
    if len(start) < layout.size:
        raise ValueError(f"{path}: the file is cut off within its header")
    return layout.unpack(start), Path(path).stat().st_size


def _check_png_name(path: PathLike) -> None:
    if Path(path).suffix.lower() != ".png":  # kornia picks its codec by the name
        raise ValueError(f"{path}: a KITTI flow's name must end in .png")


def _single(flow: Tensor) -> Tensor:
    if flow.shape[:-2] not in ((2,), (1, 2)) or flow.numel() == 0:
        raise ValueError(f"flow: expected shape (2, H, W) or (1, 2, H, W), got {tuple(flow.shape)}")
    return flow.detach().reshape(flow.shape[-3:]).float().cpu()
