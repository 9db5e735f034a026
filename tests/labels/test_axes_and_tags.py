"""A column, an axis, a unit or a tag that changes where a point lies is understood, or refused by name."""

import json

import numpy as np
import pytest
import sleap_io
import tifffile
from PIL import Image, ImageOps

from dctm_torch import Labels

NAN = float("nan")


@pytest.fixture
def load(tmp_path):
    """Beside a picture `a.png` and a stack `stack.tif` of three frames, all 40x30."""
    Image.new("L", (40, 30)).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "stack.tif", np.zeros((3, 30, 40), np.uint8), photometric="minisblack")

    def load(name, text):
        (tmp_path / name).write_text(text)
        return Labels.load(tmp_path / name)

    return load


def found(labels):
    return [(one.image.name, one.image.frame, one.points.tolist()) for one in labels.annotations]


@pytest.mark.parametrize(
    "text",
    [
        " ,Area,X,Y,Slice\n1,0,5,6,1\n2,0,7,8,1\n3,0,15,16,3\n4,0,17,18,3",
        "frame_idx,node,x,y\n0,a,5,6\n0,b,7,8\n2,a,15,16\n2,b,17,18",
        "index,axis-0,axis-1,axis-2\n0,0.0,6,5\n1,0.0,8,7\n2,2.0,16,15\n3,2.0,18,17",
        "Frame,a_x,a_y,b_x,b_y\n0,5,6,7,8\n2,15,16,17,18",
    ],
    ids=["ImageJ", "sleap-io", "napari", "wide"],
)
def test_a_column_of_frames_puts_each_point_on_its_own(load, text):
    expected = [("stack.tif", 0, [[5, 6], [7, 8]]), ("stack.tif", 2, [[15, 16], [17, 18]])]
    assert found(load("stack.csv", text)) == expected


def test_an_empty_column_of_names_leaves_the_points_numbered(load):
    assert load("a.csv", "name,x,y\n,5,6\n,7,8").annotations[0].point_names == ("1", "2")


def test_one_frames_number_beside_a_single_picture_is_idle(load):
    assert found(load("a.csv", "frame,x,y\n57,5,6\n57,7,8")) == [("a.png", None, [[5, 6], [7, 8]])]


def test_a_row_may_hold_several_animals_and_name_its_video(load):
    header = "frame_idx,video_path,inst0.track,inst0.a.x,inst0.a.y,inst1.track,inst1.a.x,inst1.a.y"
    labels = load("a.csv", f"{header}\n1,stack.tif,one,5,6,two,7,8")
    assert found(labels) == [("stack.tif", 1, [[5, 6]]), ("stack.tif", 1, [[7, 8]])]
    assert [one.individual for one in labels.annotations] == ["one", "two"]


def test_a_confidence_column_makes_the_points_a_models(load):
    [one] = load("a.csv", "a_x,a_y,a_confidence,b_x,b_y,b_confidence\n5,6,0.9,7,8,0.1").annotations
    assert (one.labelled_by, one.labelled.tolist()) == ("model", [True, False])


def test_lightning_poses_flags_say_visible_hidden_and_missing(load):
    rows = ["scorer" + ",me" * 9, "bodyparts,a,a,a,b,b,b,c,c,c", "coords" + ",x,y,visible" * 3]
    [one] = load("data.csv", "\n".join([*rows, "a.png,5,6,2,7,8,1,9,9,0"])).annotations
    assert (one.labelled.tolist(), one.visible.tolist()) == ([True, True, False], [True, False, False])


def fcsv(system, *places):
    rows = (f"{k},{x},{y},{z},0,0,0,1,1,1,0,p{k},," for k, (x, y, z) in enumerate(places))
    return "\n".join(["# Markups fiducial file version = 4.11", f"# CoordinateSystem = {system}", *rows])


def test_slicers_points_are_read_in_either_system(load):
    points = [{"label": "p0", "position": [5, 6, 0]}]
    markups = {"markups": [{"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": points}]}
    files = {"a.fcsv": fcsv("RAS", (-5, -6, 0)), "a.mrk.json": json.dumps(markups)}
    assert [found(load(*file)) for file in files.items()] == [[("a.png", None, [[5, 6]])]] * 2


def task_of_two_images(to_name):
    value = {"x": 50, "y": 50, "keypointlabels": ["tip"]}
    region = {"to_name": to_name, "original_width": 40, "original_height": 30, "value": value}
    data = {"before": "other.png", "after": "a.png"}
    return json.dumps([{"id": 1, "data": data, "annotations": [{"result": [region]}]}])


