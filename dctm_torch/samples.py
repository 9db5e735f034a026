"""Two public-domain portraits that our dependencies ship, for trying things without data."""

from importlib.resources import files
from pathlib import Path


def portraits() -> tuple[Path, Path]:
    """Eileen Collins (NASA, in scikit-image) and Grace Hopper (US Navy, in matplotlib)."""
    return (
        Path(str(files("skimage") / "data" / "astronaut.png")),
        Path(str(files("matplotlib") / "mpl-data" / "sample_data" / "grace_hopper.jpg")),
    )
