"""One code path: the call must run where no value can be read, and agree between devices."""

import copy
import math
import re
from importlib.resources import files
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from helpers import SMALL, shared_model
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dctm_torch import DCTM, geometry
from dctm_torch import model as matcher
from dctm_torch.jobs import distributed
from dctm_torch.model import resolve_device
from dctm_torch.runtime import constants, graphs
from dctm_torch.runtime.tf32 import true_float32

VARIANTS = [{}, {"descriptor": "daisy"}, {"preset": "paper"}, {"preset": "accurate", "poses": "any"}]
TINY = SMALL | {"iterations": (1, 1), "check_inputs": False}


def convolutions_take_tf32():
    return torch.backends.cudnn.conv.fp32_precision == "tf32"


class Calls(TorchDispatchMode):
    """What the operators were, and were given."""

    def __init__(self):
        super().__init__()
        self.names, self.overloads, self.dtypes, self.paddings, self.tf32 = (set() for _ in range(5))

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **options or {})
        if operator.namespace == "aten":
            self.names.add(name := operator.overloadpacket.__name__)
            self.overloads.add(operator.__name__.removesuffix(".default"))
            self.dtypes.add(getattr(result, "dtype", None))
            self.paddings |= {arguments[3]} if name == "grid_sampler_2d" else set()
            self.tf32 |= {convolutions_take_tf32()} if name == "convolution" else set()
        return result


def outputs(model, device):
    source, target = torch.rand(2, 3, 40, 50, device=device), torch.rand(1, 3, 30, 20, device=device)
    boxes = source[:, 0, 0, :4] + 9 * torch.arange(4, device=device)
    regions = {"src_region": boxes, "tgt_region": target[0, 0] > 0} if model.config.zoom else {}
    match, points = model.match(source, target, **regions), source[:, 0, :, :2]
    at_points = match.transfer(points), match.confidence_at(points)
    return match.flow, match.affine, match.confidence, match.warp(target), *at_points, match.score


SHAPES = [(2, 2, 40, 50), (2, 40, 50, 2, 3), (2, 1, 40, 50), (2, 3, 40, 50), (2, 40, 2), (2, 40), (2,)]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_the_call_runs_on_meta_tensors(options):
    results = outputs(DCTM(device="meta", **TINY | options), "meta")
    assert [(result.shape, result.is_meta) for result in results] == [(shape, True) for shape in SHAPES]


def can_fake_cuda():
    try:
        with FakeTensorMode():
            return torch.empty(2, 2, device="cuda")[:, 0].is_cuda
    except (RuntimeError, AssertionError):
        return False


@pytest.mark.skipif(not can_fake_cuda(), reason="this torch cannot index a fake CUDA tensor without a GPU")
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_the_call_runs_on_fake_cuda_tensors_without_tf32(options, monkeypatch):
    monkeypatch.setattr(constants, "_made", {})
    model = DCTM(device="cpu", **TINY | options)
    with FakeTensorMode():
        for module in model.modules():
            for tensors in (module._parameters, module._buffers):
                for name, real in tensors.items():
                    if real is not None:
                        tensors[name] = torch.empty(real.shape, dtype=real.dtype, device="cuda")
        with Calls() as calls:
            results = outputs(model, "cuda")
    assert [(result.shape, result.is_cuda) for result in results] == [(shape, True) for shape in SHAPES]
    assert (calls.tf32, convolutions_take_tf32(), constants._made) == ({False}, True, {})


def test_tf32_stays_on_for_a_user_who_asks_and_comes_back_after_an_error(monkeypatch):
    cuda = torch.device("cuda")
    with pytest.raises(KeyError), true_float32(cuda):
        with true_float32(cuda):
            pass
        assert not convolutions_take_tf32()
        raise KeyError
    assert convolutions_take_tf32()
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    with true_float32(cuda):
        assert convolutions_take_tf32()


@pytest.fixture(scope="module")
def calls():
    models = [shared_model(**TINY | options) for options in VARIANTS]
    with Calls() as recorded:
        for model in models:
            outputs(model, "cpu")
    return recorded


def test_no_operation_loops_over_the_batch_or_waits_on_cuda(calls):
    loops = r"im2col|col2im|linalg_(?!vector_norm).*|geqrf|.*svd.*|cholesky.*|triangular_solve"
    waits = r"_local_scalar_dense|nonzero|masked_select|_?unique.*|bincount|equal|repeat_interleave|histc"
    assert "grid_sampler_2d" in calls.names
    assert [name for name in calls.names if re.fullmatch(f"{loops}|{waits}", name)] == []


def test_every_operation_has_an_mps_kernel_in_torchs_own_list(calls):
    listing = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    entries = {re.match(r"[\w.]+", entry)[0]: entry for entry in listing.split("\n- func: ")[1:]}

    def has_kernel(name):
        entry = entries[name]
        if re.search(r"^ +[\w, ]*\b(MPS|Composite\w+|Generic)\b[\w, ]*:", entry, re.MULTILINE):
            return True
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        return has_kernel(delegate[1]) if delegate else "dispatch:" not in entry

    assert not has_kernel("mkldnn_linear")
    used = {name for name in calls.overloads if not name.endswith("_for_cpu")}  # attention has one a device
    assert sorted(name for name in used if not has_kernel(name)) == []
    # Some versions of MPS lack these too.
    assert not {"logspace", "linalg_qr", "_adaptive_avg_pool2d", "adaptive_max_pool2d"} & calls.names
    assert (torch.float64 in calls.dtypes, calls.paddings) == (False, {0})


