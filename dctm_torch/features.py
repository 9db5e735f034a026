"""Encoded images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .geometry import Size


@dataclass(frozen=True, repr=False, eq=False)
class Features:
    """What `DCTM.encode` returns, to be passed in place of the images. Its fields are not public.

    Every tensor has one shape whatever the image's, so that images of any size share a batch.
    """

    images: Tensor  # (B, 3, S, S), stretched to a square
    maps: tuple[Tensor, ...]  # the descriptor's, each (B, C, h, w)
    sizes: tuple[Size, ...]  # of the images as they were given
    encoder: str  # the settings that these depend on

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, index: int | slice) -> "Features":
        """Some of the batch. One image is still a batch, of one."""
        part = as_slice(index, len(self))
        maps = tuple(values[part] for values in self.maps)
        return replace(self, images=self.images[part], maps=maps, sizes=self.sizes[part])

    def __repr__(self) -> str:
        return f"Features({len(self)} images on {self.images.device})"

    def to(self, device: torch.device | str) -> "Features":
        return replace(self, images=self.images.to(device), maps=tuple(m.to(device) for m in self.maps))


def concatenate(parts: Sequence[Features]) -> Features:
    if len(parts) == 1:
        return parts[0]
    return Features(
        torch.cat([part.images for part in parts]),
        tuple(torch.cat(column) for column in zip(*(part.maps for part in parts), strict=True)),
        tuple(size for part in parts for size in part.sizes),
        parts[0].encoder,
    )


def broadcast(features: Features, batch: int) -> Features:
    """A batch of one as a batch of many, without copies."""
    if len(features) == batch:
        return features
    images, *maps = (values.expand(batch, -1, -1, -1) for values in (features.images, *features.maps))
    return Features(images, tuple(maps), features.sizes * batch, features.encoder)


def as_slice(index: int | slice, length: int) -> slice:
    if isinstance(index, slice):
        return index
    position = range(length)[index]
    return slice(position, position + 1)
