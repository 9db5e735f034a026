import os
import pickle
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
import torchvision
from helpers import RELEASED, SMALL, dctm_command, run, shared_model
from safetensors.torch import save_file
from skimage.feature import daisy
from torch import nn
from transformers import Dinov2Config, Dinov2Model, Dinov2WithRegistersConfig, Dinov2WithRegistersModel

from dctm_torch import DCTM, Descriptor, geometry
from dctm_torch.descriptors import Cost, backbones, weights
from dctm_torch.descriptors.checkpoint import save_checkpoint, shipped_folder
from dctm_torch.descriptors.daisy import Daisy

BARE = SMALL | {"patch_sizes": ()}


class Patches(Descriptor):
    def forward(self, image):
        patches = nn.functional.unfold(nn.functional.avg_pool2d(image, 4), 5, padding=2)
        return [(patches - patches.mean(1, keepdim=True)).unflatten(2, (image.shape[2] // 4, -1))]


@pytest.mark.parametrize(
    "options",
    [
        *({"descriptor": name} for name in ("affine-fcss", "fcss", "dinov2", "resnet", "daisy")),
        {"descriptor": "affine-fcss", "backbone": "resnet18"},
        {"descriptor": Patches()},
    ],
    ids=str,
)
def test_each_descriptor_finds_a_shift(astronaut, options):
    flow = DCTM(device="cpu", **BARE | options)(astronaut[..., :280], astronaut[..., 40:])
    assert (flow[0, :, :, 60:] - torch.tensor([-40, 0]).view(2, 1, 1)).norm(dim=0).median() < 12


def test_a_plain_module_is_used_and_left_as_it_was(astronaut, hopper):
    module = nn.Sequential(nn.Conv2d(3, 16, 8, 4), nn.BatchNorm2d(16))

    class SameByHand(Descriptor):
        def forward(self, image):
            return [nn.functional.batch_norm(module[0](image), torch.zeros(16), torch.ones(16))]

    wrapped, by_hand = (DCTM(device="cpu", descriptor=d, **SMALL) for d in (module, SameByHand()))
    torch.testing.assert_close(wrapped(astronaut, hopper), by_hand(astronaut, hopper))
    assert module.training
    assert module[0].weight.requires_grad
    with pytest.raises(ValueError, match=r"must return one \(B, C, h, w\) tensor"):
        DCTM(device="cpu", descriptor=nn.Flatten(), **SMALL)(astronaut, astronaut)


def test_daisy_ranks_places_as_scikit_image_does(astronaut):
    image = astronaut[..., :160, 80:240]
    ours = Daisy()(image)[0][0, :, 2:18, 2:18].flatten(1).T.numpy()
    theirs = daisy(image[0].mean(0).numpy()[4:, 4:], step=8, normalization="daisy")[:16, :16].reshape(256, -1)
    assert ours.shape == theirs.shape
    assert np.corrcoef(np.corrcoef(ours).ravel(), np.corrcoef(theirs).ravel())[0, 1] > 0.8


def test_dinov2_of_another_size_loads_from_a_folder(tmp_path, astronaut):
    network = Dinov2Model(Dinov2Config(hidden_size=48, num_hidden_layers=8, num_attention_heads=2)).eval()
    network.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="not for backbone=.*plain features are used"):
        model = DCTM(device="cpu", backbone=tmp_path, **BARE | {"image_size": 224})
    assert model.descriptor.learned_state() == {}
    backbone, image = model.descriptor.backbone, astronaut[..., :56, :84]
    hidden = network(backbones.normalised(image), output_hidden_states=True).hidden_states
    for ours, layer in zip(backbone(image), (6, 7, 8), strict=True):
        expected = network.layernorm(hidden[layer][:, 1:])
        torch.testing.assert_close(ours.flatten(2).mT, expected, atol=1e-4, rtol=0)
    square = astronaut[..., :224, 48:272]
    assert model(square, square.roll(28, 3))[0, 0, :, :190].median() == pytest.approx(28, abs=4)
    (tmp_path / "model.safetensors").rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(FileNotFoundError, match=r"has no model\.safetensors"):
        DCTM(device="cpu", backbone=tmp_path)


def test_a_dinov2_with_registers_does_not_get_the_shipped_head(tmp_path):
    config = Dinov2WithRegistersConfig(
        hidden_size=384, num_attention_heads=6, mlp_ratio=1, image_size=28, patch_size=14
    )
    Dinov2WithRegistersModel(config).save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="plain features are used"):
        assert DCTM(device="cpu", backbone=tmp_path).descriptor.learned_state() == {}
    # The first release wrote such a backbone's checkpoints under the plain one's name.
    own = DCTM(device="cpu", backbone=tmp_path, checkpoint=RELEASED / "checkpoint-1-dinov2-fcss.safetensors")
    assert own.descriptor.head is not None

    save_file({"other": torch.zeros(1)}, tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match=r"model\.safetensors lacks \d+ of its tensors"):
        DCTM(device="cpu", backbone=tmp_path)


def test_a_state_dict_brings_or_drops_an_earlier_releases_heads(small, astronaut, hopper):
    model = DCTM(device="cpu", checkpoint=RELEASED / "checkpoint-1-dinov2-fcss.safetensors", **SMALL)
    plain, state, features = model(astronaut, hopper), model.state_dict(), model.encode(hopper)
    model.load_state_dict(small.state_dict())
    model.load_state_dict({"descriptor.head.centring": small.descriptor.head.centring}, strict=False)
    assert torch.equal(model(astronaut, hopper), small(astronaut, hopper))
    assert not any(parameter.requires_grad for parameter in model.parameters())
    torch.testing.assert_close(model(astronaut, features), model(astronaut, hopper))
    model.load_state_dict(state)
    assert torch.equal(model(astronaut, hopper), plain)
    assert not torch.equal(plain, small(astronaut, hopper))


def test_vgg_loads_torchvisions_layout_and_stops_at_conv3_4(tmp_path, astronaut):
    features = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["E"])
    torch.save(nn.ModuleDict({"features": features}).state_dict(), path := tmp_path / "vgg19.pth")
    model = DCTM(device="cpu", descriptor="vgg", backbone_weights=path, **SMALL)
    backbone, image = model.descriptor.backbone, astronaut[..., :32, :32]
    assert [depth.shape[-1] for depth in backbone(image)] == [16, 8, 8]
    torch.testing.assert_close(backbone(image)[-1], features[:18](backbones.normalised(image)))
    assert model(astronaut, astronaut).isfinite().all()


