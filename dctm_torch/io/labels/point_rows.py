"""Tables with a row for each point: from a spreadsheet, NumPy, pandas, napari or ImageJ."""

import logging
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ..atomic import PathLike
from ..images import IMAGE_SUFFIXES
from ..tables import HEADER_ROWS, Row, Table, unescaped
from .numbers import is_missing, is_number, parse_points
from .objects import UNNAMED, Category, LabelledObject, as_points

_FILLERS = re.compile(
    r"coordinates?|coords?|position|pos|pixels?|px$|location|centroid(?=\D)|(?<=.)point|point(?=.)"
)
# The first pair that a header has counts. napari's last two axes are y and x.
_AXES = (
    ("x", "y"),
    ("xm", "ym"),
    ("axis2", "axis1"),
    ("axis1", "axis0"),
    ("centroid1", "centroid0"),
    ("col", "row"),
    ("column", "row"),
)
_NAMES = ("name", "landmark", "keypoint", "bodypart", "node", "part", "point", "label")
_IMAGES = ("image", "imagename", "imagepath", "img", "file", "filename", "path", "photo")
_CATEGORIES, _INSTANCES = ("category",), ("instance", "individual", "object", "track")
_OTHER_UNITS = re.compile(r"[\W_](mm|cm|[uµμ]m|nm|microns?|inch(es)?|%)\W*$", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(px|pixels?)[)\]]?", re.IGNORECASE)  # in a row of its own, under the header
_SUMMARIES = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|median|sd|std|count", re.IGNORECASE)
_EXTREMES = ("min", "max")  # also fair names for points, so they count only after another summary

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Layout:
    x: int
    y: int
    rows: list[Row]
    headings: list[str]  # empty without a header

    def column(self, spellings: tuple[str, ...]) -> int | None:
        return next((self.headings.index(name) for name in spellings if name in self.headings), None)


def parse_point_rows(path: PathLike, table: Table) -> list[LabelledObject]:
    """An object for each image, if a column names them. Errors leave it to the caller to name the file."""
    layout = _by_header(table) or _without_header(path, table)
    rows = [row for row in _without_summaries(path, layout) if "".join(row.cells).strip("-")]
    width = len(layout.headings or layout.rows[0].cells)
    for row in rows:
        if any(row.cells[width:]):
            raise ValueError(f"line {row.line}: more cells than the header; quote decimal commas")
    points = parse_points([(row.line, row.at(layout.x), row.at(layout.y)) for row in rows], table.delimiter)

    texts = [k for k in range(width) if k not in (layout.x, layout.y) and _holds_text(rows, k)]
    image = layout.column(_IMAGES)
    if image is None:
        image = next(
            (k for k in texts if all(_file_name(row.at(k)).lower().endswith(IMAGE_SUFFIXES) for row in rows)),
            None,
        )
    keys = image, layout.column(_CATEGORIES), layout.column(_INSTANCES)
    candidates = [
        *(layout.column((name,)) for name in _NAMES),
        *(k for k in texts if len({row.at(k) for row in rows}) > 1 or len(rows) == 1),
        layout.column(("id",)),
    ]
    name = next((k for k in candidates if k is not None and k not in keys), None)
    visible = layout.column(("visible",))

    groups = defaultdict(list)
    for row, point in zip(rows, points, strict=True):
        groups[tuple("" if k is None else unescaped(row.at(k)) for k in keys)].append((row, point))
    return [
        LabelledObject(
            f"line {members[0][0].line}",
            Path(_file_name(file)),
            Category(
                category or UNNAMED,
                () if name is None else tuple(unescaped(row.at(name)) for row, _ in members),
            ),
            as_points([point for _, point in members]),
            hidden=frozenset(
                k
                for k, (row, _) in enumerate(members)
                if visible is not None and row.at(visible).casefold() in ("0", "false", "no")
            ),
        )
        for (file, category, _), members in groups.items()
    ]


