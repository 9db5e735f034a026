"""Images whose values are labels, written back with the depth and the palette that they came with."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image
from torch import Tensor

from .atomic import PathLike, atomic_path
from .decoding import Deep, decode
from .images import own_values, write_png


@dataclass(frozen=True)
class LabelImage:
    values: np.ndarray  # (H, W, C)
    palette: list[int] | None
    suffix: str  # of a format that can hold such values

    @classmethod
    def read(cls, path: PathLike) -> Self:
        image = decode(path)
        values = own_values(image, labels=True)[0]
        if isinstance(image, Deep):
            fits_png = values[0, 0].nbytes <= 2 and values.dtype.kind in "ub"
            return cls(values, None, ".png" if fits_png else ".tif")
        palette = image.getpalette() if image.mode == "P" else None
        return cls(values, palette, ".tif" if image.mode == "CMYK" else ".png")

    def write_like(self, path: Path, labels: Tensor) -> None:
        """Write other labels (C, H, W) of the same type, to a name that ends in `suffix`."""
        values = np.ascontiguousarray(labels.movedim(0, 2).cpu().numpy())
        is_colour = values.shape[2] in (3, 4)
        values = values[..., 0] if values.shape[2] == 1 else values
        if self.suffix == ".tif":
            import tifffile

            with atomic_path(path) as partial:
                tifffile.imwrite(partial, values, photometric="rgb" if is_colour else "minisblack")
            return
        image = Image.fromarray(values)
        if self.palette is not None:
            image.putpalette(self.palette)
        write_png(path, image)
