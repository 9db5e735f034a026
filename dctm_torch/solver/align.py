"""The last level: alignment on pixels, for regions where both images show the same scene.

The target is warped by the field first, so plain correlation of patches serves for any affine map.
Where patches do not correlate, as between two different cars, the field is left as it was.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from .continuous import Smoother
from .guided_filter import GuidedFilter, box_mean
from .refine import shifted, soft_minimum, stencil

PIXELS_PER_CELL = 2
REACH = 2  # pixels each way
PATCH_RADIUS = 2  # cells
SMOOTHING_RADIUS = 3  # cells
EPSILON = 0.01
TEMPERATURE = 0.04
GOOD_MATCH = 0.35  # 1 - correlation
SAME_SCENE = (0.3, 0.5)  # the share of a region's texture that matches: from ignored to followed in full
MIN_CONTRAST = 0.01


def align(field: Tensor, source: Tensor, target: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """Align images (B, 3, S, S) on a lattice of `cells`.

    Returns the field, on that lattice or on its own if that is finer, and the share of the texture
    (B, 1, cells, cells) around each cell that matched.
    """
    given, field = field, geometry.resize_field(field, cells)
    side = PIXELS_PER_CELL * cells
    source = geometry.resize(source, side)
    costs, texture = _patch_costs(_detail(source), _detail(_warped(target, field, side)))

    lands = geometry.inside(geometry.positions(field))[:, None]
    matched = torch.sigmoid((GOOD_MATCH - costs.detach().amin(1, keepdim=True)) / 0.04) * lands
    shift = soft_minimum(costs, stencil(REACH, field.device), TEMPERATURE, REACH) * (2 / side)
    guided = GuidedFilter(geometry.resize(source.detach(), cells), SMOOTHING_RADIUS, EPSILON, matched + 0.02)
    aligned = Smoother(guided, smoothness=0.01)(shifted(field, shift * matched.movedim(1, 3)), coupling=0.1)

    share = _regional(matched) / (_regional(texture * lands) + 0.02)
    same_scene = ((share - SAME_SCENE[0]) / (SAME_SCENE[1] - SAME_SCENE[0])).clamp(0, 1)
    finest = max(cells, given.shape[1])
    given, aligned = (geometry.resize_field(x, finest) for x in (given, aligned))
    blend = geometry.resize(same_scene, finest)[:, 0, :, :, None, None]
    return given.lerp(aligned, blend), (same_scene * box_mean(matched, PATCH_RADIUS)).clamp(0, 1)


def _warped(target: Tensor, field: Tensor, side: int) -> Tensor:
    # Warping at twice the size and shrinking after keeps a reduction from aliasing.
    dense = min(2 * side, target.shape[-1])
    moves = geometry.flow_from_field(field, (dense, dense), (dense, dense)).movedim(1, 3) * (2 / dense)
    positions = moves + geometry.centres(dense, field.device)
    return geometry.resize(geometry.sample(geometry.resize(target, dense), positions), side)


def _detail(image: Tensor) -> Tensor:
    """Grey values (B, 1, S, S) less their local mean, with contrast evened out."""
    grey = image.mean(1, keepdim=True)
    detail = grey - box_mean(grey, 2)
    return detail * (box_mean(detail.square(), 2).clamp(min=0) + MIN_CONTRAST**2).rsqrt()


def _patch_costs(source: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """1 - correlation (B, D, n, n) at each offset of `stencil`, and the source's texture (B, 1, n, n)."""

    def patch_mean(values: Tensor) -> Tensor:
        return box_mean(F.avg_pool2d(values, PIXELS_PER_CELL), PATCH_RADIUS)

    side = source.shape[-1]
    moved = F.unfold(F.pad(target, (REACH,) * 4, "replicate"), 2 * REACH + 1).unflatten(2, (side, side))
    texture = patch_mean(source.square()).clamp(min=0)
    lengths = texture * patch_mean(moved.square()).clamp(min=0)
    return 1 - patch_mean(source * moved) * (lengths + 1e-3).rsqrt(), (texture.detach() / 0.3).clamp(max=1)


def _regional(values: Tensor) -> Tensor:
    radius = max(1, values.shape[-1] // 5)
    return box_mean(box_mean(values, radius), radius)
