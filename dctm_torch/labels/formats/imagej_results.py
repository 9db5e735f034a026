"""ImageJ's table of results. `Label` names the image, and a point counts from a pixel's centre."""

from ..collection import Labels
from ..format import Format
from ..point_rows import read_point_rows
from ..source import LabelFile


def recognises(file: LabelFile) -> bool:
    """Its first column numbers the rows, and has no heading."""
    if file.table is None or len(rows := file.table.data) < 2:
        return False
    headings = rows[0].headings
    return (
        headings[0] == "" and {"x", "y"} <= set(headings) and bool({"label", "slice", "area"} & set(headings))
    )


def read(file: LabelFile) -> Labels:
    assert file.table is not None
    return read_point_rows(file.path, file.table, first_frame=1)


FORMAT = Format(name="imagej-results", title="ImageJ's results", recognises=recognises, read=read, rank=1)
