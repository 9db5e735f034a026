"""What is particular to each tool's files."""

import os

import numpy as np
import pytest
import roifile
import sleap_io
import tifffile
import torch
from label_files import NAMES, NAN, POINTS, assert_points, cars, coco, labelme, picture, write

from dctm_torch import Labels, io
from dctm_torch.labels.brush import decode_brush, encode_brush
from dctm_torch.labels.keypoints import read_keypoints


@pytest.fixture
def load(tmp_path):
    """Writes a file beside `a.png`, which is 128x96, and gives its annotations."""
    picture(tmp_path / "a.png")
    return lambda name, content: Labels.load(write(tmp_path / name, content)).annotations


@pytest.mark.parametrize(
    "text",
    [
        "lm=2\n20.5 36\n64 65.75\nimage=a.png\nscale=0.2",
        "LM=2\n20,50000 36,00000\n64,00000 65,75000\nIMAGE=C:\\wings\\a.png\nSCALE=0,2",
        "LM = 2\n20.5\t36.\n\n64, 65.75\nID=a\nSCALE=2e-1\nCOMMENT=LM=3 were planned",
        "LM=0\nIMAGE=b.png\nLM=2,\n20.5,36\n64;65.75\nIMAGE=a.png,\nSCALE=0.2\nVARIABLES=sex=f",
    ],
)
def test_tps_as_programs_and_people_write_it(load, text):
    [one] = load("wings.txt", text)
    assert (one.points.tolist(), one.image.mm_per_pixel) == (POINTS[:2], 0.2)


def test_a_tps_outline_is_a_mask(load):
    [one] = load("a.tps", "LM=0\nOUTLINES=1\nPOINTS=4\n9.5 86.5\n19.5 86.5\n19.5 66.5\n9.5 66.5")
    assert one.masks["object"].nonzero()[[0, -1]].tolist() == [[10, 10], [29, 19]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tps", "LM=3\n1 2\n3 4\nIMAGE=a.png", "line 1: it announces 3 points, and 2 follow"),
        ("a.tps", "LM=1\n1 2 3\nIMAGE=a.png", "line 2: expected the numbers x and y"),
        ("a.tps", "LM3=1\n1 2 3", "three dimensions"),
        ("a.tps", "LM=1\n1 2\nID=0\nLM=1\n1 2\nID=1", "line 1: .* which image"),
        ("a.tps", "LM=1\n9 9\nIMAGE=a.png\nLM=2\n9 9\n8 8\nIMAGE=a.png", "different numbers of points"),
        ("a.tps", "LM=1\n9 9\nIMAGE=gone.png", r"gone\.png, which is missing.* size"),
        ("a.csv", "image,x1,y1,x2,y2\na.png,1,2,3,4", "direction of y"),
        ("a.csv", "bodyparts,a,a\ncoords,x,y\na.png,5,5\na.png,6,6", "several rows for a.png"),
        ("a.txt", "<shapes type=list><landmarks.pixel type=array>", "several views"),
        ("a.xml", "<annotation><object/></annotation>", "none of the formats"),
    ],
)
def test_what_cannot_be_read_right_is_refused_with_its_cause(load, name, text, message):
    with pytest.raises((ValueError, FileNotFoundError), match=rf"{name}.*{message}"):
        load(name, text)


def test_one_keypoint_file_may_be_in_any_format(tmp_path):
    for name in ("tps", "cvat", "label-studio", "yolo", "dlc", "sleap"):
        path = cars(tmp_path, "a.png", "b.png").save(tmp_path / name, name)
        assert_points(read_keypoints(path, tmp_path / "b.png").points, POINTS)


def test_a_real_crowd_is_left_out_and_a_brushs_mask_is_not(load, caplog):
    data = coco("a.png", keypoints=[], iscrowd=1, segmentation={"size": [96, 128], "counts": [9, 50, 12229]})
    assert len(load("a.json", data)) == 1
    data["annotations"].append({"image_id": 1, "category_id": 1, "segmentation": [[1, 1, 9, 1, 9, 9]]})
    assert len(load("a.json", data)) == 1
    assert "1 crowd left out" in caplog.text
    data["annotations"][0]["attributes"] = {"occluded": False}
    assert len(load("a.json", data)) == 2


def test_labelme_keeps_lines_and_four_cornered_boxes(load):
    corners = [[50, 10], [60, 10], [60, 40], [50, 40]]
    [one] = load(
        "a.json", labelme(("car", "rectangle", corners), *[("edge", "line", [[1.5, 2.5], [3.5, 4.5]])] * 2)
    )
    assert (one.box, list(one.curves), one.curves["edge"].tolist()) == (
        (50, 10, 60, 40),
        ["edge", "edge 2"],
        [[1, 2], [3, 4]],
    )


