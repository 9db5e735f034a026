"""Each way to run the product on a device, compared with the CPU. `run.py` starts these."""

import os
from contextlib import nullcontext
from functools import cache

import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, photo, write_coco

from dctm_torch import DCTM, Labeller, Match, geometry, samples
from dctm_torch.cli import main
from dctm_torch.config import PRECISIONS, PRESETS
from dctm_torch.descriptors.linear import has_int8

DEVICE = torch.device(os.environ["DCTM_TEST_DEVICE"])
IS_GPU = DEVICE.type == "cuda"
SIZES = {} if IS_GPU else SMALL | {"extra_sizes": ()}
SOURCE = photo(samples.portraits()[0], (240, 320))
TARGET = SOURCE[..., 20:220, 10:290]

needs_a_gpu = pytest.mark.skipif(not IS_GPU, reason="the CPU has nothing like it")


def model_on(device, preset="default", **options):
    return DCTM(preset, device=device, **SIZES | options)


@cache
def on_the_cpu(preset="default"):
    return model_on("cpu", preset).match(SOURCE, TARGET)


def gap(flow, reference):
    """The median, as a near tie may fall either way."""
    assert flow.isfinite().all()
    return float((flow.cpu() - reference.cpu()).norm(dim=1).median())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_agrees_and_its_match_is_saved(preset, tmp_path):
    match, reference = model_on(DEVICE, preset).match(SOURCE, TARGET), on_the_cpu(preset)
    assert match.flow.device.type == DEVICE.type
    assert gap(match.flow, reference.flow) < (2 if preset == "paper" else 0.25)
    assert (match.confidence.cpu() - reference.confidence).abs().mean() < 0.05
    match.save(tmp_path / "match.dctm")
    assert gap(Match.load(tmp_path / "match.dctm").flow, match.flow) < 1e-3


def test_poses_regions_pins_and_smoothing_agree():
    hints = {"src_region": (40, 30, 280, 210), "src_points": [[150, 100]], "tgt_points": [[139, 80]]}
    ours, reference = (
        model_on(device, poses="mirror").match(SOURCE, TARGET.flip(3), **hints).smoothed()
        for device in (DEVICE, "cpu")
    )
    assert gap(ours.flow, reference.flow) < 1


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_precision_agrees_or_is_refused(precision):
    if precision == "int8" and (IS_GPU or not has_int8()):
        with pytest.raises(ValueError, match="x86"):
            model_on(DEVICE, precision=precision)
    else:
        # By the features: a random backbone's matches are near ties, which any rounding moves.
        model = model_on(DEVICE, precision=precision)
        ours, reference = (one.encode(SOURCE).maps[0].cpu() for one in (model, model_on("cpu")))
        assert torch.cosine_similarity(ours, reference).mean() > 0.98
        assert gap(model(SOURCE, TARGET), on_the_cpu().flow) < 2


def test_gradients_agree():
    def gradient(device):
        model = model_on(device, differentiable=True)
        model(SOURCE, TARGET).square().mean().backward()
        return torch.cat([p.grad.flatten().cpu() for p in model.parameters() if p.requires_grad])

    assert torch.cosine_similarity(gradient(DEVICE), gradient("cpu"), dim=0) > 0.9


@pytest.mark.parametrize("index", range(min(2, torch.cuda.device_count()) if IS_GPU else 1))
def test_replayed_graphs_give_the_flow_of_a_plain_call(index):
    device = torch.device("cuda", index) if IS_GPU else DEVICE
    replayed, plain = model_on(device, cuda_graphs=True), model_on(device)
    for shift in (0, 6, 12, 18):
        pair = SOURCE.to(device), SOURCE.roll(shift, 3).to(device)
        assert gap(replayed(*pair), plain(*pair)) < 0.1


def test_compiled_steps_agree():
    # Inductor takes minutes to build a processor's kernels.
    with nullcontext() if IS_GPU else torch.compiler.set_stance(force_backend="aot_eager"):
        assert gap(model_on(DEVICE, compile=True)(SOURCE, TARGET), on_the_cpu().flow) < 0.25


def test_a_huge_photo_shrinks_as_on_the_cpu():
    huge = geometry.resize(SOURCE[:, :1], (4000, 6000))
    ours, reference = (geometry.resize(huge.to(device), 32, "bicubic").cpu() for device in (DEVICE, "cpu"))
    torch.testing.assert_close(ours, reference, atol=1e-3, rtol=0)


def test_training_agrees(tmp_path):
    labels = write_coco(tmp_path, SOURCE, count=4)

    def change(device, folder):
        flags = f"train --keypoints {labels} -o {folder} --steps 3 --pairs-per-step 1 --device {device}"
        assert main([*flags.split(), *SMALL_FLAGS]) == 0
        [checkpoint] = folder.glob("*.safetensors")
        return (features_with(checkpoint) - features_with("shipped")).flatten()

    def features_with(checkpoint):
        return DCTM(device="cpu", checkpoint=checkpoint, **SMALL).encode(SOURCE).maps[0]

    ours, reference = change(DEVICE, tmp_path / "ours"), change("cpu", tmp_path / "reference")
    assert (ours - reference).norm() <= 0.5 * reference.norm()


def test_a_labeller_agrees(tmp_path):
    labels = write_coco(tmp_path, SOURCE, count=5 if IS_GPU else 2)
    [ours], [reference] = (
        Labeller.fit(labels, model=model_on(device), progress=False).label(TARGET, min_score=0).annotations
        for device in (DEVICE, "cpu")
    )
    assert (ours.points - reference.points).norm(dim=1).max() < 1


def test_a_labeller_from_the_cpu_labels_a_photo_on_the_device(tmp_path):
    labeller = Labeller.fit(write_coco(tmp_path, SOURCE, count=2), model=model_on("cpu"), progress=False)
    labeller.save(path := tmp_path / "a.labeller")
    [ours] = Labeller.load(path, model=model_on(DEVICE)).label(TARGET.to(DEVICE), min_score=0).annotations
    [reference] = labeller.label(TARGET, min_score=0).annotations
    assert (ours.points - reference.points).norm(dim=1).max() < 0.5


@needs_a_gpu
def test_an_unchecked_call_never_waits_for_the_gpu():
    model, image = model_on(DEVICE, check_inputs=False), SOURCE.to(DEVICE)
    model(image, image)
    torch.cuda.set_sync_debug_mode("error")
    try:
        flow = model(image, image)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert flow.norm(dim=1).mean() < 0.5


@needs_a_gpu
def test_a_caller_can_capture_an_unchecked_call():
    model, source, target = model_on(DEVICE, check_inputs=False), SOURCE.to(DEVICE), SOURCE.to(DEVICE)
    model(source, target)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        flow = model(source, target)
    target.copy_(source.roll(12, 3))
    graph.replay()
    assert gap(flow, model(source, target)) < 0.1
