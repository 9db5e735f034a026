import csv
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat

from dctm_torch import geometry
from dctm_torch.evaluation import caltech, homographies, pascal_parts, proposal_flow, tss, warps
from dctm_torch.evaluation.baseline import NearestNeighbours
from dctm_torch.evaluation.case import Prediction
from dctm_torch.evaluation.catalogue import BENCHMARKS, read_cases
from dctm_torch.evaluation.methods import from_folder, without_matching
from dctm_torch.evaluation.report import auroc, evaluate
from dctm_torch.io import write_flo


def moved(dx, dy, size, target_size=None):
    return Prediction.of_flow(
        torch.tensor([float(dx), dy]).view(2, 1, 1).expand(2, *size), target_size or size
    )


def test_pf_willow_reproduces_the_published_figures_without_matching(data):
    row = evaluate(without_matching, proposal_flow.willow(data / "PF-WILLOW"), "")["groups"]["all"]
    assert list(row.values()) == pytest.approx([900, 0.122, 0.270, 0.417], abs=0.002)


def test_pf_willow_reads_the_same_without_its_pair_list(data):
    listed, bare = (proposal_flow.willow(data / "PF-WILLOW" / inner) for inner in ("", "PF-dataset"))
    assert sorted(case.name for case in listed) == sorted(case.name for case in bare)
    assert (
        evaluate(without_matching, listed[:9], "")["pairs"]
        == evaluate(without_matching, bare[:9], "")["pairs"]
    )


def test_tss_reproduces_the_kits_own_scores(data):
    expected = {}
    for path in data.glob("TSS-kit-results/*/scores.csv"):
        for index, row in enumerate(csv.DictReader(path.read_text().splitlines())):
            name = f"{path.parent.name}/{row['Row'].removesuffix('_1to2')}/flow{index % 2 + 1}"
            expected[name] = {f"T{t}": float(row[f"T{t}"]) for t in tss.THRESHOLDS}
    cases = [case for case in tss.tss(data / "TSS_CVPR2016") if case.name in expected]
    report = evaluate(partial(from_folder, data / "TSS-kit-results"), cases, "")
    assert len(report["pairs"]) == 6
    for name, scores in report["pairs"].items():
        assert {key: scores[key] for key in expected[name]} == pytest.approx(expected[name], abs=1e-4)
    assert report["groups"]["PASCAL"]["T5"] == pytest.approx(0.475486, abs=1e-4)
    assert report["groups"]["PASCAL, not mirrored"]["T5"] == pytest.approx(0.921565, abs=1e-4)


def test_pf_pascal_measures_in_the_targets_width_and_height(tmp_path):
    (tmp_path / "a.jpg").touch()
    (tmp_path / "test_pairs.csv").write_text("s,t,class,XA,YA,XB,YB\na.jpg,b.jpg,7,5;5,5;5,13;5,5;13\n")
    [case] = proposal_flow.pascal(tmp_path)
    assert case.group == "car"
    assert case.score(moved(0, 0, (20, 20), (60, 200))).metrics == {
        "PCK@0.05": 0.5,
        "PCK@0.1": 0.5,
        "PCK@0.15": 1.0,
    }


def test_pascal_parts_weights_parts_by_area_and_uses_shared_keypoints(tmp_path):
    for name, left, status in (("001", 0, [1, 1]), ("002", 4, [1, 0])):
        door, wheel = np.zeros((2, 20, 40), np.uint8)
        door[:10, left : left + 8], wheel[15:17, 20:30] = 1, 1
        parts = np.array(
            [("door", door), ("wheel", wheel), (name, door)], [("part_name", "O"), ("mask", "O")]
        )
        savemat(
            tmp_path / f"{name}.mat",
            {"parts": parts, "keypts": [[3 + left, 9], [3, 9]], "keypts_status": status},
        )
        (tmp_path / f"{name}.jpg").touch()
    case = pascal_parts.pascal_parts(tmp_path)[0]
    still, right = (case.score(moved(dx, 0, (20, 40))).metrics for dx in (0, 4))
    assert (still["IoU"], still["PCK@0.05"], still["PCK@0.1"]) == pytest.approx((60 / 140, 0, 1))
    assert (right["IoU"], right["PCK@0.05"]) == pytest.approx((92 / 108, 1))


