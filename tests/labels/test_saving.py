"""What is saved comes back, and nothing of anyone's is lost on the way."""

import json
from dataclasses import replace

import numpy as np
import pandas
import pytest
import sleap_io
import torch
from hypothesis import given
from hypothesis import strategies as st
from label_files import NAMES, NAN, POINTS, WRITTEN, assert_points, cars, coco, picture, write
from pycocotools.coco import COCO

from dctm_torch import Labels
from dctm_torch.cli import main
from dctm_torch.cli.parser import build_parser
from dctm_torch.labels.annotation import OUR_MODEL, Category, annotate
from dctm_torch.labels.curves import resampled
from dctm_torch.labels.format import Feature
from dctm_torch.labels.formats import writer_named
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.shapes import Polygons, Runs

SIZES = {"a.png": (96, 128), "deep/b é.jpg": (50, 41), "other/b é.png": (3000, 20), "empty.png": (9, 9)}
WORDS = ["nose", "left ear", "007", "=A1", "no", 'a,"b"', "鼻", "<&>", "mean", "x"]


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    return [
        ImageRef(name, picture(folder / name, seed, size), size=size, mm_per_pixel=0.01 + seed / 7)
        for seed, (name, size) in enumerate(SIZES.items())
    ]


def random_labels(photos, seed, kinds):
    draw = np.random.default_rng(seed)
    categories = []
    for name, words in zip(kinds, np.split(draw.permutation(WORDS), 2), strict=False):
        names = tuple(map(str, words[: draw.integers(2, 6)]))
        categories.append(Category(name, names, ((0, 1),)))
    annotations = []
    for image in photos[:3]:
        sides = np.array(image.size[::-1]) - 1
        for number in range(draw.integers(1, 4)):
            kind = categories[draw.integers(len(categories))]
            points = draw.random((len(kind.point_names), 2)) * sides
            points[1:][draw.random(len(points) - 1) < 0.3] = NAN
            shapes = [
                (Category(kind.name), Polygons.of([(draw.random((4, 2)) * sides).round(2)])),
                (
                    Category("spot"),
                    Runs.of_mask(torch.from_numpy(draw.random(image.size) < 0.01 + 3 / sides.max())),
                ),
            ]
            annotations.append(
                annotate(
                    image,
                    kind,
                    points,
                    box=tuple(np.sort(draw.random((2, 2)) * sides, 0).ravel())
                    if draw.random() < 0.5
                    else None,
                    hidden=np.flatnonzero(draw.random(len(points)) < 0.3).tolist(),
                    curves={
                        n: torch.tensor(draw.random((3, 2)) * sides).float()
                        for n in ("rim", "vein")[: draw.integers(3)]
                    },
                    shapes=tuple(shape for shape in shapes if draw.random() < 0.5),
                    individual=f"animal {number}",
                )
            )
    return Labels(annotations, photos)


@pytest.mark.parametrize("name", WRITTEN)
@given(seed=st.integers(0, 10**6), kind_count=st.integers(1, 2))
def test_save_and_load_give_back_what_the_format_can_hold(tmp_path_factory, photos, name, seed, kind_count):
    keeps = set(Feature) - writer_named(name).lacks
    labels = random_labels(photos, seed, ["wing", "leaf"][: kind_count if Feature.CATEGORIES in keeps else 1])
    loaded = Labels.load(labels.save(tmp_path_factory.mktemp("saved"), name))

    assert len(loaded.annotations) == len(labels.annotations)
    for before in labels.annotations:
        on_its_image = [one for one in loaded.annotations if one.image.size == before.image.size]
        after = min(on_its_image, key=lambda one: (one.points[0] - before.points[0]).norm())
        assert after.image.digest() == before.image.digest()
        assert_points(after.points, before.points, 0.05)
        same = {
            Feature.NAMES: after.point_names == before.point_names,
            Feature.CATEGORIES: after.category == before.category,
            Feature.SKELETONS: after.skeleton == before.skeleton,
            Feature.INDIVIDUALS: after.individual == before.individual,
            Feature.HIDDEN: torch.equal(after.visible, before.visible),
            Feature.BOXES: not before.has_box or after.box == pytest.approx(before.box, abs=0.05),
            Feature.SCALE: after.image.mm_per_pixel == pytest.approx(before.image.mm_per_pixel),
        }
        assert [feature for feature in keeps if not same.get(feature, True)] == []
        if Feature.MASKS in keeps:
            torch.testing.assert_close(after.masks, before.masks)
        if Feature.CURVES in keeps:
            for now, then in zip(after.curves.values(), before.curves.values(), strict=True):
                if name == "tps":  # semilandmarks, which run as the first specimen's do
                    then = resampled(then.flip(0) if (now[0] - then[0]).norm() > 0.1 else then, len(now))
                torch.testing.assert_close(now, then, atol=0.05, rtol=0)
            assert Feature.CURVE_NAMES not in keeps or list(after.curves) == list(before.curves)