def test_of_a_tasks_two_images_the_named_one_gets_the_points(load):
    assert found(load("tasks.json", task_of_two_images("after"))) == [("a.png", None, [[19.5, 14.5]])]


TWO_TASKS = "".join(f"<task><source>{name}.mp4</source></task>" for name in "ab")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "frame,x,y\n1,5,6\n2,7,8", "a.png is one picture"),
        ("stack.csv", "x,y,z\n5,6,0\n7,8,2", "column z"),
        ("stack.csv", " ,X,Y,Slice,Frame\n1,5,6,1,1\n2,7,8,2,3", "both slice and frame"),
        ("stack.csv", "index,axis-0,axis-1,axis-2,axis-3\n0,1,1,5,6", "four or more axes"),
        ("a.fcsv", fcsv("LPS", (5, 6, 0), (7, 8, 3)), "differ in z"),
        ("a.fcsv", fcsv("2", (5, 6, 0)), "coordinate system"),
        ("tasks.json", task_of_two_images("right"), "several images"),
        (
            "a.xml",
            f"<annotations><version/><meta><project><tasks>{TWO_TASKS}</tasks></project></meta><track/></annotations>",
            "each task",
        ),
    ],
)
def test_what_cannot_be_placed_is_refused_by_name(load, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(name, text)


def test_imagejs_results_on_a_calibrated_image_are_refused_unless_they_must_be_pixels(load, tmp_path):
    picture = np.zeros((30, 40), np.uint8)
    tifffile.imwrite(tmp_path / "b.tif", picture, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    with pytest.raises(ValueError, match="calibrated"):
        load("Results.csv", " ,Label,X,Y\n1,b.tif,5,6\n2,b.tif,18,9")
    assert found(load("Results.csv", " ,Label,X,Y\n1,b.tif,5,6\n2,b.tif,36,9"))[0][2] == [[5, 6], [36, 9]]


def test_a_frame_of_a_hyperstack_is_refused(load, tmp_path):
    tifffile.imwrite(
        tmp_path / "b.tif", np.zeros((3, 2, 30, 40), np.uint8), imagej=True, metadata={"axes": "TCYX"}
    )
    with pytest.raises(ValueError, match="hyperstack"):
        load("b.csv", "frame,x,y\n2,5,6")


def tagged_photo(folder, orientation):
    """Stored with a white spot at (4, 12), and with a place."""
    (stored := Image.new("RGB", (40, 24))).paste("white", (1, 9, 8, 16))
    (exif := Image.Exif())[0x0112] = orientation
    exif[0x8825] = {1: "N", 2: (51.0, 28.0, 38.0)}
    stored.paste("red", (30, 0, 40, 6))
    stored.save(folder / "photo.jpg", exif=exif, quality=95)


def is_on_the_spot(pixels, point):
    x, y = np.round(np.asarray(point)).astype(int)
    return np.asarray(pixels)[y, x].min() > 200


@pytest.mark.parametrize("orientation", range(1, 9))
def test_deeplabcuts_points_on_a_stored_photo_come_out_upright(load, tmp_path, orientation):
    tagged_photo(tmp_path, orientation)
    labels = load("CollectedData_me.csv", "scorer,me,me\nbodyparts,spot,spot\ncoords,x,y\nphoto.jpg,2,10")
    [[point]] = [one.points for one in labels.annotations]
    marked = Image.new("L", (40, 24))
    marked.putpixel((2, 10), 255)
    marked.info["exif"] = Image.open(tmp_path / "photo.jpg").info["exif"]
    assert ImageOps.exif_transpose(marked).getpixel(tuple(point.long().tolist())) == 255


@pytest.mark.parametrize("name", ["dlc", "yolo", "sleap"])
def test_an_export_is_upright_and_holds_no_place_and_no_full_path(load, tmp_path, monkeypatch, name):
    tagged_photo(tmp_path, 6)
    labels = load("photo.csv", "name,x,y\nspot,11,4\ncorner,20,30")
    path = labels.save(out := tmp_path / "out", name)
    [picture] = [Image.open(file) for file in out.rglob("photo.*") if file.suffix != ".txt"]
    assert (picture.size, dict(picture.getexif())) == ((24, 40), {})
    assert is_on_the_spot(picture, Labels.load(path).annotations[0].points[0])
    assert not [file for file in out.rglob("*") if file.is_file() and bytes(tmp_path) in file.read_bytes()]
    if name == "sleap":
        monkeypatch.chdir(out)
        [frame] = sleap_io.load_slp(path.name).labeled_frames
        assert is_on_the_spot(frame.image, frame.instances[0].numpy()[0])
