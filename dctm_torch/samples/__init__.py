"""A few free photos, for trying things without data.

| File | Shows | By | Terms |
|---|---|---|---|
| collins.png | Eileen Collins | NASA | public domain |
| hopper.jpg | Grace Hopper | US Navy | public domain |
| camera.jpg | a man with a camera | Lav Varshney | CC0 |
| cat.jpg | Chelsea, a cat | Stefan van der Walt | CC0 |
| coffee.jpg | a cup of coffee | Rachel Michetti | CC0 |

They are the copies that scikit-image and matplotlib carry. The last three are saved again, smaller.
"""

from pathlib import Path

_FOLDER = Path(__file__).parent


def portraits() -> tuple[Path, Path]:
    """Eileen Collins and Grace Hopper."""
    return _FOLDER / "collins.png", _FOLDER / "hopper.jpg"


def photo(name: str) -> Path:
    """One of the others: camera, cat or coffee."""
    return _FOLDER / f"{name}.jpg"
