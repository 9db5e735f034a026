"""DINOv2's vision transformer (Oquab et al., 2024), for inference on a few of its layers.

The names and the order of its tensors are part of every saved `state_dict`, and never change.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..runtime.resampling import interpolate
from .linear import LinearLayers, Weights

# How Hugging Face's files spell them.
_OTHER_SPELLINGS = {
    r"attention\.attention\.(q|k|v)(?:uery|ey|alue)\.": r"attention.\1_proj.",
    r"attention\.output\.dense\.": "attention.o_proj.",
    r"mlp\.weights_out\.": "mlp.down_proj.",
}


@dataclass(frozen=True)
class Shape:
    """What a DINOv2's `config.json` says of it."""

    hidden_size: int = 768
    num_hidden_layers: int = 12
    num_attention_heads: int = 12
    mlp_ratio: float = 4
    use_swiglu_ffn: bool = False
    num_register_tokens: int = 0
    image_size: int = 224
    patch_size: int = 14
    layer_norm_eps: float = 1e-6


class VisionTransformer(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.embeddings = _Embeddings(shape)
        self.encoder = nn.ModuleDict(
            {"layer": nn.ModuleList(_Block(shape) for _ in range(shape.num_hidden_layers))}
        )
        self.layernorm = nn.LayerNorm(shape.hidden_size, shape.layer_norm_eps)

    def forward(self, image: Tensor, layers: Sequence[int], int8: bool = False) -> list[Tensor]:
        """Normalised images (B, 3, H, W) -> the patches' tokens (B, C, h, w) after each of `layers`."""
        rows, columns = (side // self.shape.patch_size for side in image.shape[-2:])
        hidden = self.embeddings(image)
        depths = []
        for number, block in enumerate(self.encoder["layer"].children(), 1):
            hidden = block(hidden, int8)
            if number in layers:
                tokens = self.layernorm(hidden[:, -rows * columns :])
                depths += [tokens.unflatten(1, (rows, columns)).movedim(3, 1)] * layers.count(number)
        return depths

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for key in [key for key in state if key.startswith(prefix)]:
            name = key.removeprefix(prefix)
            value = state.pop(key)
            for pattern, ours in _OTHER_SPELLINGS.items():
                name = re.sub(pattern, ours, name)
            if "mlp.weights_in." in name:
                for part, half in zip(("gate_proj", "up_proj"), value.chunk(2), strict=True):
                    state[prefix + name.replace("weights_in", part)] = half
            else:
                state[prefix + name] = value
        super()._load_from_state_dict(state, prefix, *rest)


class _Embeddings(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width = shape.hidden_size
        self.patch = shape.patch_size
        self.side = shape.image_size // shape.patch_size
        self.cls_token = nn.Parameter(torch.empty(1, 1, width))
        self.mask_token = nn.Parameter(torch.zeros(1, width))  # only DINOv2's own training reads it
        registers = shape.num_register_tokens
        self.register_tokens = nn.Parameter(torch.empty(1, registers, width)) if registers else None
        self.position_embeddings = nn.Parameter(torch.empty(1, 1 + self.side**2, width))
        self.patch_embeddings = nn.ModuleDict({"projection": Weights(width, 3, self.patch, self.patch)})

    def forward(self, image: Tensor) -> Tensor:
        projection: Any = self.patch_embeddings["projection"]
        patches = F.conv2d(image, projection.weight, projection.bias, self.patch)
        first, places = self.position_embeddings.split([1, self.side**2], 1)
        places = places.unflatten(1, (self.side, self.side)).movedim(3, 1)
        has_registers = self.register_tokens is not None
        if places.shape[2:] != patches.shape[2:]:
            resized = interpolate(
                places.float(), (patches.shape[2], patches.shape[3]), "bicubic", has_registers
            )
            places = resized.to(places.dtype)
        leading = [x for x in (self.cls_token + first, self.register_tokens) if x is not None]
        return torch.cat(
            [*(x.expand(len(image), -1, -1) for x in leading), (patches + places).flatten(2).mT], 1
        )


class _Block(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width = shape.hidden_size
        self.norm1 = nn.LayerNorm(width, shape.layer_norm_eps)
        self.attention = _Attention(width, shape.num_attention_heads)
        self.layer_scale1 = nn.ParameterDict({"lambda1": nn.Parameter(torch.empty(width))})
        self.norm2 = nn.LayerNorm(width, shape.layer_norm_eps)
        self.mlp = (_Gated if shape.use_swiglu_ffn else _Plain)(width, int(width * shape.mlp_ratio))
        self.layer_scale2 = nn.ParameterDict({"lambda1": nn.Parameter(torch.empty(width))})

    def forward(self, hidden: Tensor, int8: bool) -> Tensor:
        hidden = hidden.addcmul(self.attention(self.norm1(hidden), int8), self.layer_scale1["lambda1"])
        return hidden.addcmul(self.mlp(self.norm2(hidden), int8), self.layer_scale2["lambda1"])


class _Attention(LinearLayers):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__(**{f"{name}_proj": (width, width) for name in "qkvo"})
        self.heads = heads

    def forward(self, tokens: Tensor, int8: bool) -> Tensor:
        projected = self.apply_layers(tokens, int8, "q_proj", "k_proj", "v_proj")
        queries, keys, values = (x.unflatten(2, (self.heads, -1)).transpose(1, 2) for x in projected)
        mixed = F.scaled_dot_product_attention(queries, keys, values).transpose(1, 2).flatten(2)
        return self.apply_layers(mixed, int8, "o_proj")[0]


class _Plain(LinearLayers):
    def __init__(self, width: int, inner: int) -> None:
        super().__init__(fc1=(inner, width), fc2=(width, inner))

    def forward(self, tokens: Tensor, int8: bool) -> Tensor:
        [inner] = self.apply_layers(tokens, int8, "fc1")
        # In place where it can be: fresh memory of this size costs a processor thousands of page faults.
        needs_copy = inner.requires_grad or torch.compiler.is_compiling()
        return self.apply_layers(F.gelu(inner) if needs_copy else torch.ops.aten.gelu_(inner), int8, "fc2")[0]


class _Gated(LinearLayers):
    """SwiGLU, which the largest DINOv2 has."""

    def __init__(self, width: int, inner: int) -> None:
        inner = (int(inner * 2 / 3) + 7) // 8 * 8
        super().__init__(gate_proj=(inner, width), up_proj=(inner, width), down_proj=(width, inner))

    def forward(self, tokens: Tensor, int8: bool) -> Tensor:
        gate, values = self.apply_layers(tokens, int8, "gate_proj", "up_proj")
        return self.apply_layers(F.silu(gate) * values, int8, "down_proj")[0]
