"""Text and JSON files, in whatever encoding they mark, and of a bounded size."""

import codecs
import json
import logging
import re
from pathlib import Path
from typing import Any

from .atomic import PathLike, check_is_file
from .code_pages import likely_code_pages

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
        raise ValueError(f"{path} is a workbook or an archive: save the sheet as CSV, or unpack it")
    try:
        text = data.decode(_unicode_encoding(data))
    except UnicodeDecodeError:
        text = _in_a_code_page(path, data)
    if "\0" in text:
        raise _not_text(path)
    return text.replace("\ufeff", "")


def _unicode_encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _in_a_code_page(path: PathLike, data: bytes) -> str:
    """As Excel's plain "CSV" and older Windows programs write text."""
    is_mixed = re.search(rb"[A-Za-z]\xc3[\x9f-\xbf][\0-\x7f]", data)  # an accented letter in UTF-8
    pages = [] if is_mixed or b"\0" in data else likely_code_pages(data)
    if len(pages) > 1:
        names = " or ".join(page.name for page in pages)
        raise ValueError(
            f"{path} may be in the encoding {names}, which give different names: save it as UTF-8"
        )
    try:
        [page] = pages
        text = data.decode(page.codec)
    except ValueError as error:
        raise _not_text(path) from error
    logging.getLogger(__name__).warning(
        "%s was read as %s. If names look wrong, save it as UTF-8", path, page.name
    )
    return text


def _not_text(path: PathLike) -> ValueError:
    return ValueError(f"{path} is not text in a known encoding: save it as UTF-8")
