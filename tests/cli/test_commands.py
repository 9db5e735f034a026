import csv
import json
import shutil
import sys
from importlib.metadata import version

import numpy as np
import pytest
import torch
from helpers import QUICK_FLAGS, SMALL_FLAGS, dctm_command, missing_outputs, run
from PIL import Image

from dctm_torch import Match, viz
from dctm_torch.cli import main
from dctm_torch.evaluation import baseline
from dctm_torch.io import read_flo, read_kitti
from dctm_torch.io.images import to_pil


@pytest.fixture
def folder(tmp_path, astronaut, monkeypatch):
    """The target is the source moved 20 px to the left."""
    to_pil(astronaut[0, :, :, :280]).save(tmp_path / "src.png")
    to_pil(astronaut[0, :, :, 20:]).save(tmp_path / "tgt.png")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_match_writes_everything(folder):
    (folder / "points.csv").write_text("Name;X;Y\n=eye;127,5;47\n", "utf-16")
    labels = Image.fromarray(np.where(np.arange(300) < 130, 3, 9).astype(np.uint8)[None].repeat(240, 0))
    labels.putpalette(range(30))
    labels.save("mask.png")
    extras = ["--keypoints", "points.csv", "--mask", "mask.png", "--kitti", "--morph"]
    assert main(["match", "src.png", "tgt.png", "-o", "out", *extras, *QUICK_FLAGS]) == 0

    assert not missing_outputs("match", folder / "out")
    flow = read_flo("out/flow.flo")
    assert flow[0].median() == pytest.approx(-20, abs=2)
    assert torch.equal(Match.load("out/match.dctm").flow[0], flow)
    torch.testing.assert_close(read_kitti("out/flow-kitti.png")[0], flow, atol=0.01, rtol=0)
    [row] = csv.DictReader((folder / "out/matched-keypoints.csv").read_text("utf-8-sig").splitlines())
    assert (row["name"], float(row["target_x"])) == ("'=eye", pytest.approx(107.5, abs=3))
    mask = Image.open("out/warped-mask.png")
    assert (mask.mode, mask.getpalette()[:30], mask.size) == ("P", list(range(30)), (280, 240))
    assert (np.asarray(mask)[100, [140, 160]].tolist(), set(np.unique(mask)) - {0}) == ([3, 9], {3, 9})
    assert np.abs(np.asarray(Image.open("out/warped.png"), float) - Image.open("src.png"))[:, 30:].mean() < 15
    assert all(
        (folder / "out" / name).stat().st_size > 5000 for name in ("overview.png", "viewer.html", "morph.gif")
    )


