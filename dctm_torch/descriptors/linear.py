"""The backbone's linear layers, which take most of a match's time, in the quickest form for each device."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .adapters import LowRank

_MOST_WEIGHT = 63  # seven bits: without VNNI, a processor sums two products in 16 bits, which eight overflow
_MOST_VALUE, _ZERO = 127, 128
_ROUNDER = 2**23  # added to a float32 under 256, it leaves that number, rounded, in the lowest byte


def has_int8() -> bool:
    """Whether torch has oneDNN's integer kernels for this processor."""
    return torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith("AVX")


class Weights(nn.Module):
    """A weight and a bias of these shapes, left for a file to fill."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(shape))
        self.bias = nn.Parameter(torch.empty(shape[0]))


class LinearLayers(nn.Module):
    """A module whose children are `Weights`, which it applies in floats or in 8-bit integers.

    The integers are made on first use and never saved, so a `state_dict` is the same at any precision.
    """

    def __init__(self, **shapes: tuple[int, int]) -> None:
        super().__init__()
        for name, shape in shapes.items():
            self.add_module(name, Weights(*shape))
        self._packed: dict[tuple[str, ...], _Int8Layers] = {}

    def apply_layers(
        self, tokens: Tensor, int8: bool, adapter: LowRank | None, *names: str
    ) -> Sequence[Tensor]:
        """Tokens (B, N, C) through each of the named layers, and the `adapter` that corrects them all.

        With `int8` the tokens may be overwritten.
        """
        layers: list[Any] = [getattr(self, name) for name in names]
        correction = None if adapter is None else adapter(tokens)
        if not int8:
            self._packed.clear()  # this may be a step of training
            outputs = [_in_floats(tokens, layer) for layer in layers]
            return (
                outputs
                if correction is None
                else list(map(torch.add, outputs, correction.chunk(len(names), 2)))
            )
        if (packed := self._packed.get(names)) is None:
            packed = self._packed[names] = _Int8Layers(layers)
        has_graph = tokens.requires_grad or (correction is not None and correction.requires_grad)
        products = _WithGradient.apply(tokens, packed) if has_graph else packed.forward(tokens)
        return (products if correction is None else products.add_(correction)).chunk(len(names), 2)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._packed.clear()
        super()._load_from_state_dict(*arguments)

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        self._packed.clear()
        return super()._apply(*arguments, **options)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_packed": {}}


def _in_floats(tokens: Tensor, layer: Weights) -> Tensor:
    if not tokens.is_cpu or torch.compiler.is_compiling():
        return F.linear(tokens, layer.weight, layer.bias)
    # The same values. oneDNN's convolution is up to twice as fast as MKL's product on AMD processors.
    channels_last = tokens[:, None].movedim(3, 1)
    return F.conv2d(channels_last, layer.weight[..., None, None], layer.bias).movedim(1, 3)[:, 0]


class _Int8Layers:
    """Layers side by side. Training sends its gradients back through them in integers too."""

    def __init__(self, layers: Sequence[Weights]) -> None:
        self.layers = layers
        self.forward = _Int8(self._joined("weight"), self._joined("bias"))

    @cached_property
    def backward(self) -> "_Int8":
        weight = self._joined("weight").T.contiguous()
        return _Int8(weight, weight.new_zeros(len(weight)))

    def _joined(self, name: str) -> Tensor:
        return torch.cat([getattr(layer, name) for layer in self.layers]).detach().float()


class _WithGradient(torch.autograd.Function):
    """Frozen integer layers, whose rounding the gradient ignores."""

    @staticmethod
    def forward(context: Any, tokens: Tensor, layers: _Int8Layers) -> Tensor:
        context.layers = layers
        return layers.forward(tokens.clone())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.layers.backward(gradient.clone(memory_format=torch.contiguous_format)), None


class _Int8:
    """A linear map in integers, with a scale for each output and for each token.

    DINOv2 has a few huge tokens, which would set one scale for all. Nor does a result depend on its batch.
    """

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        self.bias = bias
        self.scales = weight.abs().amax(1).clamp(min=1e-12) / _MOST_WEIGHT
        self.weight = torch.ops.onednn.qlinear_prepack((weight / self.scales[:, None]).round().char(), None)
        self.zeros = torch.zeros_like(self.scales, dtype=torch.long)

    def __call__(self, tokens: Tensor) -> Tensor:
        # In place: copies of this size would cost as much time as the integers save.
        largest = torch.maximum(tokens.amax(2, keepdim=True), -tokens.amin(2, keepdim=True)).clamp_(min=1e-12)
        values = tokens.mul_(_MOST_VALUE / largest).add_(_ROUNDER + _ZERO).view(torch.int32).byte()
        inputs = values, 1 / _MOST_VALUE, _ZERO, self.weight, self.scales, self.zeros
        products = torch.ops.onednn.qlinear_pointwise(*inputs, None, 1.0, 0, torch.float32, "none", [], "")
        return torch.addcmul(self.bias, products, largest, out=products)