@pytest.mark.parametrize("name", WRITTEN)
def test_a_models_labels_say_so_and_its_guess_at_a_hidden_point_never_passes_for_a_label(tmp_path, name):
    [one] = cars(tmp_path, "a.png").annotations
    confidence, visible = torch.tensor([0.9, 0.3, 0.1]), torch.tensor([True, True, False])
    one = replace(one, confidence=confidence, visible=visible, labelled_by=OUR_MODEL)
    [after] = Labels.load(Labels([one]).save(tmp_path / "out", name)).annotations
    assert (after.labelled_by, after.visible.tolist()) == (OUR_MODEL, [True, True, False])
    if Feature.CONFIDENCE not in writer_named(name).lacks:
        assert after.confidence[:2].tolist() == pytest.approx([0.9, 0.3])


def test_saving_warns_once_of_all_that_is_left_out(tmp_path, caplog):
    labels = cars(tmp_path, "a.png", "b.png", segmentation=[[1, 1, 9, 1, 9, 9]], bbox=[1, 1, 120, 80])
    labels.save(tmp_path / "coco")
    assert not caplog.records
    labels.save(tmp_path / "tps", "tps")
    [message] = caplog.messages
    assert message.startswith("TPS cannot hold the points' names, skeletons, boxes, masks")


@pytest.mark.parametrize(
    ("name", "file", "text"),
    [
        ("tps", "landmarks.tps", "LM=3\r\n20.500 36.000\r\n"),
        ("cvat", "annotations.xml", 'points="21.0,60.5"'),
        ("yolo", "labels/train/a.txt", f" {21 / 128:.7f} {60.5 / 96:.6f}"),
        ("label-studio", "tasks.json", f'"x": {2100 / 128}'),
        ("labelme", "a.json", "21.0,\n     60.5"),
        ("coco", "annotations.json", "[20.5, 60, 2,"),
    ],
)
def test_each_format_counts_from_its_own_origin(tmp_path, name, file, text):
    cars(tmp_path, "a.png").save(tmp_path / "out", name)
    assert text in (tmp_path / "out" / file).read_bytes().decode()


@pytest.mark.parametrize("name", WRITTEN)
def test_a_second_save_replaces_the_first_but_never_a_file_that_was_changed(tmp_path, name):
    cars(tmp_path, "a.png", "b.png").save(out := tmp_path / "out", name)
    path = (labels := cars(tmp_path, "a.png", bbox=[1, 1, 120, 80])).save(out, name)
    assert len(Labels.load(path).annotations) == 1

    (changed := path if path.is_file() else path / "a.json").write_text("a day's work")
    before = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    with pytest.raises(FileExistsError, match=changed.name):
        labels.save(out, name)
    assert {file: file.read_bytes() for file in out.rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("name", WRITTEN)
def test_a_missing_image_is_named_and_no_name_leads_out_of_the_folder(tmp_path, name, caplog):
    picture(tmp_path / "a.png")
    labels = Labels.load(write(tmp_path / "in/cars.json", coco("../a.png", "../../gone.png")))
    assert "gone.png" in caplog.text
    before = set(tmp_path.rglob("*"))
    loaded = Labels.load(labels.save(tmp_path / "out", name))
    assert len(loaded.annotations) == (2 if name in ("coco", "csv") else 1)
    assert all(path.is_relative_to(tmp_path / "out") for path in set(tmp_path.rglob("*")) - before)


def test_a_save_that_fails_leaves_nothing(tmp_path):
    labels = cars(tmp_path, "a.png", keypoints=[], segmentation=[[1, 1, 9, 1, 9, 9]])
    with pytest.raises(ValueError, match="can hold none of these labels"):
        labels.save(tmp_path / "out", "dlc")
    assert not (tmp_path / "out").exists()


def test_convert_never_replaces_its_input(tmp_path, capsys):
    path = cars(tmp_path, "a.png").save(tmp_path / "out")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=3))
    assert main(["convert", str(path), "-o", str(tmp_path / "out")]) == 1
    assert "would replace the input" in capsys.readouterr().err


