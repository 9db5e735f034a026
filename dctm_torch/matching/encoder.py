"""Images of any size -> `Features` of one shape."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.profiler import record_function

from .. import geometry
from ..config import Config
from ..descriptors import Descriptor
from ..features import Features
from ..io.inputs import to_rgb
from ..solver.patches import PIXELS_PER_CELL
from .memory import images_at_once, largest_pass

_MIN_STORED_SIZE = 448  # the stored images are also what the viewer shows
_SETTINGS = (
    "descriptor",
    "backbone",
    "backbone_weights",
    "checkpoint",
    "image_size",
    "extra_sizes",
    "mirrored_sizes",
    "precision",
)


@dataclass(frozen=True)
class Encoder:
    descriptor: Descriptor
    config: Config
    device: torch.device

    @property
    def stored_size(self) -> int:
        fine = PIXELS_PER_CELL * max(self.config.fine_levels, default=0)
        return max(_MIN_STORED_SIZE, largest_pass(self.config), fine)

    @property
    def settings(self) -> str:
        """What features depend on."""
        return repr(
            [
                *(getattr(self.config, name) for name in _SETTINGS),
                self.stored_size,
                self.descriptor.handed_channels,
            ]
        )

    def __call__(self, batches: list[Tensor]) -> Features:
        """Batches of images, each of its own size, as one batch of features."""
        squares = []
        for batch in batches:
            for part in batch.split(images_at_once(self.config, batch[0].numel())):
                squares.append(geometry.resize(to_rgb(part, self.device), self.stored_size, "bicubic"))
        images = torch.cat(squares).clamp_(0, 1)
        del squares
        sizes = tuple((batch.shape[2], batch.shape[3]) for batch in batches for _ in range(len(batch)))
        parts = [self.describe(part) for part in images.split(images_at_once(self.config))]
        return Features(
            images, tuple(torch.cat(column) for column in zip(*parts, strict=True)), sizes, self.settings
        )

    def describe(self, images: Tensor, size: int | None = None) -> list[Tensor]:
        """The descriptor's maps of square images in float32: at one `size`, or the mean of all passes."""
        config = self.config

        def at(side: int) -> Tensor:
            return geometry.resize(images, side, "bicubic")

        with record_function("descriptor"):
            sides = (size,) if size else (config.image_size, *config.extra_sizes)
            passes = [self.descriptor(at(side)) for side in sides]
            if size is None:
                passes += [[m.flip(3) for m in self.descriptor(at(s).flip(3))] for s in config.mirrored_sizes]
        maps: list[Tensor] = []
        for column in zip(*passes, strict=True):
            side = max(max(values.shape[2:]) for values in column)
            stack = torch.stack([geometry.resize(values.float(), side) for values in column])
            mean, handed = stack.mean(0), self.descriptor.handed_channels
            if handed and not maps and len(passes) > len(sides):
                mean = torch.cat([mean[:, :-handed], stack[: len(sides), :, -handed:].mean(0)], 1)
            maps.append(mean)
        return maps
