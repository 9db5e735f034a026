"""Keypoint lists: columns x and y in pixels, under a header or not, and perhaps a name."""

import re
from dataclasses import dataclass

import torch
from torch import Tensor

from .atomic import PathLike
from .tables import Row, Table, read_table

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NAME_COLUMNS = ("name", "label", "keypoint", "point", "id")


@dataclass(frozen=True)
class Keypoints:
    points: Tensor  # (N, 2)
    names: list[str] | None


def read_keypoints(path: PathLike) -> Keypoints:
    table = read_table(path)
    if all(len(row.cells) == 1 for row in table.rows):
        table = Table([Row(row.line, row.cells[0].split()) for row in table.rows], " ")
    columns, rows = (
        table.under_header(["x"], ["y"], _NAME_COLUMNS)
        or table.under_header(["x"], ["y"])
        or _guess(path, table)
    )
    rows = [row for row in rows if not (row.at(0).startswith("#") and not any(row.cells[1:]))]
    if not rows:
        raise ValueError(f"{path} has no keypoints")
    width = max((len(row.cells) for row in table.rows if row.line < rows[0].line), default=len(rows[0].cells))
    for row in rows:
        if width > 1 and any(row.cells[width:]):
            raise ValueError(f"{path}, line {row.line}: more cells than the header; quote decimal commas")
    cells = [(row.line, row.at(column).replace("\u2212", "-")) for row in rows for column in columns[:2]]
    points = torch.tensor(_numbers(path, cells, table.delimiter), dtype=torch.float32).view(-1, 2)
    if not points.isfinite().all():
        raise ValueError(f"{path}: a coordinate is too large")
    return Keypoints(points, [row.at(columns[2]) for row in rows] if len(columns) > 2 else None)


def _guess(path: PathLike, table: Table) -> tuple[list[int], list[Row]]:
    """With no x and y in a header, exactly two columns must hold numbers."""
    for index, row in enumerate(table.rows):
        numeric = [column for column, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell)]
        if len(numeric) == 2:
            if index and len(table.rows[index - 1].cells) > 1:
                break  # a header that names other things, perhaps row and column
            return numeric + [k for k in range(len(row.cells)) if k not in numeric][:1], table.rows[index:]
        if numeric:
            break
    raise ValueError(f"{path}: cannot tell which columns are x and y; name them x and y in a header row")


def _numbers(path: PathLike, cells: list[tuple[int, str]], delimiter: str) -> list[float]:
    marks = {mark for _, cell in cells for mark in ".," if mark in cell}
    decimal = {
        mark for _, cell in cells for mark in marks if mark in cell and not _PERHAPS_THOUSANDS.fullmatch(cell)
    }
    usual = "," if delimiter == ";" else "."
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"{path}, line {line}: {cell!r} is not a number")
        if _PERHAPS_THOUSANDS.fullmatch(cell) and cell[-4] not in (decimal or {usual}):
            raise ValueError(f"{path}, line {line}: {cell!r} may have a thousands separator; save it without")
    return [float(cell.replace(",", ".")) for _, cell in cells]