def test_weights_are_never_unpickled_and_never_partly_loaded(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "code.pth").write_bytes(pickle.dumps(MakesAFolder(), protocol=2))
    torch.save({"other": torch.zeros(1)}, tmp_path / "other.pth")
    for name in ("code.pth", "other.pth"):
        with pytest.raises(ValueError, match=f"{name} is not a state dict of this backbone"):
            DCTM(device="cpu", descriptor="vgg", backbone_weights=tmp_path / name)
    assert not (tmp_path / "made").exists()


def test_a_users_checkpoint_loads_only_where_it_fits(small, tmp_path, astronaut, hopper):
    untrained = DCTM(device="cpu", checkpoint=None, **SMALL)
    for values in untrained.descriptor.learned_state().values():
        values.copy_(values.half())  # as a checkpoint stores them
    save_checkpoint(path := tmp_path / "mine.safetensors", untrained.descriptor)
    flow = DCTM(device="cpu", checkpoint=path, **SMALL)(astronaut, hopper)
    assert torch.equal(flow, untrained(astronaut, hopper))
    assert not torch.equal(flow, small(astronaut, hopper))
    with pytest.raises(
        ValueError, match=r"is for dinov2\+head on dinov2-384x12, and this model is affine-fcss"
    ):
        DCTM("paper", device="cpu", checkpoint=path)


def test_shipped_checkpoints_are_small():
    sizes = [path.stat().st_size for path in shipped_folder().glob("*.safetensors")]
    assert 0 < sum(sizes) < 25e6


@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_one_file_serves_every_size(preset):
    torch.testing.assert_close(shared_model(preset).state_dict(), shared_model().state_dict())


@pytest.fixture
def dead_hub():
    """The environment of a machine whose hub refuses connections."""
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield os.environ | {"HF_ENDPOINT": f"http://127.0.0.1:{unheard.getsockname()[1]}"}


def test_a_backbone_that_cannot_be_downloaded_says_what_to_do(dead_hub, tmp_path):
    environment = dead_hub | {"HF_HUB_CACHE": str(tmp_path / "empty")}
    done = subprocess.run(
        dctm_command("demo", "-o", tmp_path), env=environment, capture_output=True, text=True
    )
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert "cannot download facebook/dinov2-small" in line
    assert "backbone=FOLDER" in line


@pytest.mark.usefixtures("small")
def test_after_the_first_run_it_works_offline(dead_hub):
    assert (
        run(
            [sys.executable, "-c", "import dctm_torch; print(dctm_torch.DCTM(device='cpu').device)"],
            env=dead_hub,
        )
        == "cpu\n"
    )


def test_a_server_that_never_answers_is_given_up_on(monkeypatch):
    monkeypatch.setattr(weights, "_PATIENCE", 0.05)
    ours, theirs = socket.socketpair()
    with ours, theirs, pytest.raises(TimeoutError, match="no answer"):
        weights._ask(lambda: ours.recv(1))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_descriptors_own_cost_is_what_either_solver_follows(preset, astronaut):
    class Rightwards(Cost):
        def __init__(self, cells, batch):
            shifts = torch.tensor([[0.2, 0], [-0.2, 0]])[:batch, None]
            self.truth = geometry.centres(cells).flatten(0, 1) + shifts

        def __call__(self, maps, cells, positions):
            return (3 * (positions - self.truth[:, cells][:, :, None]).norm(dim=4)).clamp(max=1)

    class Own(Patches):
        def cost(self, source, target, cells, budget):
            return Rightwards(cells, len(source[0]))

    flow = DCTM(preset, device="cpu", descriptor=Own(), poses="upright", **BARE | {"levels": (16, 32)})(
        astronaut, astronaut
    )
    assert flow[0, 0, :, :250].median() == pytest.approx(32, abs=6)
