"""HDF5 files as untrusted input."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

from ..io.limits import MAX_DECODED_BYTES

MAX_ROWS = 10_000_000  # of a data set


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An `h5py.File` that takes nothing from other files, and whose tables fit in memory.

    A package's pictures may be more than that in all, as they are read one at a time.
    """
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        if any(isinstance(link, h5py.ExternalLink) for link in links.values()):
            raise ValueError("it has external links to other files, which are not followed")
        total = 0
        for name, link in links.items():
            if not isinstance(link, h5py.HardLink) or not isinstance(data := file[name], h5py.Dataset):
                continue
            if data.external or data.is_virtual:
                raise ValueError("it keeps its data in external files, which are not opened")
            shape = data.shape or (0,)
            at_once = shape[1:] if name.endswith("/video") else shape
            size = max(prod(at_once), prod(data.chunks or (0,))) * data.dtype.itemsize
            total = max(total, size) if name.endswith("/video") else total + size
            if total > MAX_DECODED_BYTES or shape[0] > MAX_ROWS:
                raise ValueError(
                    f"it is over the limit for HDF5: {MAX_DECODED_BYTES >> 20} MiB, and {MAX_ROWS:,} rows"
                )
        yield file
