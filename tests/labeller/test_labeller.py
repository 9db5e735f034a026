"""`Labeller`, on scenes in which a cut-out of the astronaut lies at known poses."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, dctm_command, run, shared_model
from labelling_page import Person
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file
from scenes import KIND, SIZE, UPRIGHT, labelled, pose, scene
from skimage import data as pictures

from dctm_torch import Labeller, Labels, geometry, propagate, samples
from dctm_torch.cli import main
from dctm_torch.io.images import to_pil
from dctm_torch.labeller import state, storage
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scenes")


@pytest.fixture(scope="module")
def references(folder):
    return Labels([one for k in range(3) for one in labelled(folder, f"{k}.png", pose(*UPRIGHT[k]))])


@pytest.fixture(scope="module")
def labeller(references, small):
    return Labeller.fit(references, model=small)


@pytest.fixture(scope="module")
def saved(labeller, folder):
    labeller.save(folder / "badge.labeller")
    return folder / "badge.labeller"


@pytest.fixture
def photos(tmp_path):
    (tmp_path / "photos").mkdir()
    to_pil(scene(pose(100, 60, 150, 110))[0]).save(tmp_path / "photos/turned.png")
    to_pil(scene(pose(0, 58, 70, 70), pose(200, 62, 205, 145, True))[0]).save(tmp_path / "photos/two.png")
    return tmp_path / "photos"


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(state, "fit_category", lambda *_: pytest.fail("it was fitted again"))


def test_many_references_train_a_network_that_is_saved_with_the_labeller(
    references, small, tmp_path, monkeypatch
):
    monkeypatch.setattr("dctm_torch.labeller.learning._WORTH_HEATMAPS", 3)
    labeller = Labeller.fit(references, model=small)
    assert labeller._state.categories[KIND.name].fitted.point_model.placer.heatmaps is not None
    labeller.save(tmp_path / "many.labeller")
    monkeypatch.setattr(state, "fit_category", lambda *_: pytest.fail("it was fitted again"))
    picture, [truth] = scene(pose(137, 70, 120, 110))
    [first], [again] = (
        ours.label(picture).annotations
        for ours in (labeller, Labeller.load(tmp_path / "many.labeller", model=small))
    )
    assert (first.points - truth).norm(dim=1).max() < 1
    torch.testing.assert_close(again.points, first.points)


@pytest.mark.parametrize(
    "where",
    [
        (0, 63, 180, 95),
        (137, 70, 120, 110),
        (-70, 38, 210, 60),
        (20, 100, 140, 110),
        (250, 60, 90, 140, True),
    ],
)
def test_an_object_is_labelled_to_a_pixel_at_any_pose(labeller, where):
    picture, [truth] = scene(pose(*where))
    [one] = labeller.label(picture).annotations
    assert (one.points - truth).norm(dim=1).max() < 1
    assert (one.mirrored, one.visible.all(), one.kind, one.skeleton) == (
        len(where) == 5,
        True,
        KIND,
        ((0, 1),),
    )
    assert 0 < one.radii.min() <= one.radii.max() < 0.08 * where[1]


def test_a_large_photo_and_a_pale_one_are_labelled_as_well(labeller):
    picture, [truth] = scene(pose(30, 600, 1500, 1000), size=(2200, 2800))
    [large, pale] = labeller.label([picture, 0.9 + picture / 10]).annotations
    assert max((one.points - truth).norm(dim=1).max() for one in (large, pale)) < 6


def test_one_object_is_sought_unless_more_are_asked_for(labeller):
    picture, truths = scene(
        pose(0, 60, 70, 70), pose(160, 56, 200, 80), pose(-60, 62, 130, 230), size=(300, 280)
    )
    assert [len(labeller.label(picture, objects=most).annotations) for most in (None, 2)] == [1, 2]
    found = labeller.label(picture, objects="all").annotations
    errors = (torch.stack([one.points for one in found])[:, None] - truths).norm(dim=3).amax(2)
    assert (len(found), sorted(errors.argmin(1).tolist())) == (3, [0, 1, 2])
    assert errors.amin(1).max() < 1.5


def test_references_with_several_objects_ask_for_all_and_may_leave_some_unlabelled(tmp_path, small):
    both = labelled(tmp_path, "a.png", pose(0, 58, 70, 70), pose(90, 62, 205, 145))
    [first, _] = labelled(tmp_path, "b.png", pose(200, 60, 75, 140), pose(-40, 60, 210, 75))
    found = Labeller.fit(Labels([*both, first]), model=small).label(tmp_path).by_image()
    assert [len(members) for members in found.values()] == [2, 2]
    given, other = list(found.values())[1]
    assert (given.points.equal(first.points), given.certainty, given.radii.max()) == (True, 1, 0)
    assert (other.points - scene(pose(-40, 60, 210, 75))[1][0]).abs().max() < 1


def hands(folder, name, degrees):
    """Beside its mirror image, an object that is symmetric but for a speck."""
    picture, _ = scene(at := pose(0, 60, 69.5, 110), size=(220, 140))
    picture[..., 70:] = picture[..., :70].flip(2)
    picture[:, 120:138, 92:110] = torch.tensor([0.1, 0.8, 0.2])[:, None, None]
    points = geometry.apply(
        at, torch.tensor([[0.52, 0.3], [-0.6, 0.1], [0.2, -0.6], [-0.3, 0.7], [-0.2, -0.4]])
    )
    turn = geometry.compose(pose(degrees, 1, 69.5, 110), geometry.invert(pose(0, 1, 69.5, 110)))
    places = geometry.to_normalised(
        geometry.apply(geometry.invert(turn), geometry.pixel_grid((220, 140))), (220, 140)
    )
    picture, points = geometry.sample(picture[None], places[None])[0], geometry.apply(turn, points)
    to_pil(torch.cat([picture, picture.flip(2)], 2)).save(folder / name)
    image, kind = ImageRef(name, folder / name, size=SIZE), Category("hand", tuple("abcde"))
    mirrored = torch.tensor([279, 0]) + points * torch.tensor([-1, 1])
    return [annotate(image, kind, own.tolist()) for own in (points, mirrored)]


def test_references_with_both_hands_find_a_left_and_a_right_one(tmp_path, small):
    references = [hand for degrees in (0, 8, -6) for hand in hands(tmp_path, f"{degrees}.png", degrees)]
    truths = hands(tmp_path, "new.png", 4)
    found = Labeller.fit(Labels(references), model=small).label(tmp_path / "new.png").annotations
    found.sort(key=lambda hand: hand.box[0])
    assert sorted(hand.mirrored for hand in found) == [False, True]
    assert (
        max((hand.points - truth.points).abs().max() for hand, truth in zip(found, truths, strict=True)) < 2
    )


def test_photos_without_the_object_get_no_annotation(labeller):
    found = labeller.label([scene()[0], pictures.coffee()[::2, ::2], Image.new("RGB", (1, 1))])
    assert (found.annotations, [image.size for image in found.images]) == ([], [SIZE, (200, 300), (1, 1)])
    assert len(labeller.label(scene()[0], min_score=0).annotations) == 1


def test_covered_points_and_those_off_the_photo_are_hidden(labeller):
    picture, [truth] = scene(pose(0, 64, 248, 100))
    x, y = truth[3].long().tolist()
    picture[:, y - 22 : y + 22, x - 22 : x + 22] = torch.tensor([0.1, 0.6, 0.2])[:, None, None]
    [one] = labeller.label(picture).annotations
    assert one.visible.tolist() == [True, True, True, False, True, False]
    assert one.radii[[3, 5]].min() > 2 * one.radii[:3].max()


def test_one_reference_serves_and_says_that_it_cannot_judge(references, small):
    lone = Labeller.fit(Labels(references.annotations[:1]), model=small)
    picture, [truth] = scene(pose(75, 66, 150, 100))
    assert (lone.label(picture).annotations[0].points - truth).abs().max() < 1
    assert "take two references" in lone.report


def test_errors_are_reported_and_a_slip_is_named(labeller, references, tmp_path, caplog):
    rows = labeller.report.splitlines()[1:]
    assert [row.split("  ")[1] for row in rows] == [*KIND.point_names, "mean"]
    assert all(row.endswith(" mm") and float(row.split()[-4]) < 1 for row in rows)
    swapped = labelled(
        tmp_path, "slip.png", pose(*UPRIGHT[3]), change=lambda points: points[[1, 0, 2, 3, 4, 5]]
    )
    lacking = labelled(tmp_path, "part.png", pose(9, 63, 150, 120))[0].without(torch.arange(6) == 4)
    more = labeller.refit(Labels([*swapped, lacking]))
    [warning] = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert "slip.png disagrees with the other references: eye and other eye may be swapped" in warning
    assert (repr(more), repr(labeller)) == ("Labeller(badge; 5 references)", "Labeller(badge; 3 references)")


def test_a_saved_labeller_labels_the_same_and_holds_no_path(labeller, saved, folder, photos, no_fitting):
    loaded = Labeller.load(saved)
    for ours, theirs in zip(*(one.label(photos).annotations for one in (labeller, loaded)), strict=True):
        torch.testing.assert_close((ours.points, ours.radii), (theirs.points, theirs.radii), atol=0, rtol=0)
    loaded.save(photos / "again")
    assert (photos / "again").read_bytes() == saved.read_bytes()
    assert str(folder).encode() not in saved.read_bytes()
    with safe_open(saved, "pt") as file:
        assert (file.metadata()["format"], file.metadata()["version"]) == ("dctm-labeller", "1")


def test_a_labeller_of_another_recipe_is_fitted_again_from_its_own_references(
    saved, small, tmp_path, monkeypatch
):
    monkeypatch.setattr(storage, "RECIPE", 0)
    monkeypatch.setattr(storage, "CategoryModel", None)  # so that none can be unpacked
    again = Labeller.load(saved, model=small)
    monkeypatch.undo()
    again.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "cut off"),
        (lambda data: data[:-9] + bytes(255 - byte for byte in data[-9:]), "checksum is wrong"),
        (lambda data: data.replace(b'"version":"1"', b'"version":"9"', 1), "upgrade dctm-torch"),
    ],
)
def test_a_damaged_or_newer_labeller_is_refused(saved, tmp_path, damage, message):
    (path := tmp_path / "bad.labeller").write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=rf"bad\.labeller.*{message}"):
        Labeller.load(path)


def test_what_was_fitted_on_other_weights_is_fitted_again(references, saved, tmp_path):
    model = shared_model(checkpoint="self-supervised", **SMALL)
    Labeller.load(saved, model=model).save(tmp_path / "loaded")
    Labeller.fit(references, model=model, progress=False).save(tmp_path / "fitted")
    loaded, fitted = (load_file(tmp_path / name) for name in ("loaded", "fitted"))
    assert loaded.keys() == fitted.keys()
    assert all(loaded[name].equal(fitted[name]) for name in loaded)


def test_fitting_is_seeded_whatever_the_callers_modes(references, saved, small, tmp_path):
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        Labeller.fit(references, model=small, progress=False).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()
    assert state.equal(torch.get_rng_state())


def test_the_command_takes_a_labeller_and_writes_every_object(
    saved, photos, tmp_path, capsys, no_fitting, page
):
    out = tmp_path / "out"
    assert (
        main(["propagate", str(saved), str(photos), "-o", str(out), "--objects", "all", "--workers", "0"])
        == 0
    )
    assert "Expected errors of badge" in capsys.readouterr().out
    entries = json.loads((out / "annotations.json").read_text())["annotations"]
    assert sorted((entry["image_id"], "mirrored" in entry) for entry in entries) == [
        (1, False),
        (2, False),
        (2, True),
    ]
    for name in ("annotations.json", "keypoints.csv"):
        read = Labels.load(out / name, images=photos).annotations
        assert [one.mirrored for one in read] == ["mirrored" in entry for entry in entries]
        np.testing.assert_allclose(
            [one.radii for one in read], [entry["keypoint_radii"] for entry in entries], 1e-5
        )

    person = Person(page, (out / "review.html").as_uri(), SIZE)
    person.open("two.png")
    assert "mirrored" in page.inner_text("#objects")
    person.press("o", "Tab", "Tab", "Shift+ArrowRight", "Enter")
    corrected = person.download(1)["annotations"]
    moves = np.subtract(*([entry["keypoints"] for entry in side] for side in (corrected, entries[1:])))
    assert (np.argwhere(abs(moves) > 0.1).tolist(), "keypoint_radii" in corrected[0]) == ([[1, 3]], False)


def test_a_folder_fits_once_and_its_labeller_takes_more_references(
    references, photos, tmp_path, small, monkeypatch
):
    labels, out = references.save(tmp_path / "labels"), tmp_path / "out"
    first = propagate(labels, photos / "turned.png", out, model=small)
    with monkeypatch.context() as patched:
        patched.setattr(state, "fit_category", lambda *_: pytest.fail("it was fitted again"))
        for start in (labels, out / "fitted.labeller"):
            resumed = propagate(start, photos, out, model=small, objects=None)
            assert (resumed.accuracy, len(resumed.photos)) == (first.accuracy, 2)
    with pytest.raises(ValueError, match=r"other settings \(method=\w+\)"):
        propagate(labels, photos, out, model=small, method="match")

    moved = first.photos[0].annotations[0]
    correction = Labels([replace(moved, points=moved.points + 1, labelled_by="")]).save(tmp_path / "more")
    [photo, _] = propagate([out / "fitted.labeller", correction], photos, tmp_path / "next").photos
    torch.testing.assert_close(photo.annotations[0].points, moved.points + 1, atol=0.01, rtol=0)
    assert "4 references" in repr(Labeller.load(tmp_path / "next/fitted.labeller", model=small))


def test_two_processes_share_one_fitting(references, photos, tmp_path):
    flags = ["-o", tmp_path / "out", "--workers", "0", "--device", "cpu", *SMALL_FLAGS]
    run(dctm_command("propagate", references.save(tmp_path / "labels"), photos, *flags, processes=2))
    turned, _ = Labels.load(tmp_path / "out/annotations.json", images=photos).annotations
    assert (turned.points - scene(pose(100, 60, 150, 110))[1][0]).abs().max() < 1


@pytest.mark.parametrize(
    "format", ["coco", "labelme", "csv", "tps", "dlc", "yolo", "cvat", "label-studio", "sleap"]
)
def test_the_labels_of_a_picture_in_memory_are_saved_with_it(labeller, tmp_path, format):
    picture, _ = scene(pose(*UPRIGHT[3]))
    found = labeller.label(to_pil(picture))
    [read] = Labels.load(found.save(tmp_path, format)).annotations
    torch.testing.assert_close(read.points, found.annotations[0].points, atol=0.02, rtol=0)
    assert (read.image.read() - picture).abs().mean() < 0.01


def test_a_bad_photo_among_good_ones_is_left_out_with_a_warning(labeller, photos, caplog):
    (photos / "broken.jpg").write_text("no photo")
    assert [image.name for image in labeller.label(photos).images] == ["turned.png", "two.png"]
    assert "broken.jpg" in caplog.text
    with pytest.raises((OSError, ValueError), match=r"broken\.jpg"):
        labeller.label(photos / "broken.jpg")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objects": 0}, "objects must be"),
        ({"objects": "many"}, "objects must be"),
        ({"min_score": 2}, "min_score must be"),
        ({"frames": range(3)}, "frames are those of a video"),
        ({"photos": []}, "no photos"),
        ({"photos": torch.full((3, 9, 9), 255.0)}, "divide by 255"),
    ],
)
def test_bad_arguments_are_named(labeller, arguments, message):
    with pytest.raises(ValueError, match=message):
        labeller.label(**{"photos": scene()[0]} | arguments)


def test_suggested_photos_cover_the_kinds_that_there_are(photos, capsys):
    for k in range(3):
        Image.fromarray(pictures.coffee()[9 * k :, 9 * k :]).save(photos / f"cup{k}.png")
    assert main(["propagate", "--suggest", "2", str(photos), "--workers", "0", *SMALL_FLAGS]) == 0
    first, second = capsys.readouterr().out.splitlines()[-2:]
    assert (first[:3], second in ("turned.png", "two.png")) == ("cup", True)


def test_round_objects_keep_the_references_heading(model):
    """The rough search hardly tells a coin's headings apart. These four heads face right."""
    table, folder = samples.coins()
    found = Labeller.fit(table, model=model).label(sorted(folder.iterdir())[5:9])
    eye, nose, chin, ear = torch.stack([one.points for one in found.annotations]).unbind(1)
    assert (chin[:, 1] - eye[:, 1] > 30).tolist() == [True] * 4
    assert (nose[:, 0] - ear[:, 0] > 40).tolist() == [True] * 4


def test_a_labeller_that_cannot_get_resnet_stops(small, monkeypatch):
    def offline(repository, *_):
        raise OSError(f"cannot download {repository}")

    monkeypatch.setattr("dctm_torch.descriptors.weights.fetch", offline)
    with pytest.raises(OSError, match="resnet18"):
        Labeller.fit(samples.coins()[0], model=small)
