"""Other tools' files, and real data sets' own, against their right values."""

import json
import re

import pytest
import torch
from helpers import DATA, QUICK_FLAGS
from label_files import NAN, assert_points
from PIL import Image

from dctm_torch import Labels, io
from dctm_torch.cli import main

CASES = DATA.parent / "cases" / "labels"
LISTED = json.loads((CASES / "cases.json").read_text()) if CASES.is_dir() else {"labels": {}, "inputs": {}}


def looks_like(image, name):
    return (image - io.read_image(CASES / name) / 255).abs().mean() < 0.02


@pytest.mark.parametrize("name", LISTED["labels"])
def test_a_tools_file_gives_its_right_value(name):
    case = LISTED["labels"][name]
    if "objects" not in case:
        with pytest.raises(ValueError, match="|".join(case["message"])):
            Labels.load(CASES / case["labels"])
        return
    annotations = Labels.load(CASES / case["labels"]).annotations
    for one, right in zip(annotations, case["objects"], strict=True):
        assert_points(one.points, [point or [NAN, NAN] for point in right["points"]], case["tolerance"])
        assert looks_like(one.image.read(), right["image"] or right["looks_like"])
        assert right["image"] is None or one.image.path.samefile(CASES / right["image"])
        assert list(one.point_names) == (right["names"] or [str(k + 1) for k in range(len(one.points))])
        assert one.box == pytest.approx(right.get("box", one.box), abs=0.01)
        assert one.hidden.nonzero()[:, 0].tolist() == right.get("hidden", [])
        assert sum(int(mask.sum()) for mask in one.masks.values()) == right.get("mask_area", 0)
        assert one.image.mm_per_pixel == right.get("mm_per_pixel")
        assert list(one.curves) == list(right.get("curves", {}))
        for curve, points in right.get("curves", {}).items():
            assert_points(one.curves[curve], points, case["tolerance"])


@pytest.mark.parametrize("name", LISTED["inputs"])
def test_an_input_gives_its_frames(name):
    case = LISTED["inputs"][name]
    frames = list(io.read_frames(CASES / case["path"]))
    assert len(frames) == case["frames"]
    assert looks_like(frames[0], case["looks_like"])


@pytest.mark.parametrize(
    ("name", "file", "objects"),
    [
        ("bees-entrance", "train_bee_annotations2018.json", 1614),
        ("mouse-openfield", "CollectedData_Pranav.csv", 116),
        ("mouse-reaching", "CollectedData_Mackenzie.csv", 55),
    ],
)
def test_a_data_sets_own_file_is_read_without_its_images(data, name, file, objects):
    assert len(Labels.load(data / "landmarks" / name / "native" / file).annotations) == objects


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("baikal-snails", "tps-example.tps"),
        ("bee-wings", "AppendedTPS_all_02sep22.TPS"),
        ("fly-wings", "tps-example.tps"),
        ("fly-wings", "csv-example.csv"),
    ],
)
def test_a_file_with_y_from_the_bottom_agrees_with_its_data_set(data, tmp_path, name, file):
    """Blank images of the originals' names and sizes stand in for them."""
    folder = data / "landmarks" / name
    entries = json.loads((folder / "references.json").read_text())["images"][:3]
    for entry in entries:
        size = [round(entry[side] / entry["scale"]) for side in ("width", "height")]
        Image.new("L", size).save(tmp_path / entry["source_file"])
    native = {one.image.name: one for one in Labels.load(folder / "native" / file, tmp_path).annotations}
    scaled = {one.image.name: one for one in Labels.load(folder / "references.json").annotations}
    for entry in entries:
        points = (native[entry["source_file"]].points + 0.5) * entry["scale"] - 0.5
        assert_points(points, scaled[entry["file_name"]].points, 0.05 if entry["scale"] == 1 else 1)


@pytest.mark.parametrize(
    ("name", "format", "written"),
    [("bee-wings", "tps", "tps/landmarks.tps"), ("mouse-reaching", "dlc", "dlc/config.yaml")],
)
def test_converted_labels_are_propagated_in_their_format(data, tmp_path, capsys, name, format, written):
    source = Labels.load(data / "landmarks" / name / "references.json")
    two = Labels(source.annotations[:2]).save(tmp_path / "two")
    assert main(["convert", str(two), "-o", str(tmp_path / "mine"), "--format", format]) == 0
    [converted] = re.findall(r"wrote (.*)", capsys.readouterr().out)
    photos = [str(one.image.path) for one in source.annotations[1:3]]
    flags = ["-o", str(tmp_path / "out"), "--format", format, "--min-score", "0", "--workers", "0"]
    assert main(["propagate", converted, *photos, *flags, *QUICK_FLAGS]) == 0
    reference, new = sorted(
        Labels.load(tmp_path / "out" / written).annotations,
        key=lambda one: not torch.equal(one.image.read(), source.annotations[1].image.read()),
    )
    given = source.annotations[1].labelled
    assert_points(reference.points[given], source.annotations[1].points[given])
    assert new.labelled.any()
