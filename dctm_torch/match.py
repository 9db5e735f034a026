"""The result of matching."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from . import geometry
from .features import Features, as_slice
from .geometry import Size
from .inputs import ImageLike
from .io.atomic import PathLike
from .io.tensors import read_tensors, write_tensors
from .warping import as_values, pull

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class _Side:
    """One image of each pair, and the field that starts from it, if that direction was solved."""

    size: Size
    preview: Tensor  # (B, 3, S, S) uint8, stretched to a square
    field: Tensor | None = None  # (B, n, n, 2, 3) in unit coordinates
    confidence: Tensor | None = None  # (B, 1, n, n)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


class Match:
    """A batch of dense matches, in the caller's pixels: (x, y), with pixel centres at integers.

    It holds the solver's small field. Each full-size tensor is computed when it is first read.
    """

    def __init__(self, source: _Side, target: _Side) -> None:
        if source.field is None or source.confidence is None:
            raise ValueError("this match was solved one way only: build the model with bidirectional=True")
        self._source, self._target = source, target
        self._field, self._confidence = source.field, source.confidence

    @classmethod
    def _of(cls, field: Tensor, confidence: Tensor, source: Features, target: Features) -> "Match":
        """From the pipeline's results: forward, then backward if they are twice as long."""
        sides = [_Side(x._sizes[0], x._images.detach().mul(255).round_().byte()) for x in (source, target)]
        for k, solved in enumerate(zip(field.split(len(source)), confidence.split(len(source)), strict=True)):
            sides[k] = replace(sides[k], field=solved[0], confidence=solved[1])
        return cls(*sides)

    @property
    def source_size(self) -> Size:
        """(height, width)."""
        return self._source.size

    @property
    def target_size(self) -> Size:
        """(height, width)."""
        return self._target.size

    @cached_property
    def flow(self) -> Tensor:
        """(B, 2, H, W): source pixel p matches target position p + flow(p). Channel 0 is x."""
        with torch.enable_grad():  # a first read under no_grad must not cost later ones their graph
            return geometry.flow_from_field(self._field, self.source_size, self.target_size)

    @cached_property
    def affine(self) -> Tensor:
        """(B, H, W, 2, 3): affine @ [x, y, 1] is the position in the target of source pixel (x, y)."""
        with torch.enable_grad():
            linear = geometry.linear_to_pixels(self._field[..., :2], self.source_size, self.target_size)
            linear = geometry.resize(linear.flatten(3).movedim(3, 1), self.source_size).movedim(1, 3)
            pixels = geometry.pixel_grid(self.source_size, linear.device)
            return geometry.through(linear.unflatten(3, (2, 2)), pixels, pixels + self.flow.movedim(1, 3))

    @cached_property
    def confidence(self) -> Tensor:
        """(B, 1, H, W) in [0, 1]: low where a pixel has no counterpart, or its match is likely wrong."""
        return geometry.resize(self._confidence, self.source_size).clamp(0, 1) * self.valid

    @cached_property
    def valid(self) -> Tensor:
        """(B, 1, H, W) bool: the pixels that land inside the target."""
        return geometry.inside(self.grid.detach())[:, None]

    @property
    def grid(self) -> Tensor:
        """(B, H, W, 2), to read the target with `grid_sample(..., align_corners=False)`."""
        return self._grid(self.source_size)

    @property
    def backward_flow(self) -> Tensor:
        """(B, 2, H', W'): the flow from the target to the source."""
        return self.reversed().flow

    def reversed(self) -> "Match":
        """The match from the target to the source, which a bidirectional model has already solved."""
        return Match(self._target, self._source)

    def warp(
        self, x: ImageLike, mode: str | None = None, *, size: Size | None = None, fill: float = 0
    ) -> Tensor:
        """Pull anything that covers the target onto the source's grid, as (B, C, H, W) of the same type.

        Args:
            x: a tensor (B, C, h, w), (C, h, w) or (h, w), an array (h, w[, C]), a PIL image or a path.
            mode: "bilinear", "bicubic", or "nearest" for label maps, which it never blends. None means
                bilinear for floats and 8-bit colour, and nearest for other integers.
            size: of the result. None means the source's, scaled as `x` is against the target.
            fill: the value of pixels that land outside the target.
        """
        values = as_values(x, labels=mode == "nearest").to(self._field.device)
        self._check_batch(len(values), "x")
        if size is None:
            ratios = zip(self.source_size, values.shape[2:], self.target_size, strict=True)
            height, width = (max(1, round(ours * given / theirs)) for ours, given, theirs in ratios)
            size = height, width
        return pull(values, self._grid(size), mode, fill)

    def transfer(self, points: Tensor) -> Tensor:
        """Source (x, y), as (B, N, 2) or (N, 2) -> target (x, y), as (B, N, 2)."""
        points = torch.as_tensor(points, dtype=torch.float32, device=self._field.device)
        if points.ndim not in (2, 3) or points.shape[-1] != 2:
            raise ValueError(f"points: expected shape (B, N, 2) or (N, 2), got {tuple(points.shape)}")
        points = points if points.ndim == 3 else points[None]
        batch = self._check_batch(len(points), "points")
        unit = geometry.to_unit(points, self.source_size).expand(batch, -1, -1)
        moved = geometry.transfer(self._field.expand(batch, -1, -1, -1, -1), unit)
        return geometry.to_pixels(moved, self.target_size)

    def sparse(self, *, stride: int = 8, min_confidence: float = 0.5) -> dict[str, Tensor]:
        """The confident matches of every `stride`-th pixel, with the keys of kornia's LoFTR.

        `keypoints0` and `keypoints1` are (N, 2); `confidence` and `batch_indexes` are (N,).
        """
        if stride < 1:
            raise ValueError(f"stride must be at least 1, got {stride}")
        rows, columns = (slice(min(stride, side) // 2, None, stride) for side in self.source_size)
        confidence = self.confidence[:, 0, rows, columns]
        batch, y, x = ((confidence >= min_confidence) & self.valid[:, 0, rows, columns]).nonzero().unbind(1)
        points = torch.stack([x * stride + columns.start, y * stride + rows.start], 1).float()
        return {
            "keypoints0": points,
            "keypoints1": points + self.flow[:, :, rows, columns][batch, :, y, x],
            "confidence": confidence[batch, y, x],
            "batch_indexes": batch,
        }

    def save(self, path: PathLike) -> None:
        """Write the whole match to one versioned safetensors file, atomically."""
        sides = {"source": self._source, "target": self._target}
        tensors = {
            f"{name}.{key}": value for name, side in sides.items() for key, value in side.tensors().items()
        }
        write_tensors(
            path, "match", FORMAT_VERSION, tensors, source=self.source_size, target=self.target_size
        )

    @classmethod
    def load(cls, path: PathLike) -> "Match":
        """Read what `save` wrote, onto the CPU."""
        tensors, sizes = read_tensors(path, "match", FORMAT_VERSION)

        def side(name: str) -> _Side:
            height, width = sizes[name]
            parts = [tensors.get(f"{name}.{key}") for key in ("field", "confidence")]
            return _Side((height, width), tensors[f"{name}.preview"], *parts)

        try:
            return cls(side("source"), side("target"))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path}: the match file is damaged ({error!r})") from error

    def to(self, device: torch.device | str) -> "Match":
        sides = (self._source, self._target)
        return Match(*(_Side(s.size, **{k: v.to(device) for k, v in s.tensors().items()}) for s in sides))

    def __len__(self) -> int:
        return len(self._field)

    def __getitem__(self, index: int | slice) -> "Match":
        """Some of the batch. One pair is still a batch, of one."""
        part, sides = as_slice(index, len(self)), (self._source, self._target)
        return Match(*(_Side(s.size, **{k: v[part] for k, v in s.tensors().items()}) for s in sides))

    def __repr__(self) -> str:
        return f"Match(batch={len(self)}, source_size={self.source_size}, target_size={self.target_size})"

    def _repr_html_(self) -> str:
        from .viz.viewer import notebook_frame

        return notebook_frame(self)

    def _grid(self, size: Size) -> Tensor:
        flow = (
            self.flow
            if size == self.source_size
            else geometry.flow_from_field(self._field, size, self.target_size)
        )
        return geometry.to_unit(geometry.pixel_grid(size, flow.device) + flow.movedim(1, 3), self.target_size)

    def _check_batch(self, count: int, name: str) -> int:
        if count != len(self) and 1 not in (count, len(self)):
            raise ValueError(f"{name} is a batch of {count}, and the match of {len(self)}")
        return max(count, len(self))
