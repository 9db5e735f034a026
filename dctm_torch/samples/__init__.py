"""A few free photos, for trying things without data.

| File | Shows | By | Terms |
|---|---|---|---|
| collins.png | Eileen Collins | NASA | public domain |
| hopper.jpg | Grace Hopper | US Navy | public domain |
| cat.jpg | Chelsea, a cat | Stefan van der Walt | CC0 |
| coffee.jpg | a cup of coffee | Rachel Michetti | CC0 |

They are the copies that scikit-image and matplotlib carry. The last two are saved again as JPEG.
"""

from pathlib import Path

_FOLDER = Path(__file__).parent


def portraits() -> tuple[Path, Path]:
    """Eileen Collins and Grace Hopper."""
    return _FOLDER / "collins.png", _FOLDER / "hopper.jpg"


def others() -> tuple[Path, Path]:
    """A cat, and a cup of coffee."""
    return _FOLDER / "cat.jpg", _FOLDER / "coffee.jpg"
