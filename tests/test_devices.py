"""One code path: the call must run where no value can be read, and agree between devices."""

import pytest
import torch
from helpers import SMALL
from torch._subclasses.fake_tensor import FakeTensorMode

from dctm_torch import DCTM, Match

VARIANTS = [{}, {"preset": "paper"}, {"preset": "accurate", "poses": "any"}, {"descriptor": "daisy"}]
TINY = SMALL | {"iterations": (1, 1), "check_inputs": False}


def outputs(model, device):
    source, target = torch.empty(2, 3, 40, 50, device=device), torch.empty(1, 3, 30, 20, device=device)
    regions = {"src_region": source[:, 0, 0, :4], "tgt_region": target[0, 0] > 0} if model.config.zoom else {}
    match, points = model.match(source, target, **regions), source[:, 0, :, :2]
    at_points = match.transfer(points), match.confidence_at(points)
    return match.flow, match.affine, match.confidence, match.warp(target), *at_points, match.score


SHAPES = [(2, 2, 40, 50), (2, 40, 50, 2, 3), (2, 1, 40, 50), (2, 3, 40, 50), (2, 40, 2), (2, 40), (2,)]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_the_call_runs_on_meta_tensors(options):
    results = outputs(DCTM(device="meta", **TINY | options), "meta")
    assert [(result.shape, result.is_meta) for result in results] == [(shape, True) for shape in SHAPES]


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build of torch")
@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_the_call_runs_on_fake_cuda_tensors(options):
    model = DCTM(device="cpu", **TINY | options)
    with FakeTensorMode():
        for module in model.modules():
            for tensors in (module._parameters, module._buffers):
                for name, real in tensors.items():
                    if real is None:
                        continue
                    tensors[name] = torch.empty(real.shape, dtype=real.dtype, device="cuda")
        results = outputs(model, "cuda")
    assert [(result.shape, result.is_cuda) for result in results] == [(shape, True) for shape in SHAPES]


def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(RuntimeError, match=r"torch finds \d+ CUDA devices.*device='cpu'"):
        DCTM(device="cuda:99" if torch.cuda.is_available() else "cuda")


def test_another_default_device_does_not_disturb_building(small):
    with torch.device("meta"):
        model = DCTM(device="cpu", **SMALL)
    torch.testing.assert_close(model.state_dict(), small.state_dict())


def test_no_device_means_the_best():
    assert DCTM(descriptor="daisy").device.type == ("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.cuda
@pytest.mark.parametrize("preset", ["default", "fast", "accurate", "paper"])
def test_cuda_agrees_with_the_cpu(preset, astronaut, tmp_path):
    target = astronaut[..., 20:220, 10:290]
    on_cpu, on_gpu = (DCTM(preset, device=device).match(astronaut, target) for device in ("cpu", "cuda"))
    assert on_gpu.flow.is_cuda
    assert (on_gpu.flow.cpu() - on_cpu.flow).norm(dim=1).median() < 2
    on_gpu.save(tmp_path / "match.dctm")
    torch.testing.assert_close(Match.load(tmp_path / "match.dctm").flow, on_gpu.flow.cpu(), atol=1e-3, rtol=0)


@pytest.mark.cuda
def test_an_unchecked_call_never_waits_for_the_gpu(astronaut):
    model, image = DCTM(device="cuda", check_inputs=False), astronaut.cuda()
    model(image, image)
    torch.cuda.set_sync_debug_mode("error")
    try:
        flow = model(image, image)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert flow.norm(dim=1).mean() < 0.5