def test_a_replica_under_data_parallel_takes_the_models_features(small, astronaut):
    features, replicas = small.encode(astronaut), {}
    for module in small.modules():  # as `torch.nn.parallel.replicate` does, which needs GPUs
        replica = replicas[module] = module._replicate_for_data_parallel()
        replica._former_parameters = {name: p for name, p in module._parameters.items() if p is not None}
        vars(replica).update(module._parameters)
    for module, replica in replicas.items():
        replica._modules = {name: replicas.get(child) for name, child in module._modules.items()}
    assert torch.equal(replicas[small](astronaut, features), small(astronaut, features))


def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(RuntimeError, match=r"torch finds \d+ CUDA devices.*device='cpu'"):
        DCTM(device="cuda:99" if torch.cuda.is_available() else "cuda")


def test_another_default_device_does_not_disturb_building(small):
    with torch.device("meta"):
        model = DCTM(device="cpu", **SMALL)
    torch.testing.assert_close(model.state_dict(), small.state_dict())


@pytest.mark.parametrize(
    ("cuda", "mps", "best"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_no_device_means_the_best(monkeypatch, cuda, mps, best):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert resolve_device(None).type == best


class Recording(TorchDispatchMode):
    """Stands in for a CUDA graph: it runs the same operations again, on the same memory, without Python's."""

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        result = operator(*arguments, **options or {})
        if operator.namespace == "aten" and not operator.is_view:
            self.steps.append((operator, arguments, options or {}, result))
        return result

    def replay(self):
        for operator, arguments, options, result in self.steps:
            for old, new in zip(
                tree_leaves(result), tree_leaves(operator(*arguments, **options)), strict=True
            ):
                if isinstance(old, torch.Tensor) and old.data_ptr() != new.data_ptr():
                    old.copy_(new)


def test_a_repeated_shape_is_replayed_with_new_images_until_the_weights_move(monkeypatch, astronaut, small):
    made = []
    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: made.append(Recording()) or made[-1])
    monkeypatch.setattr(torch.cuda, "graph", lambda graph, **_: graph)
    monkeypatch.setattr(torch.cuda, "Stream", lambda _: None)
    monkeypatch.setattr(matcher, "can_replay", lambda *_: True)
    model, targets = (
        DCTM(device="cpu", cuda_graphs=True, **SMALL),
        [astronaut.roll(9 * k, 3) for k in range(4)],
    )
    flows = [model(astronaut, target) for target in targets]
    torch.testing.assert_close(flows, [small(astronaut, target) for target in targets])
    with pytest.raises(ValueError, match="floats must be in"):
        model(astronaut, 255 * astronaut)
    for _ in range(2):
        copy.deepcopy(model)(astronaut, astronaut)
    assert len(made) == 1
    model._noise = model._noise.clone()
    assert (len([model(astronaut, astronaut) for _ in range(3)]), len(made)) == (3, 2)


def test_a_graph_is_captured_on_a_stream_of_the_images_own_gpu(monkeypatch):
    streams = []
    monkeypatch.setattr(torch.cuda, "CUDAGraph", Recording)
    monkeypatch.setattr(torch.cuda, "Stream", lambda device: device)
    monkeypatch.setattr(torch.cuda, "graph", lambda graph, stream, **_: streams.append(stream) or graph)
    image = SimpleNamespace(device=torch.device("cuda:1"))
    graphs._Captured.of(lambda values: values, [SimpleNamespace(clone=lambda: image)])
    assert streams == [image.device]


@pytest.mark.parametrize(("processes", "devices", "backend"), [(2, "01", "nccl"), (3, "010", "gloo")])
def test_processes_take_the_gpus_in_turn(monkeypatch, processes, devices, backend):
    backends, taken = set(), []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(distributed.dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(distributed.dist, "init_process_group", lambda name, **_: backends.add(name))
    monkeypatch.setattr(distributed.dist, "destroy_process_group", lambda: None)
    for rank in range(processes):
        for name, value in {
            "WORLD_SIZE": processes,
            "LOCAL_WORLD_SIZE": processes,
            "LOCAL_RANK": rank,
        }.items():
            monkeypatch.setenv(name, str(value))
        with distributed.process_group(None) as device:
            taken.append(device)
    assert (taken, backends) == ([f"cuda:{index}" for index in devices], {backend})


def test_a_huge_photo_shrinks_in_steps_that_fit_cudas_shared_memory(monkeypatch, astronaut):
    huge, real, factors = geometry.resize(astronaut[:, :1], (3000, 5000)), F.interpolate, []

    def interpolate(values, size, **options):
        factors.extend(before / after for before, after in zip(values.shape[2:], size, strict=True))
        return real(values, size, **options)

    monkeypatch.setattr(F, "interpolate", interpolate)
    small = geometry.resize(huge, 8, "bicubic")
    taps = 1 + 2 * math.ceil(
        2 * max(factors)
    )  # of the filter. A block of 32 threads holds 65 floats for each
    assert 65 * taps * 4 <= 48 * 2**10
    torch.testing.assert_close(small, real(huge, (8, 8), mode="bicubic", antialias=True), atol=2e-3, rtol=0)
