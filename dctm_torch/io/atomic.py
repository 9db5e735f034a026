"""Writes that happen whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A file name to write, which takes the place of `path` once the block ends without an error."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, *parts: bytes | memoryview) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.writelines(parts)


def refuse_to_replace(inputs: Iterable[PathLike], outputs: Iterable[PathLike]) -> None:
    """Raise if an output is one of the inputs, under any name."""
    taken = {key: path for path in inputs if (key := _file_identity(path))}
    for output in outputs:
        if (key := _file_identity(output)) in taken:
            raise ValueError(f"writing {output} would replace the input {taken[key]}: choose another folder")


def _file_identity(path: PathLike) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
