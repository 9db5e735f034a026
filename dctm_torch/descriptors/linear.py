"""The backbone's linear layers, which take most of a match's time, in the quickest form for each device."""

import copy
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
        self._packed: dict[tuple[tuple[str, ...], bool], _Int8Layers] = {}

    def apply_layers(
        self, tokens: Tensor, int8: bool, adapter: LowRank | None, *names: str
    ) -> Sequence[Tensor]:
        """Tokens (B, N, C) through each of the named layers, and the `adapter` that corrects them all.

        With `int8` the tokens may be overwritten.
        """
        layers: list[Any] = [getattr(self, name) for name in names]
        if not int8:
            self._packed.clear()  # this may be a step of training
            return _in_floats(tokens, *_joined(layers, adapter)).chunk(len(names), 2)
        # An adapter that is learning stays in floats, beside the integers.
        is_learning = adapter is not None and any(values.requires_grad for values in adapter.parameters())
        correction = adapter(tokens) if adapter is not None and is_learning else None
        merged = None if is_learning else adapter
        packed = self._packed.get(key := (names, merged is not None))
        if packed is None or not packed.holds(merged):
            packed = self._packed[key] = _Int8Layers(layers, merged)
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


def _joined(layers: Sequence[Weights], adapter: LowRank | None) -> tuple[Tensor, Tensor]:
    """The weight and the bias of layers side by side. Adapting a weight is cheaper than its many outputs."""
    weight: Tensor = layers[0].weight
    bias: Tensor = layers[0].bias
    if len(layers) > 1:
        weight, bias = (
            torch.cat([layer.weight for layer in layers]),
            torch.cat([layer.bias for layer in layers]),
        )
    return weight if adapter is None else weight.addmm(adapter.up, adapter.down), bias


def _in_floats(tokens: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    if not tokens.is_cpu or torch.compiler.is_compiling():
        return F.linear(tokens, weight, bias)
    # The same values. oneDNN's convolution is up to twice as fast as MKL's product on AMD processors.
    # The stride is along a height of one. Without any, torch takes MKL's product on a single thread.
    channels_last = tokens[:, None].movedim(3, 1)
    return F.conv2d(channels_last, weight[..., None, None], bias, stride=(2, 1)).movedim(1, 3)[:, 0]


class _Int8Layers:
    """Linear layers side by side in integers, with an adapter. Gradients go back in integers too."""

    def __init__(self, layers: Sequence[Weights], adapter: LowRank | None) -> None:
        self.layers = layers
        self.adapter = copy.deepcopy(adapter)
        self.forward = _Int8(*self._floats())

    def holds(self, adapter: LowRank | None) -> bool:
        """Whether the adapter is still as it was, which a step of training or other weights may change."""
        if adapter is None or self.adapter is None:
            return adapter is self.adapter
        return all(map(torch.equal, adapter.parameters(), self.adapter.parameters()))

    @cached_property
    def backward(self) -> "_Int8":
        weight = self._floats()[0].T.contiguous()
        return _Int8(weight, weight.new_zeros(len(weight)))

    @torch.no_grad()
    def _floats(self) -> tuple[Tensor, Tensor]:
        weight, bias = _joined(self.layers, self.adapter)
        return weight.detach().float(), bias.detach().float()


class _WithGradient(torch.autograd.Function):
    """Frozen integer layers, whose rounding the gradient ignores."""

    @staticmethod
    def forward(context: Any, tokens: Tensor, layers: _Int8Layers) -> Tensor:
        context.layers = layers
        return layers.forward(tokens.clone()).detach()  # or, in torch 2.9, a view that nothing may add to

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
