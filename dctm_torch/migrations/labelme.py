"""Our LabelMe files of version 1, which counted points from a pixel's centre, as LabelMe does not."""

from typing import Any


def counts_from_centres(file: dict[str, Any]) -> bool:
    """Such a file names this package, and lacks the key in which later ones state their version."""
    return "dctm-torch" in str(file.get("description")) and "dctm" not in file
