"""A table of numbers in pandas' HDF5 layouts. pandas' own reader would run the pickles in such a file."""

import pickletools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..io.tables import MAX_CELLS

Key = tuple[str, ...]

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "NONE")  # PyTables pickles with protocol 0
_PICKLED_NONE = "N."


@dataclass(frozen=True)
class Sheet:
    levels: Key  # what each part of a column's key means
    columns: list[Key]
    rows: list[Key]
    values: np.ndarray  # (rows, columns)


def find_sheet(file: Any) -> Any:
    """The group of an open file that holds a table, or None."""
    tables = [
        group
        for group in file.values()
        if _text(getattr(group, "attrs", {}).get("pandas_type", "")).startswith("frame")
    ]
    return tables[0] if tables else None


def read_sheet(group: Any) -> Sheet:
    return _read_table_layout(group) if "table" in group else _read_fixed_layout(group)


def write_sheet(path: Path, name: str, sheet: Sheet) -> None:
    """In the fixed layout. Keys of rows and columns have two parts or more."""
    with _new_sheet(path, name, sheet.levels, sheet.columns) as group:
        _write_keys(group, "axis1", sheet.rows, (_PICKLED_NONE,) * len(sheet.rows[0]))
        _write_array(group, "block0_values", data=sheet.values.astype(np.float64))


def write_numbered_sheet(
    path: Path,
    name: str,
    levels: Key,
    columns: list[Key],
    length: int,
    blocks: Iterable[tuple[Sequence[int], np.ndarray]],
) -> None:
    """The same with `length` rows that have numbers for keys, and come in blocks of numbers and values."""
    with _new_sheet(path, name, levels, columns) as group:
        _describe(group, axis1_variety="regular")
        keys = _write_array(group, "axis1", shape=(length,), dtype=np.int64)
        _describe(keys, kind="integer", name=_PICKLED_NONE)
        values = _write_array(group, "block0_values", shape=(length, len(columns)), dtype=np.float64)
        start = 0
        for numbers, block in blocks:
            rows = slice(start, start + len(numbers))
            keys[rows], values[rows], start = numbers, block, rows.stop


@contextmanager
def _new_sheet(path: Path, name: str, levels: Key, columns: list[Key]) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "w", locking=False) as file:
        group = file.create_group(name)
        _describe(group, pandas_type="frame", pandas_version="0.15.2", encoding="UTF-8", errors="strict")
        _describe(group, CLASS="GROUP", VERSION="1.0", ndim=2, nblocks=1)
        _write_keys(group, "axis0", columns, levels)
        _write_keys(group, "block0_items", columns, levels)
        yield group


def _read_fixed_layout(group: Any) -> Sheet:
    """Columns of one type form a block."""
    columns, rows = _read_keys(group, "axis0"), _read_keys(group, "axis1")
    _check_size(len(rows), len(columns))
    places = {key: k for k, key in enumerate(columns)}
    values = np.full((len(rows), len(columns)), np.nan)
    for number in range(int(group.attrs["nblocks"])):
        block = group[f"block{number}_values"]
        if block.dtype.kind not in "fiu":
            raise ValueError("its numbers are pickled, and no pickle is run: use the CSV file beside it")
        held = block[()] if _is_transposed(block) else block[()].T
        values[:, [places[key] for key in _read_keys(group, f"block{number}_items")]] = held
    levels = tuple(_text(group[f"axis0_level{k}"].attrs["name"]) for k in range(len(columns[0])))
    return Sheet(levels, columns, rows, values)


def _is_transposed(block: Any) -> bool:
    import h5py

    if "transposed" not in block.attrs:
        return False
    flag = block.attrs.get_id("transposed")
    stored_as = flag.get_type()
    if flag.shape == () and isinstance(stored_as, h5py.h5t.TypeBitfieldID) and stored_as.get_size() == 1:
        # PyTables 3.12 stores a bool as one bit. h5py cannot convert that, so its byte is read as it is.
        byte = np.zeros((), np.uint8)
        flag.read(byte, mtype=stored_as)
        return bool(byte)
    return bool(block.attrs["transposed"])


