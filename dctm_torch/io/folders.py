"""Finding images in folders."""

from collections.abc import Sequence
from pathlib import Path

from .images import IMAGE_SUFFIXES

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
