"""The adapters and the head, against slow versions of the same."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import SMALL, shared_model

from dctm_torch import DCTM
from dctm_torch.descriptors.backbones import DINOV2, load_backbone
from dctm_torch.descriptors.head import Head
from dctm_torch.descriptors.linear import has_int8


@pytest.fixture(scope="module")
def image(astronaut):
    return astronaut[..., 20:104, 100:184]


def test_adapters_give_what_their_products_give_in_the_weights(small, image):
    descriptor = small.descriptor
    merged = copy.deepcopy(descriptor.backbone)
    blocks = merged.network.encoder["layer"][-len(descriptor.adapters) :]
    for block, adapters in zip(blocks, descriptor.adapters, strict=True):
        for part, adapter in zip((block.attention, block.mlp), adapters, strict=True):
            for names, low_rank in ((part.way_in, adapter.way_in), (part.way_out, adapter.way_out)):
                for name, change in zip(names, (low_rank.up @ low_rank.down).chunk(len(names)), strict=True):
                    getattr(part, name).weight.add_(change)
    adapted = descriptor.backbone.at_layers(image, merged.layers, descriptor.adapters)
    torch.testing.assert_close(adapted, merged(image), atol=1e-3, rtol=0)
    assert not torch.allclose(adapted[-1], descriptor.backbone(image)[-1], atol=0.1)


def test_the_backbone_that_the_labeller_shares_stays_frozen(small, image):
    small.encode(image)
    torch.testing.assert_close(small.descriptor.backbone(image), load_backbone(DINOV2)(image))


def test_an_untrained_head_upsamples_its_projection_bilinearly():
    head, tokens = Head([4, 4], torch.Generator().manual_seed(0)), torch.randn(1, 8, 3, 3)
    projected = torch.einsum("oc,bchw->bohw", head.projection[..., 0, 0], tokens)
    expected = F.normalize(F.interpolate(projected, scale_factor=2, mode="bilinear"), dim=1)
    torch.testing.assert_close(head(tokens), expected)


def test_the_heads_correction_is_a_transposed_convolution():
    head, coarse = Head([4], torch.Generator()), torch.randn(2, 256, 3, 5)
    torch.nn.init.normal_(head.upsampling)
    expected = F.conv_transpose2d(coarse, head.upsampling, stride=2, padding=1, groups=8)
    torch.testing.assert_close(head._detail(coarse), expected, atol=1e-4, rtol=0)


@pytest.mark.skipif(not has_int8(), reason="this processor has no integer kernels")
def test_the_integers_follow_an_adapter_that_changes_in_place(image):
    integers, floats = (DCTM(device="cpu", precision=name).descriptor for name in ("int8", "float32"))
    [before] = integers(image)
    for descriptor in (integers, floats):
        descriptor.adapters[-1][1].way_out.up.data.mul_(-8)
    [after] = integers(image)
    assert (
        F.cosine_similarity(after, floats(image)[0]).mean() > 0.98 > F.cosine_similarity(after, before).mean()
    )


@pytest.mark.skipif(not has_int8(), reason="this processor has no integer kernels")
def test_the_adapters_gradient_in_integers_is_that_in_floats(image):
    weights = torch.randn_like(shared_model(**SMALL).descriptor(image)[0])

    def gradient(precision):
        descriptor = DCTM(device="cpu", precision=precision, differentiable=True).descriptor
        (descriptor(image)[0] * weights).sum().backward()
        return torch.cat([values.grad.flatten() for values in descriptor.adapters[0].parameters()])

    assert 0.9 < F.cosine_similarity(gradient("int8"), gradient("float32"), dim=0) < 1
