"""Labelled objects under random crops, turns and flips, with the backbone's activations cached on disk."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import safe_open
from torch import Tensor

from .. import geometry
from ..descriptors.backbones import Backbone
from ..geometry import Size
from ..io.inputs import to_rgb
from ..io.regions import Box
from ..io.tensors import write_tensors
from ..jobs.resumable import fingerprint
from ..labels.annotation import Annotation
from ..labels.names import mirrored_order
from .imitation import Imitation

VIEW_SIZE = 280  # a third cheaper than the default's 336, and a crop shows the object as large
MOST_VIEWS = 8  # of an object, unless asked otherwise
_FEW_OBJECTS = 25  # a larger category gets no more views in all than one of this size
_MAX_TURN = math.radians(20)
# A share of the views is askew: turned further, and foreshortened along any direction.
_ASKEW_SHARE, _MAX_ASKEW_TURN, _MAX_FORESHORTENING = 0.3, math.radians(50), 1.6


@dataclass(frozen=True)
class View:
    """One view of an object. Its activations stay in the file until they are read."""

    path: Path
    number: int
    points: Tensor  # (K, 2) in unit coordinates, NaN where a point has no label or is cut off
    # Without names that tell left from right, a mirror image's points compare only with other mirror images'.
    mirror_world: bool

    def activations(self) -> list[Tensor]:
        """(h, w, C) for each depth."""
        with safe_open(self.path, "pt") as file:
            names = sorted(set(file.keys()) - {"warps", "wanted"})
            return [file.get_slice(name)[self.number].clone() for name in names]

    def wanted(self) -> Tensor:
        """The teacher's features (h, w, C), if the view was encoded for an imitation."""
        with safe_open(self.path, "pt") as file:
            return file.get_slice("wanted")[self.number].clone()


def view_count(objects: int, most: int) -> int:
    """For each object in a category of this many. Every second view is mirrored."""
    return max(2, 2 * round(most * min(1, _FEW_OBJECTS / objects) / 2))


def cached_views(
    one: Annotation,
    count: int,
    backbone: Backbone,
    seed: int,
    folder: Path,
    imitation: Imitation | None = None,
) -> list[View]:
    """An object's views, encoded unless `folder` holds them."""
    content = one.image.digest()
    box = [round(value) for value in one.box]
    seen_as = VIEW_SIZE if imitation is None else imitation.settings
    settings = content, box, count, backbone.signature, str(backbone.compute_dtype), seen_as
    key = fingerprint(*settings, _ASKEW_SHARE, seed)
    path = folder / f"{key}.views"
    image = one.image.pixels()[None]
    size = image.shape[2], image.shape[3]
    if not path.exists():
        generator = torch.Generator().manual_seed(int(key, 16) >> 1)
        warps = torch.stack([_random_crop(one.box, size, k % 2 == 1, generator) for k in range(count)])
        pictures = _pictures(
            image, warps, VIEW_SIZE if imitation is None else imitation.teacher_size, generator
        )
        write_tensors(path, "views", 1, {"warps": warps} | _encode(pictures, backbone, imitation))
    with safe_open(path, "pt") as file:
        warps = file.get_tensor("warps").clone()

    points = geometry.apply(geometry.invert(warps)[:, None], geometry.to_unit(one.points, size))
    points = points.where(geometry.inside(points)[..., None], torch.nan)
    swap = mirrored_order(one.point_names)
    return [
        View(path, k, seen[swap] if k % 2 and swap else seen, k % 2 == 1 and not swap)
        for k, seen in enumerate(points)
    ]


def _pictures(image: Tensor, warps: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """The image under each warp, recoloured: (views, 3, size, size)."""
    image = to_rgb(image, torch.device("cpu"))
    views = []
    for warp in warps:
        # Shrinking first keeps the sampling from aliasing.
        spans = zip(image.shape[2:], warp[:, :2].norm(dim=1).flip(0).tolist(), strict=True)
        height, width = (min(side, math.ceil(size / span)) for side, span in spans)
        views.append(geometry.view(geometry.resize(image, (height, width)), warp[None], size))
    gamma = torch.empty(len(warps), 3, 1, 1).uniform_(-0.2, 0.2, generator=generator).exp()
    return torch.cat(views).clamp(0, 1) ** gamma


@torch.no_grad()
def _encode(pictures: Tensor, backbone: Backbone, imitation: Imitation | None) -> dict[str, Tensor]:
    pictures = pictures.to(backbone.device)
    maps = {}
    if imitation is None:
        depths = backbone(pictures)
    else:
        depths, maps["wanted"] = imitation.encode(backbone, pictures)
    maps |= {f"depth{k}": depth for k, depth in enumerate(depths)}
    return {name: values.movedim(1, 3).half().cpu() for name, values in maps.items()}


def _random_crop(box: Box, size: Size, mirrored: bool, generator: torch.Generator) -> Tensor:
    """A map (2, 3) from a view to the image. The view shows between the whole image and the box alone."""
    tightness, stretch, x, y = torch.empty(4).uniform_(-1, 1, generator=generator)
    half_image = torch.tensor(size[::-1]) / 2
    low, high = torch.tensor(box, dtype=torch.float32).view(2, 2)
    share = 0.45 + 0.45 * tightness
    half = half_image.lerp(0.6 * (high - low).clamp(min=0.5 * float((high - low).max()) + 1), share)
    half = half * (0.12 * torch.stack([stretch, -stretch])).exp()
    centre = half_image.lerp((low + high) / 2, share) + 0.08 * half * torch.stack([x, y])
    linear = _random_viewpoint(generator) * half * torch.tensor([-1.0 if mirrored else 1.0, 1.0])
    return torch.cat([linear, (centre - half_image)[:, None]], 1) / half_image[:, None]


def _random_viewpoint(generator: torch.Generator) -> Tensor:
    """A linear map (2, 2) that keeps areas."""
    chance, turn, direction, depth = torch.rand(4, generator=generator)
    turn = 2 * turn - 1
    if chance > _ASKEW_SHARE:
        return _rotation(_MAX_TURN * turn * turn.abs())
    axes = _rotation(math.pi * direction)
    lengths = _MAX_FORESHORTENING ** (torch.stack([depth, -depth]) / 2)
    return _rotation(_MAX_ASKEW_TURN * turn) @ (axes * lengths) @ axes.T


def _rotation(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()]).view(2, 2)
