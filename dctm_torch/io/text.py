"""Text and JSON files, in whatever encoding they mark, and of a bounded size."""

import codecs
import json
import logging
import re
from pathlib import Path
from typing import Any

from .atomic import PathLike, check_is_file

MAX_TEXT_BYTES = 128 * 2**20
MAX_JSON_VALUES = 12_000_000


def read_text(path: PathLike) -> str:
    check_is_file(path)
    if (size := Path(path).stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"{path} has {size >> 20} MiB, over the limit of {MAX_TEXT_BYTES >> 20} for a text file"
        )
    return _decode(path, Path(path).read_bytes()).rstrip("\x1a")


def parse_json(path: PathLike, text: str) -> Any:
    if sum(map(text.count, ",[{")) > MAX_JSON_VALUES:
        raise ValueError(f"{path} is over the limit of {MAX_JSON_VALUES:,} values in a JSON file")
    try:
        return json.loads(text)
    except RecursionError as error:
        raise ValueError(f"{path} is nested too deeply to be read as JSON") from error
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON ({error})") from error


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
        if re.search(rb"\xc3[\x9f-\xbf]", data):  # an accented letter in UTF-8, and nonsense in the other
            encodings.pop()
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