def test_the_help_and_a_wrong_name_list_every_format(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["convert", "a.json", "-o", str(tmp_path), "--format", "voc"])
    texts = (
        capsys.readouterr().err,
        build_parser()._subparsers._group_actions[0].choices["convert"].format_help(),
    )
    assert [name for name in WRITTEN for text in texts if name not in "".join(text.split())] == []


def test_coco_opens_in_pycocotools_and_has_what_cvat_asks_for(tmp_path):
    data = coco("a.png", category_id=0)
    data["categories"][0]["id"] = 0
    picture(tmp_path / "a.png")
    opened = COCO(Labels.load(write(tmp_path / "cars.json", data)).save(tmp_path / "out"))
    [entry] = opened.anns.values()
    assert (entry["segmentation"], entry["category_id"], opened.cats[1]["name"]) == ([], 1, "car")


def test_labelme_finds_the_labels_of_an_image_in_a_subfolder(tmp_path):
    """With `--output`, it looks for the image's stem in that one folder."""
    out = cars(tmp_path, "one/a.png", "two/b.png", "three/b.png").save(tmp_path / "out", "labelme")
    assert (out / json.loads((out / "a.json").read_text())["imagePath"]).samefile(tmp_path / "one/a.png")
    assert sorted(path.relative_to(out).as_posix() for path in out.rglob("b.json")) == [
        "three/b.json",
        "two/b.json",
    ]


@pytest.mark.parametrize("animals", [1, 2])
def test_deeplabcuts_files_open_in_pandas_and_sleap_io(tmp_path, animals):
    labels = cars(tmp_path, "clip/a.png", "clip/b é.png")
    labels = Labels(labels.annotations * animals, scorer="lab")
    folder = labels.save(tmp_path / "out", "dlc").parent / "labeled-data/clip"
    table = pandas.read_hdf(folder / "CollectedData_lab.h5")
    headers = list(range(2 + animals))
    pandas.testing.assert_frame_equal(
        table, pandas.read_csv(folder / "CollectedData_lab.csv", header=headers, index_col=[0, 1, 2])
    )
    assert table.columns.names == ["scorer", *["individuals"] * (animals - 1), "bodyparts", "coords"]
    assert all((tmp_path / "out").joinpath(*key).is_file() for key in table.index)
    opened = sleap_io.load_dlc(str(folder / "CollectedData_lab.csv"))
    found = [
        dict(zip(one.skeleton.node_names, one.numpy().tolist(), strict=True))
        for frame in opened
        for one in frame
    ]
    assert found == [dict(zip(NAMES, POINTS, strict=True))] * 2 * animals


def test_sleap_io_opens_the_labels_and_their_images(tmp_path, monkeypatch):
    labels = cars(tmp_path, "a.png", "b.png")
    monkeypatch.chdir(labels.save(tmp_path / "out", "sleap").parent)
    opened = sleap_io.load_slp("labels.slp")
    assert (opened.skeleton.node_names, opened.skeleton.edge_inds) == (list(NAMES), [(0, 1)])
    for frame, one in zip(opened, labels.annotations, strict=True):
        assert frame[0].numpy().tolist() == POINTS
        assert np.array_equal(frame.image, one.image.pixels().movedim(0, 2))
