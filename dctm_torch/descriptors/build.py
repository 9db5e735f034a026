"""From a config to a descriptor."""

import copy
import warnings

import torch
from torch import nn

from ..config import Config
from .adapted import AdaptedBackbone
from .backbones import DINOV2, DINOv2, load_backbone
from .base import Descriptor, ModuleDescriptor
from .checkpoint import SHIPPED, SHIPPED_BACKBONE, Trainable, load_checkpoint, shipped_path
from .pretrained import PlainFeatures, SelfSimilarity

_USUAL_BACKBONE = {"resnet": "resnet18", "vgg": "vgg19"}


def build_descriptor(config: Config, seed: int, custom: nn.Module | None = None) -> Descriptor:
    """The descriptor with nothing trainable unless the config is differentiable."""
    descriptor: Descriptor
    if custom is not None:
        # Freezing the caller's own module would stop its training elsewhere.
        custom = custom if config.differentiable else copy.deepcopy(custom)
        descriptor = custom if isinstance(custom, Descriptor) else ModuleDescriptor(custom)
    elif config.descriptor == "custom":
        raise ValueError("descriptor: pass the module itself, not 'custom'")
    elif config.descriptor == "daisy":
        from .daisy import Daisy  # kornia is slow to import

        descriptor = Daisy()
    else:
        with torch.device("cpu"):  # whatever the default device: the seeded generator is the CPU's
            descriptor = _on_backbone(config, seed).float()

    if isinstance(descriptor, Trainable):
        _load_weights(descriptor, config)
    elif config.checkpoint not in (*SHIPPED, None):
        raise ValueError(f"checkpoint: the {config.descriptor} descriptor has nothing to load it into")

    tunable = list(descriptor.tunable_parameters()) if config.differentiable else []
    descriptor.requires_grad_(False)
    for parameter in tunable:
        parameter.requires_grad_(True)
    return descriptor if custom is not None and config.differentiable else descriptor.eval()


def _load_weights(descriptor: Trainable, config: Config) -> None:
    if config.checkpoint is None:
        return
    if config.checkpoint not in SHIPPED:
        load_checkpoint(config.checkpoint, descriptor)
    elif config.checkpoint == "large" or descriptor.backbone.signature == SHIPPED_BACKBONE:
        load_checkpoint(shipped_path(descriptor, config.checkpoint), descriptor)
    else:
        instead = "the descriptor starts from random weights"
        if isinstance(descriptor, AdaptedBackbone) and not config.differentiable:
            descriptor.set_parts(None, None)
            instead = "its plain features are used"
        warnings.warn(
            f"The shipped weights are for {DINOV2}, not for backbone={config.backbone!r}, so {instead}. "
            "`dctm train` makes a checkpoint for it, and the preset 'large' has one for dinov2-base.",
            stacklevel=4,
        )


def _on_backbone(config: Config, seed: int) -> Descriptor:
    name = config.backbone or _USUAL_BACKBONE.get(config.descriptor, DINOV2)
    backbone = load_backbone(name, config.backbone_weights)
    if config.precision == "int8" and not isinstance(backbone, DINOv2):
        raise ValueError(f"precision='int8' is for DINOv2, and not for backbone={name!r}: use 'auto'")
    backbone.precision = config.precision
    generator = torch.Generator().manual_seed(seed)
    if config.descriptor == "dinov2+head":
        return AdaptedBackbone(backbone, seed)
    if config.descriptor in ("affine-fcss", "fcss"):
        return SelfSimilarity(backbone, config.descriptor == "affine-fcss", generator)
    if not backbone.signature.startswith(config.descriptor):
        raise ValueError(f"descriptor={config.descriptor!r} does not go with backbone={name!r}")
    return PlainFeatures(backbone)
