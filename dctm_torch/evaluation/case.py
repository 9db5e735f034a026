"""What every benchmark is made of."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from .. import geometry
from ..geometry import Size
from ..io.images import read_image


@dataclass(frozen=True)
class Prediction:
    flow: Tensor  # (2, H, W), on the CPU
    target_size: Size
    confidence: Tensor | None = None  # (1, H, W)

    @property
    def size(self) -> Size:
        return self.flow.shape[1], self.flow.shape[2]

    @property
    def positions(self) -> Tensor:
        """(H, W, 2): where each pixel lands in the target."""
        return geometry.pixel_grid(self.size) + self.flow.movedim(0, 2)

    def read(self, values: Tensor, points: Tensor) -> Tensor:
        """Values (C, H, W) on the source's grid, at points (N, 2), as (N, C)."""
        return geometry.sample(values[None], geometry.to_unit(points, self.size)[None, None])[0, :, 0].T

    def transfer(self, points: Tensor) -> Tensor:
        return points + self.read(self.flow, points)


@dataclass(frozen=True)
class Score:
    metrics: dict[str, float]
    judged_points: list[tuple[float, bool]] = field(default_factory=list)  # confidence, and whether correct


@dataclass(frozen=True)
class Case:
    """One directed pair."""

    group: str
    name: str  # also its file in a folder of flows, less `.flo`
    source: Hashable  # a path, or an object with a `render` method
    target: Hashable
    score: Callable[[Prediction], Score]
    mirrored: bool = False
    opposite: str | None = None  # the name of the case that goes the other way


def load_picture(key: Hashable) -> Tensor:
    """The image (3, H, W) that a case names."""
    return key.render() if hasattr(key, "render") else read_image(str(key))


def pair_name(group: str, source: Path, target: Path) -> str:
    return f"{group}/{source.stem}__{target.stem}"


def wrong_layout(root: Path, benchmark: str, layout: str) -> FileNotFoundError:
    return FileNotFoundError(f"{root} is not a {benchmark} folder; expected {layout}")


def shares_within(errors: Tensor, thresholds: dict[str, float]) -> dict[str, float]:
    """The share of `errors` at or under each threshold. An error that is NaN counts as a miss."""
    return {name: float((errors <= limit).double().mean()) for name, limit in thresholds.items()}


def keypoint_score(
    prediction: Prediction, points: Tensor, truth: Tensor, unit: Tensor | float, alphas: Sequence[float]
) -> Score:
    """PCK, with errors along x and y measured in `unit` pixels."""
    errors = torch.linalg.vector_norm((prediction.transfer(points) - truth) / unit, dim=1)
    metrics = shares_within(errors, {f"PCK@{alpha}": alpha for alpha in alphas})
    if prediction.confidence is None:
        return Score(metrics)
    confidence = prediction.read(prediction.confidence, points)[:, 0]
    return Score(metrics, list(zip(confidence.tolist(), (errors <= 0.1).tolist(), strict=True)))
