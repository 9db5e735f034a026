"""`dctm batch`: a list of pairs in, a folder of results out, resumable at any point."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ..io.atomic import refuse_to_replace
from ..io.flow import write_flo
from ..io.tables import locate, read_table, write_table
from ..model import DCTM
from . import distributed, folder
from .streaming import match_pairs

_SOURCE_COLUMNS = ("source", "src", "sourceimage", "sourcepath", "imagea", "image1")
_TARGET_COLUMNS = ("target", "tgt", "targetimage", "targetpath", "imageb", "image2")


@dataclass(frozen=True)
class Job:
    line: int
    cells: tuple[str, str]  # as the list has them
    paths: tuple[Path, Path]


@dataclass(frozen=True)
class Outcome:
    job: Job
    name: str  # of the result's files, without a suffix
    error: str = ""


def read_jobs(path: Path) -> list[Job]:
    """The pairs in a list: under a header with `source` and `target`, or two columns with none."""
    table = read_table(path)
    found = table.under_header(_SOURCE_COLUMNS, _TARGET_COLUMNS)
    if found is None and max(len(row.cells) for row in table.rows) != 2:
        raise ValueError(f"{path}: expected two columns of image paths, or a header with source and target")
    (first, second), rows = found or ([0, 1], table.rows)
    jobs = [
        Job(
            row.line,
            (row.at(first), row.at(second)),
            (locate(path.parent, row.at(first)), locate(path.parent, row.at(second))),
        )
        for row in rows
        if not (row.at(0).startswith("#") and not any(row.cells[1:]))
    ]
    if not jobs:
        raise ValueError(f"{path} lists no pairs")
    return jobs


def run_batch(
    model: DCTM,
    listing: Path,
    jobs: list[Job],
    output: Path,
    *,
    flo: bool,
    batch_size: int,
    workers: int,
    cache_size: int,
) -> list[Outcome]:
    """Match what `output` does not hold yet, and write `results.csv`. Returns every row's outcome."""
    index, settings = output / "results.csv", output / folder.FILE_NAME
    refuse_to_replace([listing, *(path for job in jobs for path in job.paths)], [index, settings])
    folder.claim(output, model)

    digests: dict[Path, str] = {}
    mine = [(job, _result_name(job, digests)) for job in distributed.share(jobs)]
    errors = {name: "a path is empty" for job, name in mine if not all(job.cells)}
    suffixes = (".flo", ".dctm") if flo else (".dctm",)
    todo = {
        name: job.paths
        for job, name in mine
        if name not in errors and not all((output / f"{name}{suffix}").exists() for suffix in suffixes)
    }
    results = match_pairs(
        model, list(todo.values()), batch_size=batch_size, workers=workers, cache_size=cache_size
    )
    quiet, done = distributed.rank() > 0, len(mine) - len(todo)
    bar = tqdm(results, "matching", len(mine), initial=done, unit="pair", disable=quiet)
    for name, result in zip(todo, bar, strict=True):
        if isinstance(result, Exception):
            errors[name] = str(result)
            continue
        if flo:
            write_flo(output / f"{name}.flo", result.flow)
        result.save(output / f"{name}.dctm")

    outcomes = distributed.gather([Outcome(job, name, errors.get(name, "")) for job, name in mine])
    if distributed.rank() == 0:
        rows = [(o.job.line, *o.job.cells, "" if o.error else f"{o.name}.dctm", o.error) for o in outcomes]
        write_table(index, [("line", "source", "target", "match", "error"), *rows])
    return outcomes


def _result_name(job: Job, digests: dict[Path, str]) -> str:
    """Of safe characters only, and from the images' contents, so that an edited one is matched again."""
    for path in job.paths:
        if path not in digests:
            digests[path] = _digest(path)
    stems = (re.sub(r"[^A-Za-z0-9_]+", "_", path.stem)[:40] for path in job.paths)
    return "-".join(
        [*stems, hashlib.sha256("/".join(digests[path] for path in job.paths).encode()).hexdigest()[:12]]
    )


def _digest(path: Path) -> str:
    with suppress(OSError):
        if path.is_file():  # a device or a pipe could be read for ever
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ascii(path)  # matching will report why it cannot be read
