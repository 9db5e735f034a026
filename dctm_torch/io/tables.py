"""CSV as spreadsheets save it, and CSV that spreadsheets open safely."""

import codecs
import csv
import logging
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

from .atomic import PathLike, write_bytes

# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_READ_AS_TEXT = re.compile(r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/%eE+-]*\d[\d\s.,:/%eE+-]*", re.DOTALL)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The trimmed rows that are not empty, without the columns that are."""

    rows: list[Row]
    delimiter: str

    def under_header(self, *columns: Sequence[str]) -> tuple[list[int], list[Row]] | None:
        """If a row names each column, by one of its spellings: their places, and the rows below it."""
        for index, row in enumerate(self.rows):
            names = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell).casefold() for cell in row.cells]
            places = [[names.index(name) for name in spellings if name in names] for spellings in columns]
            if all(places):
                below = [other for other in self.rows[index + 1 :] if other.cells != row.cells]
                return [found[0] for found in places], below
        return None


def read_table(path: PathLike, delimiter: str | None = None) -> Table:
    """Read a file in whatever encoding it marks, and with the delimiter that splits most rows."""
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    try:
        if delimiter:
            table = _split(text, delimiter)
        elif declared:
            table = _split(text[declared.end() :], declared[1])
        else:
            # In a tie the comma loses, as it is also a decimal mark.
            tables = [_split(text, mark) for mark in "\t;|,"]
            table = max(tables, key=lambda table: sum(len(row.cells) > 1 for row in table.rows))
    except csv.Error as error:
        raise ValueError(f"{path} is not a readable CSV file: {error}") from error
    if not table.rows:
        raise ValueError(f"{path} has no rows")
    return table


def read_text(path: PathLike) -> str:
    """A text file, in whatever encoding it marks."""
    if not Path(path).is_file():
        raise FileNotFoundError(
            f"{path}: {'a folder, not a file' if Path(path).is_dir() else 'no such file'}"
        )
    return _decode(path, Path(path).read_bytes()).rstrip("\x1a")


def locate(folder: Path, name: str) -> Path:
    """A file that a list names. A path typed on Windows is understood elsewhere too."""
    with suppress(OSError):  # a name too long to be a file's
        if (folder / name).is_file():
            return folder / name
    return folder / name.replace("\\", "/")


def write_table(path: PathLike, rows: Iterable[Sequence[str | float]]) -> None:
    """Write UTF-8 with a byte-order mark, for Excel. An apostrophe keeps a string from being read as more."""
    text = StringIO()
    for row in rows:
        csv.writer(text).writerow(
            f"'{cell}" if isinstance(cell, str) and _NOT_READ_AS_TEXT.fullmatch(cell) else cell
            for cell in row
        )
    write_bytes(path, text.getvalue().encode("utf-8-sig", "replace"))


def _decode(path: PathLike, data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook: save the sheet as CSV")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8", "cp1252"]  # Excel's plain "CSV" is the second, in western locales
    for encoding in encodings:
        try:
            text = data.decode(encoding).replace("\ufeff", "")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                logging.getLogger(__name__).warning(
                    "%s was read as Windows-1252. If names look wrong, save it as UTF-8",
                    path,
                )
            return text
    raise ValueError(f"{path} is not text in a known encoding: save it as UTF-8")


def _split(text: str, delimiter: str) -> Table:
    reader = csv.reader(StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    rows = [row for row in rows if any(row.cells)]
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    return Table(
        [Row(row.line, [row.cells[k] for k in used if k < len(row.cells)]) for row in rows], delimiter
    )
