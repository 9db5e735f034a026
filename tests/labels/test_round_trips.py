"""A file that goes through `dctm convert`, or through `dctm label` and an export, stays what it was."""

import json
import re
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas
import pytest
import yaml
from label_files import WRITTEN, coco, labelme, picture, write
from PIL import Image

from dctm_torch import Labels
from dctm_torch.app.export import export
from dctm_torch.app.opening import Inputs, open_project
from dctm_torch.cli import main


def converted(path, name):
    assert main(["convert", str(path), "-o", "out", "--format", name]) == 0
    return Path("out")


def exported(path, name):
    project = open_project(Path("project"), Inputs([path.parent], path))
    with closing(project.store):
        export(project, name, with_proposals=False)
    return Path("project/export", name)


@pytest.fixture(params=[converted, exported])
def again(request, tmp_path, monkeypatch):
    """Gives the folder in which a file was written again."""
    monkeypatch.chdir(tmp_path)
    return request.param


def with_blank_images(path, text, names, size):
    """The source's own file, beside images of the names that it has."""
    Image.new("L", size).save("blank.png")
    for name in names:
        (path.parent / name).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / name).write_bytes(Path("blank.png").read_bytes())
    return write(path, text)


def assert_within(original, now, where=""):
    """`now` may have more keys."""
    if isinstance(original, dict):
        for key, value in original.items():
            assert_within(value, now[key], f"{where}/{key}")
    elif isinstance(original, list):
        assert len(now) == len(original), where
        for number, pair in enumerate(zip(original, now, strict=True)):
            assert_within(*pair, f"{where}/{number}")
    else:
        assert now == (pytest.approx(original, abs=1e-9) if type(original) is float else original), where


def words(text):
    return [
        float(word) if re.fullmatch(r"-?[\d.]+", word) else word for word in re.split(r"[\s=]+", text.strip())
    ]


def native_tps(data, name):
    [source] = (data / "landmarks" / name / "native").glob("*.[tT][pP][sS]")
    text = "LM=".join(source.read_text().split("LM=")[:13])
    return with_blank_images(Path("in/a.tps"), text, re.findall("IMAGE=(.*)", text), (2000, 3000))


def native_deeplabcut(data, name):
    [source] = (data / "landmarks" / name / "native").glob("*.csv")
    lines = source.read_text().splitlines()[:15]
    names = [line.partition(",")[0] for line in lines[3:]]
    return with_blank_images(Path("in", source.name), "\n".join(lines), names, (832, 747))


def native_coco(data, name):
    [source] = (data / "landmarks" / name / "native").glob("*.json")
    content = json.loads(source.read_text())
    content["images"] = content["images"][2::-1]
    ids = [entry["id"] for entry in content["images"]]
    once = {
        entry["id"]: entry for entry in content["annotations"] if entry["image_id"] in ids
    }  # it lists each twice
    content["annotations"] = list(once.values())
    names = [entry["file_name"] for entry in content["images"]]
    return with_blank_images(Path("in/a.json"), content, names, (2560, 1440))


@pytest.mark.parametrize("name", ["baikal-snails", "bee-wings", "fly-wings"])
def test_a_studys_tps_file(data, again, name):
    path = native_tps(data, name)
    assert words((again(path, "tps") / "landmarks.tps").read_text()) == words(path.read_text())


@pytest.mark.parametrize("name", ["mouse-openfield", "mouse-reaching"])
def test_a_studys_deeplabcut_table(data, again, name):
    path = native_deeplabcut(data, name)
    [written] = again(path, "dlc").rglob(path.name)
    options = {"header": [0, 1, 2], "float_precision": "round_trip"}
    before, after = (
        pandas.read_csv(path, index_col=0, **options),
        pandas.read_csv(written, index_col=[0, 1, 2], **options),
    )
    pandas.testing.assert_frame_equal(after.set_axis(after.index.map("/".join)), before, check_exact=True)


def test_a_studys_coco_file(data, again):
    path = native_coco(data, "bees-entrance")
    assert_within(
        json.loads(path.read_text()), json.loads((again(path, "coco") / "annotations.json").read_text())
    )


@pytest.mark.parametrize("name", WRITTEN)
def test_a_studys_points_keep_their_decimals_in_every_format(data, again, name):
    path = native_deeplabcut(data, "mouse-reaching")
    before, after = (
        np.array(
            [
                place
                for one in Labels.load(file).annotations
                for place in one.in_full(one.points[one.labelled])
            ]
        )
        for file in (path, again(path, name))
    )
    np.testing.assert_allclose(
        np.sort(after, 0), np.sort(before, 0), rtol=0, atol=1e-4 if name == "yolo" else 1e-8
    )


def test_tps_keeps_its_order_ids_notes_and_semilandmarks(again):
    specimens = [
        "IMAGE=z.png\nID=north_7\nSCALE=0.0057783\nCOMMENT=worn\nVARIABLES=SITE=3",
        "IMAGE=a.png\nID=12\nSCALE=2",
    ]
    text = "".join(
        f"LM=1\n5.12345 6.5\nCURVES=1\nPOINTS=3\n1 1\n2.00001 1\n9 1\n{rest}\n" for rest in specimens
    )
    path = with_blank_images(Path("in/a.tps"), text, ["z.png", "a.png"], (40, 30))
    assert words((again(path, "tps") / "landmarks.tps").read_text()) == words(text)