def test_dlibs_numbered_parts_are_in_the_order_of_their_numbers(load):
    parts = "".join(f"<part name='{k}' x='{k + 20}' y='9'/>" for k in (1, 10, 2))
    box = "<box top='1' left='1' width='9' height='9'"
    [one] = load(
        "a.xml", f"<dataset><image file='a.png'>{box}>{parts}</box>{box} ignore='1'/></image></dataset>"
    )
    assert (one.point_names, one.points[:, 0].tolist()) == (("1", "2", "10"), [21, 22, 30])


def test_stereomorph_has_curves_gaps_and_a_unit(load):
    text = """<shapes type=list>
<scaling type=vector names=FALSE length=1 as.numeric=TRUE >0.02</scaling>
<scaling.units type=vector names=FALSE length=1 as.numeric=FALSE >cm</scaling.units>
<landmarks.pixel type=matrix rownames=TRUE colnames=FALSE nrow=2 ncol=2 as.numeric=TRUE >
left eye\t20\t60
tail\tNA\tNA
</landmarks.pixel>
<curves.control type=list><back type=matrix rownames=FALSE>\n9\t9\n</back></curves.control>
<curves.pixel type=list><back type=matrix rownames=FALSE>\n1\t2\n3\t4\n</back></curves.pixel>
</shapes>"""
    [one] = load("a.txt", text)
    assert_points(one.points, [[20, 60], [NAN, NAN]])
    assert (one.point_names[0], one.curves["back"].tolist(), one.image.mm_per_pixel) == (
        "left eye",
        [[1, 2], [3, 4]],
        0.2,
    )


def test_cvats_shapes(load):
    shapes = """<box label="car" xtl="10" ytl="20" xbr="50" ybr="40" rotation="90"/>
    <points label="tip" occluded="1" points="30.5,30.5"/> <polyline label="sill" points="1.5,2.5;3.5,4.5"/>
    <mask label="lamp" rle="1, 2, 3" left="7" top="8" width="3" height="2"/>
    <ellipse label="wheel" cx="60" cy="50" rx="20" ry="10"/>"""
    [one] = load("a.xml", f'<annotations><image name="a.png">{shapes}</image></annotations>')
    assert one.box == pytest.approx((20, 10, 40, 50))
    assert (one.category, one.points.tolist(), one.hidden.tolist()) == ("car", [[30, 30]], [True])
    assert (one.curves["sill"].tolist(), one.masks["lamp"].nonzero().tolist()) == (
        [[1, 2], [3, 4]],
        [[8, 8], [8, 9]],
    )
    assert one.masks["wheel"].sum() == pytest.approx(200 * np.pi, rel=0.02)


def test_a_cvat_track_gives_its_key_frames(load, tmp_path):
    picture(tmp_path / "images/frame_000002.PNG")
    shapes = "".join(
        f'<points frame="{k}" keyframe="{key}" outside="{out}" points="{k}.5,9.5"/>'
        for k, key, out in ((2, 1, 0), (3, 0, 0), (4, 1, 1))
    )
    [one] = load("a.xml", f'<annotations><track label="tip">{shapes}</track></annotations>')
    assert (one.image.name, one.points.tolist()) == ("frame_000002.PNG", [[2, 9]])


def region(name, kind, **value):
    return {"id": name, "type": kind, "original_width": 128, "original_height": 96, "value": value}


def test_label_studios_regions(load):
    results = [
        region(
            "box", "rectanglelabels", x=50, y=25, width=25, height=50, rotation=90, rectanglelabels=["car"]
        ),
        region("dot", "keypoint", x=25, y=50, width=1),
        region("dot", "labels", x=25, y=50, width=1, labels=["tip"]),
    ]
    done = [{"result": results}, {"result": [], "was_cancelled": True}]
    [one] = load("a.json", [{"data": {"photo": "gs://bucket/a.png"}, "annotations": done}])
    assert (one.category, one.point_names, one.points.tolist()) == ("car", ("tip",), [[31.5, 47.5]])
    assert one.box == pytest.approx((16, 24, 64, 56))
    minimal = {"x": 25, "y": 50, "keypointlabels": ["tip"], "original_width": 128, "original_height": 96}
    assert load("a.json", [{"img": "a.png", "kp-1": [minimal]}])[0].points.tolist() == [[31.5, 47.5]]


def test_a_brushs_long_runs_come_back():
    (mask := np.zeros((300, 200), bool))[150:, 1:] = True
    assert np.array_equal(decode_brush(encode_brush(mask), mask.shape), mask)


