"""DCTM as a part of someone else's network."""

import copy
import pickle
import random
from collections import Counter
from itertools import pairwise

import kornia
import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers import SMALL, shared_model
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torchvision.utils import flow_to_image

from dctm_torch import DCTM, RAFTAdapter, geometry
from dctm_torch.evaluation.speed import inspect
from dctm_torch.runtime import constants


class Parent(nn.Module):
    def __init__(self, matcher):
        super().__init__()
        self.matcher, self.head = matcher, nn.Conv2d(2, 1, 1)

    def forward(self, source, target):
        return self.head(self.matcher(source, target))


@pytest.fixture(scope="module")
def pair(astronaut, hopper):
    return geometry.resize(astronaut, (48, 64)), geometry.resize(hopper, (48, 64))


@pytest.fixture(scope="module")
def flow(small, pair):
    return small(*pair)


def test_the_flow_feeds_a_trainable_network_and_holds_no_graph(small, pair, flow):
    assert (flow.shape, flow.dtype, flow.is_inference()) == ((1, 2, 48, 64), torch.float32, False)
    assert not small(pair[0].clone().requires_grad_(), pair[1]).requires_grad
    assert not any(parameter.requires_grad for parameter in small.parameters())
    parent = Parent(small)
    parent(*pair).sum().backward()
    torch.testing.assert_close(parent.head.weight.grad.flatten(), flow.sum((0, 2, 3)))


def test_a_parents_train_changes_nothing_even_with_batch_norm(pair):
    parent = Parent(DCTM(device="cpu", descriptor="resnet", **SMALL))
    assert torch.equal(parent.eval()(*pair), parent.train()(*pair))


def test_fine_tuning_lowers_a_flow_loss(pair):
    model = DCTM(device="cpu", differentiable=True, **SMALL)
    source = pair[0].clone().requires_grad_()
    trainable = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimiser, losses = torch.optim.Adam(trainable, 1e-3), []
    for _ in range(8):
        optimiser.zero_grad()
        loss = (model(source, pair[1]) - torch.tensor([3.0, 0]).view(2, 1, 1)).norm(dim=1).mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.85 * losses[0]
    assert all(parameter.grad.isfinite().all() for parameter in trainable)
    assert 0 < source.grad.abs().sum() < float("inf")


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"descriptor": "dinov2"}], ids=str)
def test_the_gradient_reaches_everything_that_is_trainable(pair, options):
    model = DCTM(device="cpu", differentiable=True, **SMALL | options)
    model(*pair).square().mean().backward()
    gradients = [parameter.grad for parameter in model.parameters() if parameter.requires_grad]
    assert gradients
    assert all(gradient is not None and 0 < gradient.abs().sum() < float("inf") for gradient in gradients)


def test_copies_give_the_same_flow(small, pair, flow):
    other = DCTM(device="cpu", seed=5, checkpoint=None, **SMALL)
    assert not torch.equal(other(*pair), flow)
    other.load_state_dict(small.state_dict())
    for twin in (other, copy.deepcopy(small), pickle.loads(pickle.dumps(small)), DCTM(device="cpu", **SMALL)):
        assert torch.equal(twin(*pair), flow)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_other_precisions_of_inputs_and_weights(small, pair, dtype):
    source = pair[0].to(dtype)
    assert torch.equal(small(source, pair[1]), small(source.float(), pair[1]))
    cast = copy.deepcopy(Parent(small)).to(dtype)
    match = cast.matcher.match(*pair)
    assert torch.equal(match.flow, small(*pair))
    assert (cast.head.weight.dtype, match.warp(source).dtype) == (dtype, dtype)


def initialise(module):
    if isinstance(module, nn.Conv2d | nn.Linear | nn.LayerNorm | nn.BatchNorm2d):
        nn.init.normal_(module.weight)


def initialise_any_weight(module):
    if isinstance(getattr(module, "weight", None), torch.Tensor):
        nn.init.normal_(module.weight)


@pytest.mark.parametrize("options", [{}, {"descriptor": "resnet"}, {"differentiable": True}], ids=str)
def test_a_parents_initialisation_passes_the_pretrained_weights_by(options):
    parent = Parent(DCTM(device="cpu", **SMALL | options))
    before = copy.deepcopy(parent.state_dict())
    parent.apply(initialise_any_weight)
    for module in parent.modules():
        initialise(module)
    assert [name for name, value in parent.state_dict().items() if not value.equal(before[name])] == [
        "head.weight"
    ]


