"""A plane seen in perspective: a still background, a wall, or an object that moves as one."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from .linalg import eye_like, solve_positive

# Steps are held back in the linear part and more in the perspective, which a small region leaves open.
_LINEAR_DAMPING, _PERSPECTIVE_DAMPING = 0.004, 0.01
_MIN_DEPTH = 0.2  # keeps the horizon off the image
_FIT_CELLS = 32  # along a side; more add time and nothing else


@dataclass(frozen=True)
class Plane:
    """A homography for each pair, of points measured from its own `origin`."""

    origin: Tensor  # (B, 1, 2)
    entries: Tensor  # (B, 8): the matrix row by row, without its last entry, which is 1

    @classmethod
    def of_map(cls, maps: Tensor, origin: Tensor) -> "Plane":
        """From affine maps (B, 2, 3), with origins (B, 2)."""
        moved = torch.cat([maps[..., :2], geometry.apply(maps, origin)[..., None]], 2)
        return cls(origin[:, None], F.pad(moved.flatten(1), (0, 2)))

    def field(self, cells: int) -> Tensor:
        points = geometry.centres(cells, self.entries.device).flatten(0, 1)
        positions, depth = self._project(points)
        linear = self._top_rows[..., :2] - positions[..., None] * self.entries[:, None, None, 6:]
        return geometry.through(linear / depth[..., None], points, positions).unflatten(1, (cells, cells))

    def fitted(self, field: Tensor, weights: Tensor, tolerances: tuple[float, ...]) -> "Plane":
        """Fitted to a field under `weights` (B, 1, n, n), discounting cells that miss by each tolerance."""
        plane, stride = self, max(1, field.shape[1] // _FIT_CELLS)
        points = geometry.centres(field.shape[1], field.device)[::stride, ::stride].flatten(0, 1)
        wanted = geometry.positions(field)[:, ::stride, ::stride].flatten(1, 2)
        weights = weights[:, 0, ::stride, ::stride].flatten(1)
        # A cell gives two equations, one along each axis.
        axes = torch.eye(2, dtype=points.dtype, device=points.device).repeat_interleave(len(points), 0)
        for tolerance in tolerances:
            residual = wanted - plane._project(points)[0]
            share = weights / (1 + residual.square().sum(2) / tolerance**2).square()
            plane = plane._step(points.repeat(2, 1), axes, residual.mT.flatten(1), share.repeat(1, 2))
        return plane

    def polished(
        self, source: Tensor, target: Tensor, weights: Tensor, tolerances: tuple[float, ...]
    ) -> "Plane":
        """Fitted to grey images (B, 1, S, S) under `weights` of that size, as Lucas and Kanade do.

        Pixels whose grey values differ by a tolerance are discounted, as they show something else.
        """
        plane, side = self, source.shape[-1]
        points = geometry.centres(side, source.device).flatten(0, 1)
        padded = F.pad(target, (1, 1, 1, 1), "replicate") * (side / 4)
        slopes = (
            padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2],
            padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1],
        )
        stack, share = torch.cat([target, *slopes], 1), weights.flatten(1)
        for tolerance in tolerances:
            positions = plane._project(points)[0]
            read = geometry.sample(stack, positions[:, None])[:, :, 0]
            residual = source.flatten(1) - read[:, 0]
            lighting = (residual * share).sum(1, keepdim=True) / (share.sum(1, keepdim=True) + 1e-9)
            residual = residual - lighting
            share = (
                weights.flatten(1)
                * geometry.inside(positions)
                / (1 + (residual / tolerance).square()).square()
            )
            plane = plane._step(points, read[:, 1:].mT, residual, share)
        return plane

    @property
    def _top_rows(self) -> Tensor:
        return self.entries[:, :6].view(-1, 1, 2, 3)

    def _project(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Where points (P, 2) land (B, P, 2), and the denominators (B, P, 1)."""
        x, y = (points - self.origin).mT[:, :, None].unbind(1)
        rows = F.pad(self.entries, (0, 1), value=1.0).view(-1, 3, 3, 1)
        projected = rows[:, :, 2].addcmul(rows[:, :, 0], x).addcmul_(rows[:, :, 1], y)
        depth = projected[:, 2:].clamp(min=_MIN_DEPTH)
        return (projected[:, :2] / depth).mT, depth.mT

    def _step(self, points: Tensor, directions: Tensor, residual: Tensor, weights: Tensor) -> "Plane":
        """One Gauss-Newton step: each point's move, dotted with its direction, should equal its residual."""
        positions, depth = self._project(points)
        directions = (directions / depth).mT
        basis = F.pad((points - self.origin).mT, (0, 0, 0, 1), value=1.0)
        along = (directions * positions.mT).sum(1, keepdim=True)
        slopes = torch.cat([directions[:, :1] * basis, directions[:, 1:] * basis, -along * basis[:, :2]], 1)
        weighted = slopes * weights[:, None]
        normal, right = weighted @ slopes.mT, weighted @ residual[..., None]
        scale = (normal[:, 2, 2] + normal[:, 5, 5] + 1e-9)[:, None, None] / 2
        entry = torch.arange(8, device=normal.device)
        damping = (
            torch.where(entry < 6, _LINEAR_DAMPING * (entry % 3 < 2).to(normal.dtype), _PERSPECTIVE_DAMPING)
            + 1e-4
        )
        change = solve_positive(normal / scale + damping * eye_like(normal), right / scale, floor=1e-4)
        return replace(self, entries=self.entries + change[..., 0])