def test_the_real_samples_are_read_whole(data):
    samples = {"pascal-parts": ("pascal-parts", 380), "pf-pascal": ("PF-PASCAL-sample", 14)}
    samples |= {"homography": ("oxford-affine/graf", 5), "caltech": ("caltech101", 717 - 24)}
    for benchmark, (folder, count) in samples.items():
        cases = read_cases(benchmark, data / folder)
        assert len(cases) == count
        assert (
            0 < max(evaluate(without_matching, last := cases[-10:], "")["pairs"][last[0].name].values()) < 1
        )


def test_hpatches_layout_and_only_visible_pixels_count(tmp_path):
    (folder := tmp_path / "v_wall").mkdir()
    for index in (1, 2):
        Image.new("RGB", (200, 100)).save(folder / f"{index}.ppm")
    (folder / "H_1_2").write_text("2 0 200\n0 2 0\n0 0 2\n")
    [case] = homographies.sequences(tmp_path)
    flow = torch.zeros(2, 100, 200)
    flow[0, :, :50], flow[0, :, 50:100] = 100, 105
    assert case.score(Prediction.of_flow(flow, (100, 200))).metrics == {
        "within 3 px": 0.5,
        "within 1%": 0.5,
        "within 5%": 1,
    }


def test_a_caltech_outline_starts_at_its_box(tmp_path):
    savemat(tmp_path / "a.mat", {"box_coord": [[3, 9, 11, 19]], "obj_contour": [[0, 4, 4, 0], [0, 0, 2, 2]]})
    expected = torch.zeros(12, 20, dtype=torch.bool)
    expected[2:5, 10:15] = True
    assert torch.equal(caltech.outline_mask(tmp_path / "a.mat", (12, 20)), expected)


def test_a_generated_warp_shows_what_its_matrix_says(tmp_path):
    picture = Image.new("L", (60, 40))
    picture.putpixel((20, 15), 255)
    picture.save(path := tmp_path / "dot.png")
    warped = warps.Warped(path, degrees=70, scale=1.3, shear=0.2, mirrored=True)
    y, x = divmod(int(warped.render()[0].argmax()), 60)
    assert (
        geometry.apply(warped.matrix((40, 60))[:2], torch.tensor([20.0, 15])) - torch.tensor([x, y])
    ).norm() < 1


@pytest.mark.parametrize("benchmark", sorted(BENCHMARKS.keys() - {"keypoints"}))
def test_a_wrong_folder_shows_the_expected_layout(tmp_path, benchmark):
    for folder in (tmp_path, tmp_path / "missing"):
        with pytest.raises(
            (FileNotFoundError, ValueError), match=r"is not a .* folder; expected |expected ROOT/<class>"
        ):
            read_cases(benchmark, folder)


def test_flows_of_the_wrong_size_are_refused(data, tmp_path):
    cases = proposal_flow.willow(data / "willow-tuning")
    write_flo(tmp_path / f"{cases[0].name}.flo", torch.zeros(2, 9, 9))
    with pytest.raises(ValueError, match=r"is \(9, 9\), and its source image is"):
        next(from_folder(tmp_path, cases))


def test_auroc_counts_ordered_pairs():
    assert auroc([(0.9, True), (0.4, True), (0.4, False), (0.1, False)]) == 3.5 / 4
    assert auroc([(0.9, True)]) is None


def test_the_baseline_finds_a_shift(astronaut):
    flow = NearestNeighbours(torch.device("cpu"))(astronaut[..., :100, :280], astronaut[..., :100, 35:315])
    assert flow[0, :, :, 50:].flatten(1).median(1).values.tolist() == pytest.approx([-35, 0], abs=2)
