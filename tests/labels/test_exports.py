"""What an export keeps, whom it credits, and that it is whole or refused."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from PIL import Image

from dctm_torch import Labels
from dctm_torch.cli import main
from dctm_torch.labels.annotation import OUR_MODEL
from dctm_torch.labels.loading import load_labels

PREDICTIONS = "image,name,x,y,likelihood\n0.png,tip,9,9,0.9\n0.png,base,20,20,0.3\n"


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(10):
        Image.new("L", (40, 30), k).save(f"{k}.png")


def load(text, name="labels.csv"):
    Path(name).write_text(text)
    return Labels.load(name)


def persons(count):
    return load("image,name,x,y\n" + "".join(f"{k}.png,tip,5,6\n{k}.png,base,30,6\n" for k in range(count)))


def fields(path, key):
    return re.findall(rf"(?m)^{key}=(.*)", path.read_text())


def test_a_persons_labels_count_before_a_models_in_any_order():
    persons(1)
    Path("predictions.csv").write_text(PREDICTIONS)
    files = [Path("labels.csv"), Path("predictions.csv")]
    for paths in ([Path()], files, files[::-1]):
        assert [one.points.tolist() for one in load_labels(paths).annotations] == [[[5, 6], [30, 6]]]


def test_a_models_labels_never_bear_a_persons_scorer():
    labels = replace(persons(1), scorer="ada")
    assert yaml.safe_load(labels.save("own", "dlc").read_text())["scorer"] == "ada"
    labels.annotations[0] = replace(labels.annotations[0], labelled_by=OUR_MODEL)
    labels.save("model", "dlc")
    [table] = Path("model").rglob("*.csv")
    assert "ada" not in table.name + table.read_text()
    assert Labels.load(table).annotations[0].labelled_by == OUR_MODEL


def test_convert_keeps_an_unlikely_point_only_with_its_likelihood():
    Path("predictions.csv").write_text(PREDICTIONS)
    for name in ("csv", "tps"):
        assert main(["convert", "predictions.csv", "-o", name, "--format", name]) == 0
    assert "base,20.0,20.0,0.3" in Path("csv/keypoints.csv").read_text()
    assert Labels.load("tps").annotations[0].labelled.tolist() == [True, False]


def test_yolo_validates_on_other_photos_or_says_that_it_cannot(caplog):
    data = yaml.safe_load(persons(10).save("many", "yolo").read_text())
    assert [len(list(Path("many", data[split]).iterdir())) for split in ("train", "val")] == [8, 2]
    assert "val" not in caplog.text
    persons(2).save("few", "yolo")
    assert "val has the same photos" in caplog.text


def test_a_task_that_nobody_has_labelled_is_no_photo_without_the_object():
    tasks = json.loads(persons(1).save("studio", "label-studio").read_text())
    tasks += [
        {"data": {"image": "1.png"}, "annotations": []},
        {"data": {"image": "2.png"}, "annotations": [{"result": []}]},
    ]
    assert [image.name for image in load(json.dumps(tasks), "tasks.json").images] == ["0.png", "2.png"]


def test_tps_keeps_each_specimens_id_and_notes(caplog):
    specimens = ["IMAGE=1.png\nID=north_7\nSCALE=0.5\nCOMMENT=worn\nVARIABLES=SITE=3", "IMAGE=0.png\nID=12"]
    labels = load("".join(f"LM=2\n5 6\n30 6\n{rest}\n" for rest in specimens), "a.tps")
    path = Labels.load(labels.save("once", "tps")).save("twice", "tps")
    assert [fields(path, key) for key in ("ID", "COMMENT", "VARIABLES")] == [
        ["north_7", "12"],
        ["worn"],
        ["SITE=3"],
    ]
    assert "0.png: no SCALE" in caplog.text


@pytest.mark.parametrize("name", ["tps", "labelme"])
def test_only_the_models_photos_are_called_model_labelled(name):
    labels = persons(2)
    labels.annotations[1] = replace(labels.annotations[1], labelled_by=OUR_MODEL)
    assert [one.labelled_by for one in Labels.load(labels.save("out", name)).annotations] == ["", OUR_MODEL]


def test_tps_curves_have_one_count_order_and_direction():
    edge = torch.tensor([[5.0, 10], [6, 10], [8, 10], [29, 10]])
    ridge = torch.tensor([[5.0, 20], [29, 20]])
    drawn = [{"edge": edge, "ridge": ridge}, {"ridge": ridge, "edge": edge[[3, 0]]}, {"edge": edge}]
    labels = Labels(
        [replace(one, curves=curves) for one, curves in zip(persons(3).annotations, drawn, strict=True)]
    )
    path = labels.save("out", "tps")
    assert fields(path, "POINTS") == ["4", "2"] * 3
    for one in Labels.load(path).annotations:
        assert one.curves["1"][:, 0].tolist() == [5, 13, 21, 29]


def test_a_format_that_can_hold_none_of_the_labels_is_refused():
    labels = Labels([replace(one.with_points(()), has_box=True) for one in persons(1).annotations])
    with pytest.raises(ValueError, match="can hold none of these labels"):
        labels.save("out", "tps")
    assert not Path("out").exists()


def test_a_save_that_is_stopped_between_its_files_is_refused_until_it_is_repeated(monkeypatch):
    labels, real = persons(4), Path.replace

    def stopping(path, target):
        if target.name == "2.json":
            raise KeyboardInterrupt
        return real(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stopping)
        labels.save("out", "labelme")
    with pytest.raises(ValueError, match="stopped before its end"):
        Labels.load("out")
    assert len(Labels.load(labels.save("out", "labelme")).annotations) == 4
