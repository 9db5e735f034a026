"""The matcher outside Python's eager mode."""

import json
import sys

import numpy as np
import pytest
import torch
from helpers import SMALL, manual_commands, needs_onnx, run, shared_model
from torch import nn

from dctm_torch import RAFTAdapter, geometry
from dctm_torch.cli import main
from dctm_torch.evaluation import baseline
from dctm_torch.runtime import constants

pytestmark = pytest.mark.slow


class Network(nn.Module):
    def __init__(self, matcher):
        super().__init__()
        self.flow, self.head = RAFTAdapter(matcher), nn.Conv2d(2, 2, 1)

    def forward(self, source, target):
        return self.head(self.flow(2 * source - 1, 2 * target - 1)[-1])


@pytest.fixture(scope="module")
def pairs(astronaut, hopper):
    """Two different people, and two views of one."""
    return [(astronaut, geometry.resize(hopper, (240, 320))), (astronaut, astronaut.roll(14, 3))]


def test_the_default_model_exports(model, pairs):
    expected = model(*pairs[1])
    exported = torch.export.export(model, pairs[0]).module()
    assert (exported(*pairs[1]) - expected).norm(dim=1).median() < 0.01


def test_a_network_that_holds_the_model_exports_before_any_constant_is_made(pairs, monkeypatch):
    network = Network(shared_model(**SMALL | {"levels": (8,), "iterations": (1,), "patch_sizes": (16,)}))
    expected = network(*pairs[1])
    monkeypatch.setattr(constants, "_made", {})
    assert (torch.export.export(network, pairs[0]).module()(*pairs[1]) - expected).abs().median() < 0.01


WITHOUT_TORCH = """
import sys
sys.modules["torch"] = None
import numpy, onnxruntime
session, images = onnxruntime.InferenceSession("out/dctm.onnx"), numpy.load("images.npy")
results = [session.run(["flow", "confidence"], {"src": src, "tgt": tgt}) for src, tgt in images]
numpy.save("results.npy", [numpy.concatenate(result, 1) for result in results])
"""


def test_the_manuals_onnx_file_runs_without_torch_and_agrees(pairs, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export, benchmark = (
        line.split()[1:] for lines in manual_commands().values() for line in lines if needs_onnx(line)
    )
    assert main(export) == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["dctm.onnx"]
    np.save(tmp_path / "images.npy", np.array(pairs))
    run([sys.executable, "-c", WITHOUT_TORCH], cwd=tmp_path)
    for pair, result in zip(pairs, torch.from_numpy(np.load(tmp_path / "results.npy")), strict=True):
        match = shared_model("fast").match(*pair)
        assert (result[:, :2] - match.flow).norm(dim=1).median() < 0.1
        assert (result[:, 2:] - match.confidence).abs().mean() < 0.02

    monkeypatch.setattr(baseline, "_LONGER_SIDE", 56)
    quick = ["--presets", "fast", "--precisions", "auto", "--repeats", "1"]
    assert main([*benchmark, *quick, "-o", "."]) == 0
    assert "of baseline" in capsys.readouterr().out
    results = json.loads((tmp_path / "benchmark.json").read_text())["results"]
    assert list(results) == ["baseline", "fast, auto", "fast, auto, encoded", "ONNX Runtime"]


def test_a_lower_precision_is_refused(tmp_path, capsys):
    assert main(["export", "--set", "precision=bfloat16", "-o", str(tmp_path / "out")]) == 1
    assert "computes in float32" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
