"""Our DINOv2 against transformers', its precisions, and the names of its tensors."""

import copy
import hashlib
import pickle
import re

import huggingface_hub
import pytest
import torch
import torch.nn.functional as F
import transformers
from helpers import SMALL, shared_model

from dctm_torch import DCTM
from dctm_torch.descriptors import weights
from dctm_torch.descriptors.backbones import DINOV2, load_backbone, normalised
from dctm_torch.descriptors.linear import has_int8
from dctm_torch.descriptors.precision import resolved

needs_int8 = pytest.mark.skipif(not has_int8(), reason="needs an x86 processor")


def assert_same_tokens(backbone, network, image):
    expected = network.eval()(normalised(image)).last_hidden_state
    tokens = backbone(image)[-1].flatten(2).mT
    torch.testing.assert_close(tokens, expected[:, -tokens.shape[1] :], atol=1e-3, rtol=0)


def test_it_gives_the_tokens_of_transformers(small, astronaut):
    network = transformers.AutoModel.from_pretrained(weights.dinov2_files(DINOV2)[1].parent)
    assert_same_tokens(small.descriptor.backbone, network, astronaut[..., :112, :140])


@pytest.mark.parametrize(
    ("kind", "options"), [("Dinov2", {"use_swiglu_ffn": True}), ("Dinov2WithRegisters", {})]
)
def test_so_do_the_other_kinds(tmp_path, astronaut, kind, options):
    sizes = {"hidden_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2, "patch_size": 14}
    config = getattr(transformers, f"{kind}Config")(**sizes, **options)
    network = getattr(transformers, f"{kind}Model")(config).requires_grad_(False)
    for parameter in network.parameters():
        parameter.add_(0.1 * torch.randn_like(parameter))
    network.save_pretrained(tmp_path)
    assert_same_tokens(load_backbone(str(tmp_path)), network, astronaut[..., :56, :84])


def test_a_state_dict_in_the_older_transformers_spelling_loads_strictly(small):
    def older(key):
        words = {"q": "query", "k": "key", "v": "value"}
        key = re.sub(r"([qkv])_proj", lambda m: "attention." + words[m[1]], key)
        return key.replace("o_proj", "output.dense")

    changed = {key: value + 1 for key, value in small.state_dict().items()}
    given = {f"flow.{older(key)}": value for key, value in changed.items()}
    assert "flow.descriptor.backbone.network.encoder.layer.3.attention.attention.key.bias" in given
    parent = torch.nn.ModuleDict({"flow": copy.deepcopy(small)})
    parent.load_state_dict(given)
    torch.testing.assert_close(parent["flow"].state_dict(), changed)


@pytest.mark.parametrize("precision", ["auto", "bfloat16", pytest.param("int8", marks=needs_int8)])
def test_a_lower_precision_gives_nearly_the_same_features(small, astronaut, precision):
    [exact], [rough] = (m.encode(astronaut).maps for m in (small, shared_model(precision=precision, **SMALL)))
    assert rough.dtype == torch.float32
    assert F.cosine_similarity(exact, rough).mean() > 0.97
    assert torch.equal(exact, rough) == (resolved(precision, torch.device("cpu")) == "float32")


@needs_int8
def test_int8_follows_the_weights_and_ignores_the_batch(astronaut):
    backbone, image = load_backbone(DINOV2), astronaut[..., :56, :56]
    backbone.precision = "int8"
    before = backbone(image)[-1]
    torch.testing.assert_close(backbone(torch.cat([image, 1 - image]))[-1][:1], before, atol=0.3, rtol=0)
    assert torch.equal(pickle.loads(pickle.dumps(backbone))(image)[-1], before)
    backbone.load_state_dict(
        {key: -value if "fc2" in key else value for key, value in backbone.state_dict().items()}
    )
    assert F.cosine_similarity(backbone(image)[-1], before).mean() < 0.8

    backbone(image := image.clone().requires_grad_())[-1].square().sum().backward()
    assert image.grad.abs().sum() > 0


def test_auto_takes_what_the_device_does_well(monkeypatch):
    assert [resolved("auto", torch.device(name)) for name in ("cuda", "mps")] == ["float16"] * 2
    otherwise = "int8" if has_int8() else "float32"
    for features, expected in (
        ({"cpu_name": "AMD EPYC", "avx512_bf16": True}, "bfloat16"),
        ({"cpu_name": "Intel Xeon", "avx512_bf16": True, "amx_bf16": True}, "bfloat16"),
        ({"cpu_name": "Intel Xeon", "avx512_bf16": True}, otherwise),
        ({}, otherwise),
    ):
        monkeypatch.setattr(torch.cpu, "get_capabilities", features.copy, raising=False)
        assert resolved("auto", torch.device("cpu")) == expected
    with pytest.raises(ValueError, match="is for x86 processors, and not for this cuda"):
        resolved("int8", torch.device("cuda"))
    with pytest.raises(ValueError, match="precision='int8' is for"):
        DCTM(device="cpu", descriptor="resnet", precision="int8")


@pytest.mark.parametrize(
    ("cache", "hub", "used"),
    [
        ({}, {"pinned": "right", "main": "other"}, "right"),
        ({}, {"main": "right"}, "right"),
        ({"main": "right"}, {}, "right"),
        ({"main": "other"}, {"pinned": "right"}, "right"),
        ({"main": "other"}, {}, "other"),
        ({}, {"main": "other"}, "other"),
        ({}, {"pinned": "other"}, "other"),
    ],
)
def test_other_weights_than_the_pinned_ones_are_never_used_in_silence(
    monkeypatch, tmp_path, caplog, cache, hub, used
):
    class Missing(huggingface_hub.errors.HfHubHTTPError):
        def __init__(self):
            pass

    def held(files, revision):
        return str(tmp_path / files[revision or "main"]) if (revision or "main") in files else None

    def download(repository, filename, revision):
        if held(hub, revision) is None:
            raise Missing
        return held(hub, revision)

    for name in ("right", "other"):
        (tmp_path / name).write_text(name)
    monkeypatch.setitem(weights._PINS, DINOV2, weights._Pin("pinned", hashlib.sha256(b"right").hexdigest()))
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_, revision: held(cache, revision))
    monkeypatch.setattr(weights, "_download", download)
    assert (weights.fetch(DINOV2), "is not the version" in caplog.text) == (
        str(tmp_path / used),
        used == "other",
    )