@pytest.mark.parametrize("options", [{}, {"descriptor": nn.Conv2d(3, 8, 8, 8)}], ids=["ours", "a user's"])
def test_so_does_that_of_transformers(options):
    from transformers import PretrainedConfig, PreTrainedModel

    class Model(PreTrainedModel):
        config_class = PretrainedConfig

    model = Model(PretrainedConfig())
    model.matcher = DCTM(device="cpu", **SMALL | options)
    before = copy.deepcopy(model.state_dict())
    model.post_init()
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.parametrize("assign", [False, True])
def test_a_model_from_the_meta_device_takes_all_that_it_needs_from_a_state_dict(small, pair, assign):
    empty = DCTM(device="meta", **SMALL)
    if not assign:
        for values in (*empty.to_empty(device="cpu").parameters(), *empty.buffers()):
            values.fill_(torch.nan)
    empty.load_state_dict(small.state_dict(), assign=assign)
    loaded, usual = empty.match(*pair), small.match(*pair)
    torch.testing.assert_close([loaded.flow, loaded.confidence], [usual.flow, usual.confidence])


@pytest.mark.filterwarnings("ignore:.*jit.trace")
def test_tracing_is_refused(small, pair):
    with pytest.raises(RuntimeError, match=r"use torch\.export"):
        torch.jit.trace(small, pair)


def test_requires_grad_on_a_parent_gives_gradients_and_can_be_taken_back(pair, flow):
    parent = Parent(DCTM(device="cpu", **SMALL)).requires_grad_()
    parent(*pair).square().mean().backward()
    assert parent.matcher.descriptor.backbone.first_weight.grad.abs().sum() > 0
    assert not parent.requires_grad_(False).matcher(*pair).requires_grad


@pytest.mark.parametrize("differentiable", [False, True])
def test_a_users_encoder_follows_its_parents_mode_only_if_it_is_trainable(pair, differentiable):
    encoder = nn.Sequential(nn.Conv2d(3, 8, 8, 8), nn.BatchNorm2d(8))
    parent = Parent(
        DCTM(device="cpu", descriptor=encoder, differentiable=differentiable, poses="upright", **SMALL)
    )
    parent.train()(*pair)
    parent.eval()(*pair)
    assert parent.matcher.descriptor.module[1].num_batches_tracked == differentiable


def test_autocast_and_memory_layout_change_nothing(small, pair, flow):
    with torch.autocast("cpu"):
        assert torch.equal(small(*pair), flow)
    assert torch.equal(small(pair[0].mT.contiguous().mT, pair[1].to(memory_format=torch.channels_last)), flow)


@pytest.mark.parametrize("differentiable", [False, True])
def test_under_distributed_data_parallel(pair, flow, tmp_path, differentiable):
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        parent = Parent(DCTM(device="cpu", differentiable=differentiable, **SMALL))
        wrapped = nn.parallel.DistributedDataParallel(parent)
        for _ in range(2):  # the second step fails if the first left a parameter without a gradient
            output = wrapped(*pair)
            output.sum().backward()
    finally:
        dist.destroy_process_group()
    torch.testing.assert_close(output, parent.head(flow), atol=1e-3, rtol=0)


def test_under_a_compiled_parent(small, pair):
    parent = Parent(small)
    torch.testing.assert_close(torch.compile(parent, backend="aot_eager")(*pair), parent(*pair))


def test_compiling_takes_a_few_small_graphs_and_changes_nothing(pair, flow):
    sizes = []

    def backend(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    with torch.compiler.set_stance(force_backend=backend):
        compiled = DCTM(device="cpu", compile=True, **SMALL)(*pair)
    assert 2 <= len(sizes) <= 8
    assert max(sizes) < 200
    torch.testing.assert_close(compiled, flow, atol=0.02, rtol=0)


def test_a_first_call_under_inference_mode_leaves_gradients_working(pair, monkeypatch):
    monkeypatch.setattr(constants, "_made", {})
    model = shared_model(descriptor="daisy", differentiable=True, **SMALL)
    with torch.inference_mode():
        model(*pair)
    model(source := pair[0].clone().requires_grad_(), pair[1]).sum().backward()
    assert source.grad.abs().sum() > 0


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"poses": "mirror"}], ids=str)
def test_a_result_does_not_depend_on_its_batch(pair, options):
    model = shared_model(**SMALL | options)
    sources = torch.cat([pair[1].flip(3), pair[0], torch.rand_like(pair[0])])
    torch.testing.assert_close(model(sources, pair[1])[1:2], model(*pair), atol=0.02, rtol=0)


