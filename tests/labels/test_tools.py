"""Each writer's file in its tool's own reader. `make test-tools` installs the tools, and runs these."""

import json
import shutil

import numpy as np
import pytest
import torch
from label_files import NAMES, NAN, POINTS, picture

from dctm_torch import Labels
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.shapes import Polygons, Runs

CAR = Category("car", NAMES, ((0, 1),), id=0)
FROM_THE_CORNER = (np.array(POINTS) + 0.5).tolist()
SPOT = torch.zeros(96, 128, dtype=torch.bool)
SPOT[10:14, 20:23] = SPOT[15, 30] = True


def tool(module):
    return pytest.importorskip(module, reason="only `make test-tools` installs it")


@pytest.fixture
def save(tmp_path):
    """Of a whole car with all that a format may hold, and of one without its roof."""
    first, second = (
        ImageRef(name, picture(tmp_path / "photos" / name, seed), size=(96, 128), mm_per_pixel=0.2)
        for seed, name in enumerate(("a.png", "deep/b.png"))
    )
    shapes = (
        (Category("door"), Polygons.of([[30, 40, 60, 40, 60, 55]])),
        (Category("spot"), Runs.of_mask(SPOT)),
    )
    curves = {"sill": torch.tensor([[24.0, 68], [46, 74]])}
    annotations = [
        annotate(first, CAR, POINTS, box=(10, 20, 118, 70), hidden=[2], shapes=shapes, curves=curves),
        annotate(second, CAR, [POINTS[0], [NAN, NAN], POINTS[2]], curves=curves),
    ]
    return lambda name: Labels(annotations).save(tmp_path / "out", name)


def test_labelme(save, tmp_path):
    read, folder = tool("labelme._label_file").read_label_file, save("labelme")
    opened = read(str(folder / "a.json"))
    assert [one["points"][0] for one in opened.shapes if one["shape_type"] == "point"] == FROM_THE_CORNER
    assert [int(one["mask"].sum()) for one in opened.shapes if one["label"] == "spot"] == [SPOT.sum()]
    place = tool("labelme.app")._resolve_label_path(
        image_or_label_path=str(tmp_path / "photos/deep/b.png"), output_dir=folder
    )
    assert read(place).image_data == (tmp_path / "photos/deep/b.png").read_bytes()


def test_datumaro_which_cvat_imports_coco_with(save, tmp_path):
    (folder := tmp_path / "annotations").mkdir()  # where CVAT puts an upload
    shutil.copytree(tmp_path / "photos", tmp_path / "images/default")
    path = shutil.copy(save("coco"), folder / "person_keypoints_default.json")
    dataset = tool("datumaro").Dataset.import_from(str(path), "coco_person_keypoints")
    [points] = (
        one
        for one in dataset.get("a", next(iter(dataset.subsets()))).annotations
        if type(one).__name__ == "Points" and one.points
    )
    assert (
        dataset.categories()[tool("datumaro").AnnotationType.label][points.label].name,
        list(points.points),
    ) == ("car", np.ravel(POINTS).tolist())


def test_datumaros_reader_of_cvats_xml(save, tmp_path):
    shutil.copytree(tmp_path / "photos", tmp_path / "out/images")
    dataset = tool("datumaro").Dataset.import_from(str(save("cvat")), "cvat")
    found = {type(one).__name__: one for one in next(item for item in dataset if item.id == "a").annotations}
    assert list(found["Bbox"].points) == [10, 20, 118, 70]
    assert list(found["PolyLine"].points) == [24.5, 68.5, 46.5, 74.5]
    assert np.array_equal(found["Mask"].image, SPOT)
    points = [
        list(one.points)
        for one in next(item for item in dataset if item.id == "a").annotations
        if type(one).__name__ == "Points"
    ]
    assert points == FROM_THE_CORNER


def test_label_studio(save):
    interface, brush = tool("label_studio_sdk.label_interface"), tool("label_studio_sdk.converter.brush")
    tasks = json.loads((path := save("label-studio")).read_text())
    project = interface.LabelInterface(path.with_name("labeling-config.xml").read_text())
    project.validate()
    results = tasks[0]["annotations"][0]["result"]
    assert [one["type"] for one in results if not project.validate_region(one)] == []
    assert project.validate_annotation(tasks[1]["annotations"][0])
    [packed] = (one["value"]["rle"] for one in results if one["type"] == "brushlabels")
    assert np.array_equal(brush.decode_rle(packed).reshape(96, 128, 4)[..., 3] > 0, SPOT)
    theirs = tool("dctm_torch.labels.brush").decode_brush(
        brush.mask2rle(255 * SPOT.numpy().astype(np.uint8)), (96, 128)
    )
    assert np.array_equal(theirs, SPOT)


def test_ultralytics(save, monkeypatch, tmp_path):
    monkeypatch.setenv("YOLO_OFFLINE", "True")
    monkeypatch.setenv("YOLO_CONFIG_DIR", str(tmp_path))
    utils, data = tool("ultralytics.data.utils"), tool("ultralytics.data")
    monkeypatch.setattr(utils, "check_font", lambda *_: None)  # which would download one
    settings = utils.check_det_dataset(str(save("yolo")), autodownload=False)
    first, second = data.YOLODataset(settings["train"], data=settings, task="pose", augment=False).labels
    np.testing.assert_allclose(
        first["keypoints"][0] * (128, 96, 1), np.c_[FROM_THE_CORNER, [2, 2, 1]], atol=0.001
    )
    assert second["keypoints"][0, :, 2].tolist() == [2, 0, 2]


@pytest.mark.parametrize("animals", [1, 2])
def test_deeplabcut(save, tmp_path, animals):
    deeplabcut = tool("deeplabcut")
    config = Labels(Labels.load(save("coco")).annotations * animals).save(tmp_path / "project", "dlc")
    settings = deeplabcut.auxiliaryfunctions.read_config(str(config))
    table = deeplabcut.generate_training_dataset.merge_annotateddatasets(settings, tmp_path)
    assert all((tmp_path / "project").joinpath(*key).is_file() for key in table.index)
    assert table.loc[("labeled-data", "photos", "a.png")].sort_values().tolist() == sorted(
        np.ravel(POINTS * animals)
    )
    deeplabcut.check_labels(str(config))
    assert len(list(config.parent.glob("labeled-data/*_labeled/*.png"))) == 2
