"""A keypoint head for small images, which learns to give what its starting weights give for larger ones."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from .. import geometry
from ..descriptors.backbones import Backbone
from ..descriptors.head import standardised
from ..descriptors.keypoint_head import KeypointHead
from ..descriptors.tokens import on_one_grid
from ..jobs.folder import weights_digest

_WEIGHT = 10.0  # against the keypoints' loss


@dataclass(frozen=True)
class Imitation:
    teacher: KeypointHead
    teacher_size: int
    student_size: int

    @property
    def settings(self) -> tuple[str, int, int]:
        """What the cached views depend on."""
        return weights_digest(self.teacher.state_dict()), self.teacher_size, self.student_size

    def encode(self, backbone: Backbone, images: Tensor) -> tuple[list[Tensor], Tensor]:
        """The student's activations for images of the teacher's size, and the features that it is to give."""
        depths = backbone(geometry.resize(images, self.student_size, "bicubic"))
        features = self.teacher(standardised(on_one_grid(backbone(images))))
        return depths, F.normalize(geometry.resize(features, depths[-1].shape[-1]), dim=1)


def imitation_loss(features: Tensor, wanted: Tensor) -> Tensor:
    """Between two maps of unit vectors (B, C, n, n)."""
    return _WEIGHT * (1 - (features * wanted).sum(1)).mean()
