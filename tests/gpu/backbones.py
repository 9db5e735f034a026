"""Seeded random backbones, for a machine that has neither the real ones nor a network."""

import torch
from safetensors.torch import save_file
from torchvision.models import resnet18

from dctm_torch.descriptors import weights
from dctm_torch.descriptors.backbones import DINOV2, RESNETS

WIDTHS = {DINOV2: 384, "facebook/dinov2-base": 768}


def stand_in_for_missing_backbones(folder):
    """From now on, a backbone that is not in Hugging Face's cache is read from `folder`."""
    fetch, made = weights.fetch, {}
    for name in (*WIDTHS, RESNETS["resnet18"]):
        try:
            fetch(name)
            print(f"{name}: the real weights")
        except OSError:
            made[name] = write_random(name, folder / name)
            print(f"{name}: not in the cache, so SEEDED RANDOM weights. Times hold, and accuracy does not")

    def fetch_or_made(name, filename="model.safetensors"):
        return str(made[name] / filename) if name in made else fetch(name, filename)

    weights.fetch = fetch_or_made


def write_random(name, folder):
    torch.manual_seed(0)
    folder.mkdir(parents=True)
    if name in WIDTHS:
        from transformers import Dinov2Config, Dinov2Model

        shape = Dinov2Config(hidden_size=WIDTHS[name], num_attention_heads=WIDTHS[name] // 64, image_size=518)
        Dinov2Model(shape).save_pretrained(folder)
    else:
        save_file(resnet18().state_dict(), folder / "model.safetensors")
    return folder
