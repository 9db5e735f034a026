"""Text and JSON files, in Unicode, and of a bounded size."""

import json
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
        raise ValueError(f"{path} is a workbook or an archive: save the sheet as CSV, or unpack it")
    # Older encodings are not guessed: on a label file's few words, the detectors garble names.
    problem = f"{path} is not text in the encoding UTF-8 or UTF-16: save it as UTF-8 (in Excel, as CSV UTF-8)"
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise ValueError(problem) from error
    if "\0" in text:
        raise ValueError(problem)
    return text.replace("\ufeff", "")