def test_coco_keeps_its_ids_folders_crowds_and_other_keys(again):
    content = coco("z/a.png", "b.png", bbox=[10.125, 20, 100, 50], area=77, attributes={"worn": True})
    content |= {"info": {"description": "a study", "year": 2020}, "licenses": [{"id": 4}], "lab": "north"}
    content["categories"] = [
        content["categories"][0] | {"supercategory": "vehicle"},
        {"id": 9, "name": "door"},
    ]
    for entry, image in zip(content["annotations"], content["images"], strict=True):
        image |= {"id": 70 - image["id"], "license": 4}
        entry |= {"id": 500 - entry["id"], "image_id": image["id"]}
        picture(Path("in", image["file_name"]))
    door = {"image_id": 69, "category_id": 9, "segmentation": [[30.125, 40, 60, 40, 60, 55]]}
    content["annotations"] += [door | {"id": 3}, door | {"id": 4, "iscrowd": 1}]
    path = write(Path("in/a.json"), content)
    before, after = (
        json.loads(file.read_text()) for file in (path, again(path, "coco") / "annotations.json")
    )
    for data in (before, after):  # the page puts a mask behind the object that it lies on
        data["annotations"].sort(key=lambda entry: entry["id"])
    assert_within(before, after)


def test_labelme_keeps_its_groups_flags_and_notes(again):
    content = labelme(
        ("tip", "point", [[5.123456, 6]], 7), ("tip", "point", [[50, 60]], 3), flags={"blurred": True}
    )
    content["shapes"][0] |= {"description": "worn", "flags": {"doubtful": True}}
    picture(Path("in/a.png"))
    written = json.loads((again(write(Path("in/a.json"), content), "labelme") / "a.json").read_text())
    assert_within(content | {"imagePath": written["imagePath"]}, written)


def test_yolo_keeps_its_classes_flips_and_backgrounds(again):
    settings = {"train": "images/train", "val": "images/val", "names": {0: "unused", 1: "car"}}
    settings |= {"kpt_shape": [2, 2], "flip_idx": [1, 0]}
    rows = {"train/a": "1 0.5 0.5 0.5 0.25 0.312345 0.4 0.7 0.612345", "val/b": ""}
    for stem, row in rows.items():
        picture(Path(f"in/images/{stem}.png"))
        write(Path(f"in/labels/{stem}.txt"), row)
    folder = again(write(Path("in/data.yaml"), yaml.safe_dump(settings)), "yolo")
    assert_within(settings, yaml.safe_load((folder / "data.yaml").read_text()))
    for stem, row in rows.items():
        assert words((folder / f"labels/{stem}.txt").read_text()) == words(row)


def test_a_deeplabcut_project_keeps_its_settings(again):
    settings = {"Task": "reach", "scorer": "ada", "bodyparts": ["tip"], "pcutoff": 0.3, "iteration": 4}
    picture(Path("in/labeled-data/clip/a.png"))
    table = "scorer,ada,ada\nbodyparts,tip,tip\ncoords,x,y\nlabeled-data/clip/a.png,50,60"
    write(Path("in/labeled-data/clip/CollectedData_ada.csv"), table)
    folder = again(write(Path("in/config.yaml"), yaml.safe_dump(settings)), "dlc")
    assert_within(settings, yaml.safe_load((folder / "config.yaml").read_text()))
    assert (folder / "labeled-data/clip/CollectedData_ada.h5").is_file()


def test_cvat_keeps_its_groups_and_attributes(again):
    def label(name, kind, more=""):
        declared = (
            "<attribute><name>sex</name><input_type>select</input_type><values>f\nm</values></attribute>"
        )
        return (
            f"<label><name>{name}</name><type>{kind}</type><attributes>{declared}</attributes>{more}</label>"
        )

    def animal(group, sex):
        value = f'<attribute name="sex">{sex}</attribute>'
        point = f'<points label="nose" points="{group},9">{value}</points>'
        return (
            f'<skeleton label="mouse" group_id="{group}">{point}{value}</skeleton>'
            f'<polyline label="tail" group_id="{group}" points="1,2;3,{group}">{value}</polyline>'
        )

    labels = label("mouse", "skeleton", "<svg/>") + label("nose", "points", "<parent>mouse</parent>")
    text = (
        f"<annotations><meta><task><labels>{labels}{label('tail', 'polyline')}</labels></task></meta>"
        f'<image id="0" name="a.png" width="40" height="30">'
        f"{animal(7, 'f')}{animal(3, 'm')}</image></annotations>"
    )
    path = with_blank_images(Path("in/annotations.xml"), text, ["a.png"], (40, 30))

    def said(root):
        values = [
            (part.tag, part.get("group_id"), part.findtext("attribute")) for part in root.iterfind("image//*")
        ]
        return values, [
            (one.findtext("name"), one.findtext(".//values")) for one in root.iterfind(".//label")
        ]

    assert said(ElementTree.parse(again(path, "cvat") / "annotations.xml")) == said(ElementTree.parse(path))