def _read_table_layout(group: Any) -> Sheet:
    """Here the columns' keys are pickled lists."""
    table = group["table"]
    blocks = [name for name in table.dtype.names if name.startswith("values_block")]
    columns = [key for name in blocks for key in _unpickled(table.attrs[f"{name}_kind"])]
    levels = _unpickled(group.attrs["info"])[1]["names"]
    if not all(isinstance(part, str) for key in (levels, *columns) for part in key):
        raise ValueError("its columns are not named by text")
    _check_size(len(table), len(columns))
    records = table[()]
    values = np.concatenate([records[name] for name in blocks], 1).astype(float)
    return Sheet(
        tuple(levels), list(map(tuple, columns)), [(_text(key),) for key in records["index"]], values
    )


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(f"it is over the limit of {MAX_CELLS:,} cells")


def _read_keys(group: Any, axis: str) -> list[Key]:
    def texts(name: str) -> list[str]:
        if group[name].dtype.kind not in "Siu":
            raise ValueError("its names are pickled, and no pickle is run: use the CSV file beside it")
        return list(map(_text, group[name][()]))

    if _text(group.attrs[f"{axis}_variety"]) != "multi":
        return [(text,) for text in texts(axis)]
    parts = []
    for level in range(int(group.attrs[f"{axis}_nlevels"])):
        choices = [*texts(f"{axis}_level{level}"), ""]  # the code -1 means none
        parts.append([choices[code] for code in group[f"{axis}_label{level}"][()]])
    return list(zip(*parts, strict=True))


def _write_keys(group: Any, axis: str, keys: list[Key], levels: Key) -> None:
    _describe(group, **{f"{axis}_variety": "multi", f"{axis}_nlevels": len(levels)})
    for number, (level, parts) in enumerate(zip(levels, zip(*keys, strict=True), strict=True)):
        choices, codes = np.unique([part.encode("utf-8", "replace") for part in parts], return_inverse=True)
        _describe(_write_array(group, f"{axis}_level{number}", data=choices), kind="string", name=level)
        _write_array(group, f"{axis}_label{number}", data=codes)


def _write_array(group: Any, name: str, **content: Any) -> Any:
    array = group.create_dataset(name, track_times=False, **content)
    _describe(array, CLASS="ARRAY", FLAVOR="numpy", VERSION="2.4", transposed=1)
    return array


def _describe(node: Any, /, **attributes: Any) -> None:
    """PyTables reads a string as text only if it has a fixed length and is marked as UTF-8."""
    import h5py

    for name, value in attributes.items():
        if isinstance(value, int):
            node.attrs[name] = value
        else:
            encoding = "ascii" if value == _PICKLED_NONE or name.isupper() else "utf-8"
            node.attrs.create(name, value.encode(), dtype=h5py.string_dtype(encoding, len(value)))


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _unpickled(data: bytes) -> Any:
    """Lists, tuples and dicts of text and integers, read from the opcodes. Anything else is refused."""
    stack: list[Any] = []
    starts: list[int] = []
    memo = {}
    for opcode, argument, _ in pickletools.genops(bytes(data)):
        match opcode.name:
            case name if name in _LITERALS:
                stack.append(argument)
            case "MARK":
                starts.append(len(stack))
            case "LIST" | "TUPLE" | "DICT":
                items = stack[(start := starts.pop()) :]
                stack[start:] = [{} if opcode.name == "DICT" else items]
            case "APPEND":
                stack[-2].append(stack.pop())
            case "SETITEM":
                value, key = stack.pop(), stack.pop()
                stack[-1][key] = value
            case "PUT":
                memo[argument] = stack[-1]
            case "GET":
                stack.append(memo[argument])
            case "STOP":
                break
            case _:
                raise ValueError(
                    "it holds a pickle of more than names, and no pickle is run: use its CSV file"
                )
    return stack[-1]
