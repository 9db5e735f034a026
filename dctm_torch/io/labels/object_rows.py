"""Tables with a row for each image, and columns for each point: DeepLabCut's and SLEAP's."""

import re
from collections import defaultdict
from pathlib import Path

from ..images import IMAGE_SUFFIXES
from ..tables import HEADER_ROWS, Row, Table, unescaped
from .numbers import parse_points
from .objects import UNNAMED, Category, LabelledObject, as_points

_POINT_COLUMN = re.compile(r"(.+)[._ ]([xy])", re.IGNORECASE)

Columns = dict[tuple[str, str], dict[str, int]]  # for each individual and point, the columns of x and y


def parse_object_rows(table: Table) -> list[LabelledObject] | None:
    """None if the table is not of this kind. Errors leave it to the caller to name the file."""
    if (found := _deeplabcut(table) or _sleap(table)) is None:
        return None
    columns, rows = found
    first = min(min(axes.values()) for axes in columns.values())
    individuals = defaultdict(list)
    for (individual, name), axes in columns.items():
        individuals[individual].append((name, axes["x"], axes["y"]))
    cells = [
        (row.line, row.at(x), row.at(y))
        for row in rows
        for points in individuals.values()
        for _, x, y in points
    ]
    values = iter(parse_points(cells, table.delimiter))
    return [
        LabelledObject(
            f"line {row.line}",
            _image(row.cells[:first]),
            Category(UNNAMED, tuple(name for name, _, _ in points)),
            as_points([next(values) for _ in points]),
        )
        for row in rows
        for points in individuals.values()
    ]


def _deeplabcut(table: Table) -> tuple[Columns, list[Row]] | None:
    levels = {row.at(0).casefold(): row for row in reversed(table.data[:HEADER_ROWS])}
    if "bodyparts" not in levels or "coords" not in levels:
        return None
    columns: Columns = defaultdict(dict)
    for k, axis in enumerate(levels["coords"].headings):
        if axis in ("x", "y"):
            individual = levels["individuals"].at(k) if "individuals" in levels else ""
            columns[individual, levels["bodyparts"].at(k)][axis] = k
    if not columns or any(len(axes) < 2 for axes in columns.values()):
        raise ValueError(f"line {levels['coords'].line}: each body part needs an x and a y")
    headers = ("scorer", "individuals", "bodyparts", "coords")
    return columns, [row for row in table.below(levels["coords"]) if row.at(0).casefold() not in headers]


def _sleap(table: Table) -> tuple[Columns, list[Row]] | None:
    """Headings such as `nose.x`. One such pair alone is more likely a list of points, as with `pos_x`."""
    for row in table.data[:HEADER_ROWS]:
        columns: Columns = defaultdict(dict)
        for k, cell in enumerate(row.cells):
            if found := _POINT_COLUMN.fullmatch(cell[:200]):
                columns["", found[1]][found[2].lower()] = k
        columns = {key: axes for key, axes in columns.items() if len(axes) == 2}
        if len(columns) >= (1 if "frameidx" in row.headings else 2) and "x" not in row.headings:
            return columns, table.below(row)
    return None


def _image(cells: list[str]) -> Path:
    """DeepLabCut has a path in one cell, or a folder, a video and a file in three. SLEAP has none."""
    if cells[:1] == ["labeled-data"]:
        return Path(*cells)
    return Path(next((unescaped(cell) for cell in cells if cell.lower().endswith(IMAGE_SUFFIXES)), ""))