@pytest.mark.parametrize(
    ("shape", "row", "outcome"),
    [
        ("[2, 2]", "0.25 0.5 0 0", [[31.5, 47.5], [NAN, NAN]]),
        ("[2, 3]", "0.25 0.5 0.9 0.5 0.5 0.1 0.8", [[31.5, 47.5], [NAN, NAN]]),
        ("[2, 3]", "0.25 0.5 2", "line 1: it has 8 numbers"),
        ("[1, 3]", "25 50 2", "not shares"),
    ],
)
def test_yolo_as_roboflow_lays_it_out(load, tmp_path, shape, row, outcome):
    picture(tmp_path / "set/train/images/x.rf.1.jpg")
    write(tmp_path / "set/train/labels/x.rf.1.txt", f"0 0.5 0.5 0.2 0.2 {row}")
    text = f"train: ../train/images\nkpt_shape: {shape}\nnames: ['no']"
    if isinstance(outcome, str):
        with pytest.raises(ValueError, match=rf"x\.rf\.1\.txt.*{outcome}"):
            load("set/data.yaml", text)
        return
    [one] = load("set/data.yaml", text)
    assert_points(one.points, outcome)
    assert one.category == "no"


def test_of_deeplabcuts_two_files_the_newer_counts_if_they_differ(tmp_path, caplog):
    project = cars(tmp_path, "v/a.png").save(tmp_path / "out", "dlc").parent
    caplog.clear()
    assert (Labels.load(project).annotations[0].points.tolist(), caplog.text) == (POINTS, "")
    table = project / "labeled-data/v/CollectedData_dctm.csv"
    table.write_text(table.read_text().replace("20.5", "25"))
    for time, x in ((2 * 10**9, 25), (1, 20.5)):
        os.utime(table, (time, time))
        assert Labels.load(project / "labeled-data").annotations[0].points[0, 0] == x
    assert "differ" in caplog.text


def test_a_project_keeps_its_scorer_and_its_scene(load, tmp_path):
    text = "scorer,lab,lab,lab,lab\nindividuals,m1,m1,single,single\n"
    text += "bodyparts,tip,tip,cage,cage\ncoords,x,y,x,y\na.png,9,9,70,7"
    load("CollectedData_lab.csv", text)
    again = Labels.load(Labels.load(tmp_path).save(tmp_path / "out", "dlc"))
    found = [(one.individual, one.category, one.point_names) for one in again.annotations]
    assert (again.scorer, found) == ("lab", [("m1", "object", ("tip",)), ("", "scene", ("cage",))])


def test_imagejs_selections_and_results_on_a_stack(tmp_path):
    tifffile.imwrite(
        tmp_path / "s.tif",
        np.arange(3, dtype=np.uint8)[:, None, None] * np.ones((96, 128), np.uint8),
        photometric="minisblack",
    )

    def selection(kind, name, points):
        made = roifile.ImagejRoi.frompoints(np.array(points, np.float32), name=name, position=1)
        made.roitype, made.position = kind, 2
        return made

    kinds = roifile.ROI_TYPE
    selections = [selection(kinds.POINT, name, [point]) for name, point in zip(NAMES, POINTS, strict=True)]
    selections.append(selection(kinds.POLYLINE, "sill", [[1, 2], [3, 4]]))
    selections.append(selection(kinds.POLYGON, "door", [[2, 2], [6, 2], [6, 5], [2, 5]]))
    roifile.roiwrite(tmp_path / "s_RoiSet.zip", selections)
    [one] = Labels.load(tmp_path / "s_RoiSet.zip").annotations
    assert (one.point_names, one.points.tolist(), one.curves["sill"].tolist()) == (
        NAMES,
        POINTS,
        [[1, 2], [3, 4]],
    )
    assert (one.masks["door"].sum(), one.image.pixels().max()) == (12, 1)

    rows = " ,Label,X,Y,Slice\n1,s.tif:0001-0002:first,20,30,1\n2,s.tif:last,40,50,3"
    found = Labels.load(write(tmp_path / "Results.csv", rows)).annotations
    assert [(one.points.tolist(), one.image.pixels().max()) for one in found] == [
        ([[20, 30]], 0),
        ([[40, 50]], 2),
    ]


@pytest.mark.parametrize("plugin", ["opencv", "imageio"])
def test_a_sleap_package_has_its_pictures_and_people_come_before_predictions(tmp_path, plugin):
    paths = [str(picture(tmp_path / f"{k}.png", k)) for k in range(3)]
    video, skeleton = sleap_io.Video.from_filename(paths), sleap_io.Skeleton(list(NAMES))
    by_hand = sleap_io.Instance.from_numpy(np.array(POINTS), skeleton)

    def guess():
        return sleap_io.PredictedInstance.from_numpy(
            np.array(POINTS) + 1, skeleton, np.array([0.9, 0.1, 0.9])
        )

    frames = [sleap_io.LabeledFrame(video, 1, [guess(), by_hand]), sleap_io.LabeledFrame(video, 2, [guess()])]
    expected = [io.read_image(path) for path in paths[1:]]
    sleap_io.save_slp(
        sleap_io.Labels(frames), str(tmp_path / "a.pkg.slp"), embed="all", plugin=plugin, verbose=False
    )
    first, second = Labels.load(tmp_path / "a.pkg.slp").annotations
    assert (first.points.tolist(), second.labelled.tolist()) == (POINTS, [True, False, True])
    torch.testing.assert_close([first.image.pixels(), second.image.pixels()], expected)