def test_regions_gaps_and_a_second_run_into_one_folder(folder, capsys, caplog):
    (folder / "points.csv").write_text("part,x,y\neye,127,47\nlamp,,\nfar,900,5\n")
    boxes = ["--src-box", "-5", "0", "200", "150", "--tgt-box", "0,0,180,150", "--set", "patch_sizes=32"]
    assert (
        main(["match", *boxes, "src.png", "tgt.png", "-o", "out", "--keypoints", "points.csv", *QUICK_FLAGS])
        == 0
    )
    eye, lamp, far = csv.reader(
        (folder / "out/matched-keypoints.csv").read_text("utf-8-sig").splitlines()[1:]
    )
    assert (float(eye[3]), lamp, far[5]) == (pytest.approx(107, abs=3), ["lamp", *[""] * 5], "0.0")
    assert "1 of 3 points lie outside" in caplog.text
    assert Match.load("out/match.dctm").confidence[..., 150:, :].max() == 0
    assert "score is low" not in capsys.readouterr().err

    Image.new("L", (50, 50)).save("blank.png")
    assert main(["match", "blank.png", "tgt.png", "-o", "out", *QUICK_FLAGS]) == 0
    assert "score is low" in capsys.readouterr().err
    assert {path.name for path in (folder / "out").iterdir()} == {
        "flow.flo",
        "match.dctm",
        "warped.png",
        "overview.png",
        "viewer.html",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.png tgt.png -o out", "missing.png: no such file"),
        ("src.png tgt.png -o out --set colour=1", "unknown option 'colour'"),
        ("src.png tgt.png -o out --keypoints src.png", "src.png is not text"),
        ("src.png tgt.png -o out --mask src.png", "src.png is 280x240 and the target is 300x240"),
        ("src.png tgt.png -o out --tgt-box 400,0,500,9", "--tgt-box: the box (400, 0, 500, 9) is outside"),
        ("src.png tgt.png -o out --tgt-region src.png", "--tgt-region (src.png): a mask has"),
        ("src.png tgt.png -o src.png/out", "src.png is a file"),
        ("warped.png tgt.png -o .", "would replace the input warped.png"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(folder, capsys, arguments, message):
    shutil.copy("src.png", "warped.png")
    before = sorted(folder.iterdir())
    assert main(["match", *arguments.split(), *QUICK_FLAGS]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert sorted(folder.iterdir()) == before


def test_a_usage_error_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "-o", "out", "--quick"])
    [line] = capsys.readouterr().err.splitlines()
    assert "--quick" in line


def test_help_imports_nothing_heavy():
    script = "import sys, dctm_torch.cli as cli; cli.build_parser().format_help(); print(*sys.modules)"
    assert not {"torch", "numpy", "PIL"} & set(run([sys.executable, "-c", script]).split())


def test_match_starts_without_heavy_imports_and_prints_json_for_scripts(folder):
    script = "import sys, dctm_torch.cli as cli; cli.main(sys.argv[1:]); print(*sys.modules)"
    arguments = ["match", "src.png", "tgt.png", "-o", "out", "--json", "--no-previews", *SMALL_FLAGS]
    summary, modules = run([sys.executable, "-c", script, *arguments]).splitlines()
    assert not {"transformers", "torchvision", "kornia", "scipy", "torch._dynamo"} & set(modules.split())
    summary, match = json.loads(summary), Match.load("out/match.dctm")
    assert summary["score"] == pytest.approx(match.score.item(), abs=1e-3)
    assert summary["confident_share"] == pytest.approx(
        (match.confidence >= 0.5).float().mean().item(), abs=1e-3
    )
    assert sorted(summary["files"]) == sorted(str(path.relative_to(folder)) for path in folder.glob("out/*"))
    assert summary["open"].endswith("viewer.html")
    assert (folder / "out/match.dctm").stat().st_size < 50_000
    assert torch.equal(match.flow[0], read_flo("out/flow.flo"))
    assert "<svg" in viz.viewer(match)


def test_the_version_is_the_packages(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"dctm-torch {version('dctm-torch')}\n"


def test_evaluate_prints_groups_and_writes_json_and_curves(data, tmp_path, capsys):
    root = data / "TSS_CVPR2016"
    assert main(["evaluate", "tss", "--root", str(root), "--flows", str(root), "-o", str(tmp_path)]) == 0
    assert not missing_outputs("evaluate", tmp_path)
    assert "PASCAL, not mirrored" in capsys.readouterr().out
    assert json.loads((tmp_path / "tss.json").read_text())["results"]["flows"]["groups"]["all"]["T1"] == 1
    assert Image.open(tmp_path / "tss.png").width > 1000


@pytest.mark.slow
def test_two_processes_evaluate_as_one(folder):
    arguments = ["evaluate", "warps", "--root", ".", "--methods", "dctm", *QUICK_FLAGS]
    assert main([*arguments, "-o", "one"]) == 0
    run(dctm_command(*arguments, "-o", "two", processes=2))
    one, two = (
        json.loads((folder / name / "warps.json").read_text())["results"]["default"]
        for name in ("one", "two")
    )
    assert len(one["pairs"]) == 6
    assert two["pairs"] == {name: pytest.approx(scores, abs=2e-3) for name, scores in one["pairs"].items()}


def test_the_ablation_table_has_a_distinct_row_for_each_variant(data, tmp_path):
    arguments = ["evaluate", "ablation", "--root", str(data / "willow-tuning"), "--limit", "1", *SMALL_FLAGS]
    assert main([*arguments, "-o", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "ablation.json").read_text())["results"]
    assert len({tuple(row.values()) for row in rows.values()}) == len(rows) == 8


def test_benchmark_reports_every_figure(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(baseline, "_LONGER_SIDE", 56)
    options = [
        "--presets",
        "fast",
        "--precisions",
        "float32",
        "--size",
        "320x20",
        "--repeats",
        "1",
        "--batch-sizes",
        "2",
        *QUICK_FLAGS,
    ]
    assert main(["benchmark", *options, "--encoded", "-o", str(tmp_path)]) == 0
    assert not missing_outputs("benchmark", tmp_path)
    assert "of baseline" in capsys.readouterr().out
    results = json.loads((tmp_path / "benchmark.json").read_text())["results"]
    fast, encoded = results["fast"], results["fast, encoded"]
    assert encoded["stage_shares"]["descriptor"] == 0 < fast["stage_shares"]["descriptor"]
    assert set(fast["pairs_per_second"]) == {"1", "2"}
    assert min(fast["operations"], fast["peak_mib"], fast["stage_shares"]["solver"]) > 0
