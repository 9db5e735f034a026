"""A table with a row for each object and columns such as `nose.x`, as in SLEAP's analysis files."""

import re
from collections import defaultdict

from ...io.images import IMAGE_SUFFIXES
from ...io.numbers import as_number, parse_points
from ...io.tables import HEADER_ROWS, Row, unescaped
from ..annotation import UNNAMED, Category, annotate
from ..collection import Labels
from ..format import Format
from ..image import ImageRef
from ..source import LabelFile

_POINT_COLUMN = re.compile(r"(.+)[._ ](x|y|score|likelihood)", re.IGNORECASE)

_Columns = dict[str, dict[str, int]]  # for each point, where its x, its y and perhaps its score stand


def read(file: LabelFile) -> Labels:
    found = _header(file)
    assert file.table is not None and found is not None
    header, columns = found
    rows = file.table.below(header)
    first = min(min(axes.values()) for axes in columns.values())
    cells = [(row.line, row.at(axes["x"]), row.at(axes["y"])) for row in rows for axes in columns.values()]
    points = iter(parse_points(cells, file.table.delimiter))
    frame, track = (
        header.headings.index(name) if name in header.headings else None for name in ("frameidx", "track")
    )

    annotations = []
    for row in rows:
        name = next(
            (unescaped(cell) for cell in row.cells[:first] if cell.lower().endswith(IMAGE_SUFFIXES)), ""
        )
        scores = [as_number(row.at(axes["score"]) if "score" in axes else "") for axes in columns.values()]
        annotations.append(
            annotate(
                ImageRef(name)
                if name or frame is None
                else ImageRef(_video_of(file), frame=int(float(row.at(frame)))),
                Category(UNNAMED, tuple(columns)),
                [next(points) for _ in columns],
                scores=scores if any(score >= 0 for score in scores) else None,
                individual="" if track is None else row.at(track),
                id=f"line {row.line}",
            )
        )
    return Labels(annotations)


def _header(file: LabelFile) -> tuple[Row, _Columns] | None:
    """One such pair of headings alone is more likely a list of points, as with `pos_x`."""
    for row in file.table.data[:HEADER_ROWS] if file.table else ():
        columns: _Columns = defaultdict(dict)
        for k, cell in enumerate(row.cells):
            if found := _POINT_COLUMN.fullmatch(cell[:200]):
                columns[found[1]][found[2].lower().replace("likelihood", "score")] = k
        columns = {name: axes for name, axes in columns.items() if {"x", "y"} <= axes.keys()}
        if len(columns) >= (1 if "frameidx" in row.headings else 2) and "x" not in row.headings:
            return row, columns
    return None


def _video_of(file: LabelFile) -> str:
    """SLEAP names the file as in `labels.v001.000_clip.analysis.csv`."""
    found = re.search(r"\.\d{3}_(.+)\.analysis$", file.path.stem)
    return found[1] if found else ""


FORMAT = Format(
    name="wide-table",
    title="a table of objects",
    recognises=lambda file: bool(_header(file)),
    read=read,
    rank=1,
)
