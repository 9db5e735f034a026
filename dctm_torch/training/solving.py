"""Running the solver in training, on images that are encoded once and kept on the disk."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from .. import geometry
from ..features import Features
from ..io.tensors import read_tensors, write_tensors
from ..jobs.folder import weights_digest
from ..jobs.resumable import fingerprint
from ..matching.cutting import BLANK, hide
from ..matching.pair import Pair
from ..model import DCTM
from ..solver.level import Observer
from ..solver.noise import Noise
from ..solver.pyramid import Solved


@dataclass(frozen=True)
class CachedMatcher:
    model: DCTM
    folder: Path

    @cached_property
    def key(self) -> str:
        """Names all that its features depend on."""
        return fingerprint(
            self.model.pipeline.encoder.settings, weights_digest(self.model.descriptor.state_dict())
        )

    @torch.no_grad()
    def encode(self, image: Tensor, mask: Tensor | None = None) -> Features:
        """An image (1, 3, H, W) in [0, 1]. A `mask` (1, 1, H, W) is a region, without its crop."""
        encoder = self.model.pipeline.encoder
        pixels = (255 * (image if mask is None else image.where(mask, BLANK))).round().byte()
        bare = encoder.squares(pixels)
        path = (
            self.folder
            / f"{fingerprint(self.key, hashlib.sha256(pixels.numpy().tobytes()).hexdigest())}.maps"
        )
        if not path.exists():
            write_tensors(path, "maps", 1, {"maps": encoder.describe(bare.images)[0].half()})
        maps = read_tensors(path, "maps", 1)[0]["maps"].to(encoder.device, torch.float32)
        if mask is not None:
            maps = hide(maps, geometry.resize(mask.to(maps), maps.shape[-1]) > 0.5)
        return replace(bare, maps=(maps,))

    def solve(
        self,
        source: Features,
        target: Features,
        observe: Observer | None = None,
        pixel_levels: int | None = None,
    ) -> tuple[Solved, Pair]:
        """Upright, and with only the first of the levels on pixels if a number is given."""
        pipeline = self.model.pipeline
        pair = Pair(self.model.descriptor, self.model.config, source, target)
        pose = geometry.identity(2 * len(source), self.model.device)
        problem = pair.problem(pose)
        problem = replace(problem, greys=dict(list(problem.greys.items())[:pixel_levels]))
        return pipeline.solver(problem, pose, Noise(pipeline.noise_table), observe), pair