def _by_header(table: Table) -> _Layout | None:
    for row in table.rows[:HEADER_ROWS]:
        names = [_FILLERS.sub("", heading) for heading in row.headings]
        for x, y in _AXES:
            if x in names and y in names and _fits(row, rows := table.below(row)):
                if row.headings.count(row.headings[names.index(x)]) > 1:
                    raise ValueError(
                        f"line {row.line}: several columns are headed x, and none says of which point"
                    )
                if (
                    rows
                    and len(rows[0].at(names.index(x))) < 20
                    and _UNIT.fullmatch(rows[0].at(names.index(x)))
                ):
                    rows = rows[1:]
                if unit := _OTHER_UNITS.search(row.cells[names.index(x)][:100]):
                    raise ValueError(f"line {row.line}: the points are in {unit[1]}; give them in pixels")
                if not rows:
                    raise ValueError("it has no keypoints")
                return _Layout(names.index(x), names.index(y), rows, row.headings)
    return None


def _fits(header: Row, rows: list[Row]) -> bool:
    """A comment that speaks of x and y is a header only if it has a word for each column."""
    return not header.is_comment or not rows or len(header.cells) == len(rows[0].cells)


def _without_header(path: PathLike, table: Table) -> _Layout:
    """With no x and y in a header, exactly two columns must hold numbers."""
    rows = table.data
    for comment in table.rows[:HEADER_ROWS]:
        axes = [word for word in comment.headings if word in ("x", "y", "row", "column", "col")]
        if comment.is_comment and axes[:1] in (["y"], ["row"]):
            raise ValueError(
                f"line {comment.line}: {comment} may mean y first; name each column in a header row"
            )
    if rows[0].cells == ["", "0", "1"] and len(rows) > 1:  # pandas numbers its rows and columns
        return _Layout(1, 2, rows[1:], [])
    if rows[0].cells == ["0", "1"] and len(rows) > 1:
        if all(cell.isdigit() for row in rows for cell in row.cells):
            _logger.warning(
                "%s: the first row, 0 and 1, is taken for pandas' header. If it is a point, add a header x,y",
                path,
            )
        rows = rows[1:]
    for index, row in enumerate(rows[:HEADER_ROWS]):
        numeric = [column for column, cell in enumerate(row.cells) if is_number(cell)]
        if len(numeric) == 2:
            # What stands above is a title, or points without a place. A header would name other things.
            above = [other for other in rows[:index] if len(other.cells) > 1]
            if all(is_missing(other.at(k)) for other in above for k in numeric):
                unplaced = [
                    other
                    for other in above
                    if len(other.cells) == len(row.cells) and (other.at(numeric[0]) or len(row.cells) > 2)
                ]
                return _Layout(numeric[0], numeric[1], unplaced + rows[index:], [])
        if numeric:
            break
    raise ValueError(f"cannot tell which columns of {rows[0]} are x and y; name them x and y in a header row")


def _without_summaries(path: PathLike, layout: _Layout) -> list[Row]:
    """The rows, less the totals that a spreadsheet or ImageJ puts under them."""
    rows, end = layout.rows, len(layout.rows)
    for index in range(len(rows) - 1, 0, -1):
        words = [cell.strip(" :").casefold() for cell in rows[index].cells if len(cell) < 20]
        if any(map(_SUMMARIES.fullmatch, words)) or (index == len(rows) - 1 and _is_sum(layout)):
            end = index
        elif not set(words) & set(_EXTREMES):
            break
    if end < len(rows):
        _logger.warning("%s: from line %d on, the rows are totals and not points", path, rows[end].line)
    return rows[:end]


def _is_sum(layout: _Layout) -> bool:
    """Whether the last of four or more rows adds up the others, in x and in y."""
    columns = [[row.at(k) for row in layout.rows] for k in (layout.x, layout.y)]
    if len(layout.rows) < 4 or not all(
        cell.isascii() and is_number(cell) for column in columns for cell in column
    ):
        return False
    values = ([float(cell.replace(",", ".")) for cell in column] for column in columns)
    return all(abs(sum(others) - last) < 0.02 and max(others) < last for *others, last in values)


def _holds_text(rows: list[Row], column: int) -> bool:
    flags = ("true", "false")
    return any(
        not (is_number(cell := row.at(column)) or is_missing(cell) or cell.casefold() in flags)
        for row in rows
    )


def _file_name(cell: str) -> str:
    """ImageJ adds a colon and the selection's name."""
    name, _, _ = cell.rpartition(":")
    return name if name.lower().endswith(IMAGE_SUFFIXES) else cell
