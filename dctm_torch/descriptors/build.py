"""From a config to a descriptor."""

import copy

import torch
from torch import nn

from ..config import Config
from .backbones import DINOV2, load_backbone
from .base import Descriptor, ModuleDescriptor
from .checkpoint import SHIPPED_BACKBONE, Trainable, load_checkpoint, shipped_path
from .pretrained import PlainFeatures, SelfSimilarity, TokensAndSelfSimilarity

_USUAL_BACKBONE = {"resnet": "resnet18", "vgg": "vgg19"}


def build_descriptor(config: Config, seed: int, custom: nn.Module | None = None) -> Descriptor:
    """The descriptor in evaluation mode, with nothing trainable unless the config is differentiable."""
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
            descriptor = _on_backbone(config, seed)

    if isinstance(descriptor, Trainable):
        if config.checkpoint not in ("shipped", None):
            load_checkpoint(str(config.checkpoint), descriptor)
        elif config.checkpoint and descriptor.backbone.signature == SHIPPED_BACKBONE:
            load_checkpoint(shipped_path(descriptor), descriptor)
    elif config.checkpoint not in ("shipped", None):
        raise ValueError(f"checkpoint: the {config.descriptor} descriptor has nothing to load it into")

    tunable = list(descriptor.tunable_parameters()) if config.differentiable else []
    descriptor.requires_grad_(False)
    for parameter in tunable:
        parameter.requires_grad_(True)
    return descriptor.eval()


def _on_backbone(config: Config, seed: int) -> Descriptor:
    name = config.backbone or _USUAL_BACKBONE.get(config.descriptor, DINOV2)
    backbone = load_backbone(name, config.backbone_weights)
    if config.precision != "float32":
        backbone.compute_dtype = getattr(torch, config.precision)
    generator = torch.Generator().manual_seed(seed)
    if config.descriptor == "dinov2+fcss":
        return TokensAndSelfSimilarity(backbone, generator)
    if config.descriptor in ("affine-fcss", "fcss"):
        return SelfSimilarity(backbone, config.descriptor == "affine-fcss", generator)
    if not backbone.signature.startswith(config.descriptor):
        raise ValueError(f"descriptor={config.descriptor!r} does not go with backbone={name!r}")
    return PlainFeatures(backbone)
