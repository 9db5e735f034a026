"""Finding images in folders."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from .atomic import is_file
from .images import IMAGE_SUFFIXES
from .tables import locate, parse_table, unescaped
from .text import read_text

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst")
_LAYOUT = "expected ROOT/<class>/<image>, with at least two classes of at least two images"


def find_classes(root: Path, exclude: Sequence[str], per_class: int) -> dict[str, list[Path]]:
    """The first `per_class` images of each class folder in `root`, or in Caltech-101's inner folder."""
    if (root / "101_ObjectCategories").is_dir():
        root = root / "101_ObjectCategories"
    if not root.is_dir():
        raise FileNotFoundError(f"{root}: no such folder; {_LAYOUT}")
    folders = {path.name: path for path in sorted(root.iterdir()) if path.is_dir()}
    if unknown := sorted(set(exclude) - set(folders)):
        raise ValueError(f"cannot exclude {', '.join(unknown)}: {root} has no such class")
    classes = {}
    for name, folder in folders.items():
        files = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".")]
        images = [path for path in files if path.suffix.lower() in IMAGE_SUFFIXES][:per_class]
        if len(images) >= 2 and name not in exclude and not name.startswith("."):
            classes[name] = images
    if len(classes) < 2:
        raise ValueError(f"{root}: {_LAYOUT}")
    return classes


def find_photos(paths: Sequence[Path], skipped: Path | None = None) -> tuple[Path, dict[str, Path]]:
    """The images in folders, in text files that list them, or given one by one, but for those in `skipped`.

    Returns the folder that they are all in, and each image by its name from there.
    """
    images: list[Path] = []
    roots: list[Path] = []
    for path in map(_absolute, paths):
        if path.is_dir():
            found = list(_walk(path, skipped and _absolute(skipped)))
            roots.append(path)
        elif path.suffix.lower() in _LIST_SUFFIXES:
            found = [_absolute(image) for image in _listed(path)]
            roots += [path.parent, *(image.parent for image in found)]
        elif is_file(path):
            found = [path]
            roots.append(path.parent)
        else:
            raise FileNotFoundError(f"{path}: no such file or folder")
        if not found:
            raise ValueError(f"{path} holds no images ({', '.join(IMAGE_SUFFIXES)})")
        images += found
    if not images:
        raise ValueError("no photos were given")
    root = Path(os.path.commonpath(roots))
    return root, {image.relative_to(root).as_posix(): image for image in images}


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (resolving would rename linked photos)


def _walk(folder: Path, skipped: Path | None, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Linked folders are followed, but not in circles. Hidden ones and our own outputs are left out."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if not path.is_dir():
            if path.suffix.lower() in IMAGE_SUFFIXES:
                yield path
        elif (
            path != skipped
            and not is_file(path / "review.html")
            and path.resolve() not in (folder.resolve(), *above)
        ):
            yield from _walk(path, skipped, (folder.resolve(), *above))


def _listed(path: Path) -> list[Path]:
    """A name on each line, or a table with a column of them."""
    text = read_text(path)
    if found := parse_table(path, text).under_header(("image", "file", "filename", "path", "photo", "name")):
        names = [unescaped(row.at(found[0][0])) for row in found[1]]
    else:
        names = [line.strip().strip('"') for line in text.splitlines() if not line.startswith("# ")]
    return [locate(path.parent, name) for name in names if name]
