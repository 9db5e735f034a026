"""ML-morph's CSV: the image, then `X0, Y0, X1, Y1` and so on, with y from the bottom as in TPS."""

import re

from ...io.numbers import parse_points
from ...io.tables import HEADER_ROWS, Row
from ..annotation import UNNAMED, Category, annotate
from ..collection import Labels
from ..format import Format
from ..image import ImageRef
from ..origins import Origin
from ..source import LabelFile


def read(file: LabelFile) -> Labels:
    header = _header(file)
    assert file.table is not None and header is not None
    if header.headings[0] != "id":
        raise ValueError(
            f"line {header.line}: nothing tells the direction of y. If it counts from the bottom, as in "
            "ML-morph's files, head the first column id. If from the top, head the others 1.x, 1.y and so on"
        )
    file.warn("y is taken to count from the bottom, as in ML-morph's files")
    rows, width = file.table.below(header), len(header.cells)
    for row in rows:
        if len(row.cells) > width:
            raise ValueError(f"line {row.line}: more cells than the header; quote decimal commas")
    columns = range(1, width, 2)
    cells = [(row.line, row.at(k), row.at(k + 1)) for row in rows for k in columns]
    points = iter(parse_points(cells, file.table.delimiter))
    return Labels(
        [
            annotate(
                ImageRef(row.at(0)), Category(UNNAMED), [next(points) for _ in columns], id=f"line {row.line}"
            )
            for row in rows
        ]
    )


def _header(file: LabelFile) -> Row | None:
    for row in file.table.data[:HEADER_ROWS] if file.table else ():
        if len(row.cells) > 2 and re.fullmatch(r"(x(\d+),y\2,)+", ",".join(row.headings[1:]) + ","):
            return row
    return None


FORMAT = Format(
    name="mlmorph",
    title="ML-morph",
    recognises=lambda file: _header(file) is not None,
    read=read,
    origin=Origin.BOTTOM,
    rank=1,
)