@pytest.mark.slow
def test_a_small_memory_budget_gives_the_same_flow_in_less_memory(small, pair):
    frugal, sources = DCTM(device="cpu", memory_budget=8, **SMALL), torch.cat([*pair, pair[0]])
    torch.testing.assert_close(frugal(sources, pair[1]), small(sources, pair[1]), atol=0.02, rtol=0)
    sources, target = frugal.encode(sources), frugal.encode(pair[1])

    def peak(model):
        return inspect(lambda *_: model(sources, target), *pair)["peak_mib"]

    assert peak(frugal) < 0.7 * peak(small)


class Launches(TorchDispatchMode):
    """Counts the operators that do more than view or copy: layouts, and so copies, differ with sizes."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if not operator.is_view and operator.overloadpacket.__name__ not in ("clone", "_unsafe_view"):
            self.counts[operator.overloadpacket.__name__] += 1
        return operator(*arguments, **options or {})


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"poses": "mirror"}], ids=str)
def test_the_operations_do_not_grow_with_the_batch(pair, options):
    def launches(batch):
        with Launches() as mode:
            match = model.match(*(image.repeat(batch, 1, 1, 1) for image in pair))
            _ = match.affine, match.confidence, match.warp(pair[1]), match.transfer(torch.zeros(1, 2))
        return mode.counts

    model = shared_model(**SMALL | options)
    model(*pair)  # the first call also makes the constants
    assert launches(2) == launches(3) != {}


def test_no_global_state_is_touched(pair):
    def state():
        flags = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_float32_matmul_precision()
        cudnn = torch.backends.cudnn.benchmark, torch.are_deterministic_algorithms_enabled()
        return (
            torch.get_rng_state().tolist(),
            random.getstate(),
            np.random.get_state()[1].tolist(),
            flags,
            cudnn,
        )

    before = state()
    for descriptor in ("dinov2+head", "resnet"):
        DCTM(device="cpu", descriptor=descriptor, **SMALL)(*pair)
    assert state() == before


def test_features_stand_in_for_images_and_one_broadcasts(small, pair, flow):
    features = small.encode(torch.cat(pair))
    torch.testing.assert_close(small(features[0], pair[1]), flow, atol=0.02, rtol=0)
    torch.testing.assert_close(small(features, features[-1])[:1], flow, atol=0.02, rtol=0)
    other = DCTM(device="cpu", descriptor="daisy", **SMALL)
    torch.testing.assert_close(other(features[0], pair[1]), other(*pair))


def test_the_trace_has_every_step_of_every_level(model, astronaut, hopper):
    steps = model.trace(astronaut, hopper)
    assert [step.kind for step in steps] == [
        "discrete",
        "continuous",
    ] * 5  # the photos are too small for a sixth
    assert [step.level for step in steps[::2]] == [0, 1, 2, 3, 4]
    assert steps[-1].match.flow.shape == (1, 2, 240, 320)
    assert steps[-1].segments.shape == (1, 48, 48)
    torch.testing.assert_close(steps[0].energy, steps[0].data + steps[0].smoothness)


def test_the_papers_discrete_step_lowers_the_data_term_and_its_continuous_step_the_smoothness_term(
    astronaut, hopper
):
    for before, after in pairwise(shared_model("paper").trace(astronaut, hopper)):
        if after.kind == "continuous":
            assert after.smoothness < before.smoothness
        elif after.level == before.level:
            assert after.data < before.data


def test_a_gradient_flows_through_every_level(pair):
    model = DCTM(device="cpu", **SMALL | {"patch_sizes": (32, 64, 128)})
    model.solver.requires_grad_()
    model(*pair).square().mean().backward()
    assert all(rules.update.last.weight.grad.abs().sum() > 0 for rules in model.solver.rules.values())


def test_the_raft_adapter_serves_torchvision_and_kornia(model, astronaut):
    target = astronaut.roll(12, 3)
    flow = RAFTAdapter(model)(2 * astronaut - 1, 2 * target - 1, num_flow_updates=4)[-1]
    assert flow_to_image(flow).shape == (1, 3, 240, 320)
    x, y = (geometry.pixel_grid((240, 320)) + flow.movedim(1, 3)).unbind(3)
    warped = kornia.geometry.remap(target, x, y, align_corners=True)
    assert (warped - astronaut)[..., :300].abs().mean() < 0.3 * (target - astronaut).abs().mean()
    with pytest.raises(ValueError, match=r"image2: expected finite values in \[-1, 1\]"):
        RAFTAdapter(model)(astronaut, 255 * astronaut)
