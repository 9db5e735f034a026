"""`dctm label`, in Chromium."""

import csv
import io
import shutil

import numpy as np
import pytest
import torch
from helpers import QUICK_FLAGS, SECOND_RELEASE, SMALL_FLAGS
from labelling_page import Person, served
from PIL import Image
from playwright.sync_api import expect
from scenes import SIZE, pose, scene

from dctm_torch import Labels
from dctm_torch.io.images import to_pil


def points_by_image(path, images=None):
    groups = Labels.load(path, images).by_image().items()
    return {str(image): [one.points for one in members] for image, members in groups if members}


def assert_near(found, clicked):
    torch.testing.assert_close(torch.stack(list(found)), torch.as_tensor(clicked).float(), atol=0.5, rtol=0)


def assert_flipping_places_the_points_again(server, person, truth):
    """Head for tail, the wing fits nowhere. Flipped back, the heads find it."""
    number, errors = person.page.url.rpartition("-")[2], []
    for _ in range(2):
        with person.page.expect_response(lambda response: "/place" in response.url) as placed:
            person.press("f")
        assert placed.value.json()["object"]
        person.wait_until_saved()
        points = server.ask(f"/api/photos/{number}")[1]["objects"][0]["points"].values()
        errors.append(
            (torch.tensor([[one["x"], one["y"]] for one in points]) - truth.points).norm(dim=1).median()
        )
    assert errors[0] > 20 > errors[1]


@pytest.fixture
def photos(tmp_path):
    (tmp_path / "photos").mkdir()
    for name, x in (("a.png", 110), ("b.png", 170), ("<img src=x onerror=alert(1)>.png", 140)):
        to_pil(scene(pose(0, 60, x, 100))[0]).save(tmp_path / "photos" / name)
    return tmp_path / "photos"


def test_wings_are_labelled_from_nothing_through_a_killed_server(browser, data, tmp_path):
    wings = Labels.load(data / "landmarks/bee-wings/test.json").annotations[:5]
    truths = {one.image.path.name: one for one in wings}
    (tmp_path / "photos").mkdir()
    for one in wings:
        shutil.copy(one.image.path, tmp_path / "photos")
    clicked, out = {}, tmp_path / "out"

    with served(tmp_path / "photos", "-o", out, *SMALL_FLAGS) as server:
        person = Person(browser.new_page(), server.address, None)
        person.wait_for("#hint", "This is the best photo to label first")
        for wheel in (0, 300, 150):
            truth = truths[person.name]
            person.size, clicked[person.name] = truth.image.size, truth.points.clone()
            if wheel:  # the proposals are there, and each is put right by a click
                person.wait_for("#status", "proposed by the model")
            for x, y in truth.points.tolist():
                person.press(*["Tab"] * bool(wheel))
                person.click(x, y, wheel)
            person.accept()
        person.wait_for("#learning", "Learned from 3 objects")
        person.wait_for("#landmarks", "px")
        person.wait_for("#learning", "you moved the proposals by")
        person.wait_for("#status", "proposed by the model")
        corrected, person.size = person.name, truths[person.name].image.size
        assert_flipping_places_the_points_again(server, person, truths[corrected])
        person.press("Tab", "Tab")
        person.click(40.25, 30.5)
        person.wait_until_saved()
        server.kill()

    with served(out, *SMALL_FLAGS) as server:
        Person(browser.new_page(), server.address, None).export("tps", with_proposals=False)
    exported = points_by_image(out / "export/tps")
    assert exported.keys() == {*clicked, corrected}
    for name, points in clicked.items():
        assert_near(exported[name], points[None])
    assert_near([exported[corrected][0][1]], [[40.25, 30.5]])
    assert exported[corrected][0].isfinite().all(1).tolist() == [False, True, *[False] * 7]
    with (out / "export/csv/keypoints.csv").open(encoding="utf-8-sig") as file:
        reviews = [row["review"] for row in csv.DictReader(file) if row["image"] == corrected]
    assert reviews == ["", "placed", *[""] * 7]


def test_two_objects_with_names_a_skeleton_a_curve_and_a_mask(browser, photos, tmp_path):
    objects = [[(20, 30), (60.5, 35), (64, 38)], [(200, 150), (240, 160.25), (220, 200)]]
    with served(photos, "-o", tmp_path / "out", *QUICK_FLAGS) as server:
        person = Person(page := browser.new_page(), server.address, SIZE)
        person.open("a.png")
        for x, y in objects[0]:
            person.click(x, y, wheel=200)
        person.press("Escape", "Tab", "r")
        page.keyboard.type("head <b>\n")
        person.press("Tab", "j", "a")
        for x, y in objects[1]:
            person.click(x, y)
        person.press("Escape", "Tab", "h", "o", "o", "c")
        page.keyboard.type("back\n")
        for x, y in ((190, 20), (150, 20), (120, 25)):
            person.click(x, y)
        page.keyboard.down("Shift")
        person.click(170, 22)
        page.keyboard.up("Shift")
        person.press("t")
        person.press("b")
        page.keyboard.type("spot\n")
        person.drag((100, 200), (140, 200))
        person.press("e")
        person.click(120, 200)
        person.click(100, 200)
        person.press("Control+z", "Control+z", "Control+y")
        person.accept("Shift+Enter")
        person.wait_until_saved()
        server.kill()
    with served(tmp_path / "out", *QUICK_FLAGS) as server:
        Person(browser.new_page(), server.address, SIZE).export("coco", with_proposals=False)

    first, second = Labels.load(tmp_path / "out/export/coco").annotations
    assert_near([first.points, second.points], objects)
    assert (first.point_names, first.skeleton, first.labelled_by) == (("head <b>", "2", "3"), ((0, 1),), "")
    assert (second.hidden.tolist(), second.review) == ([True, False, False], ("placed",) * 3)
    assert_near(second.curves["back"], [(120, 25), (150, 20), (170, 22), (190, 20)])
    assert second.masks["spot"][200, [90, 100, 110, 120, 130, 140, 150]].tolist() == [0, 1, 1, 0, 1, 1, 0]


def test_a_pixel_of_a_large_16_bit_photo_can_be_seen_and_hit(browser, tmp_path):
    """It is under 1% brighter than the rest, and is found in a screenshot."""
    values = np.full((2400, 3200), 32768, np.uint16)
    values[:60], values[-60:], values[1301, 2002] = 0, 65535, 33200
    Image.fromarray(values).save(tmp_path / "a.png")
    with served(tmp_path / "a.png", "-o", tmp_path / "out", *QUICK_FLAGS) as server:
        person = Person(page := browser.new_page(), server.address, values.shape)
        page.mouse.move(*person.on_screen(1995, 1295))
        person.press(*"8" * 24)
        for _ in range(6):
            page.mouse.wheel(0, -300)
        page.mouse.move(0, 0)  # or the pointer's label would be bright too
        canvas = page.locator("#canvas")
        for _ in range(100):
            rows, columns = (
                np.asarray(Image.open(io.BytesIO(canvas.screenshot())).convert("L")) > 200
            ).nonzero()
            if len(rows) and np.ptp(rows) < 25:
                break
            page.wait_for_timeout(100)
        canvas.click(position={"x": float(columns.mean()) + 0.5, "y": float(rows.mean()) + 0.5})
        person.wait_until_saved()
        [point] = server.ask("/api/photos/0")[1]["objects"][0]["points"].values()
    assert (point["x"], point["y"]) == pytest.approx((2002, 1301), abs=0.15)


def test_two_tabs_do_not_overwrite_each_other_and_nothing_is_lost_while_the_server_is_down(
    browser, photos, tmp_path
):
    (tmp_path / "a.csv").write_text("image,name,x,y\nphotos/a.png,tip,50,50\nphotos/a.png,base,150,150\n")
    arguments = photos, "-o", tmp_path / "out", "--labels", tmp_path / "a.csv", *QUICK_FLAGS
    with served(*arguments) as server:
        one, other = (Person(browser.new_page(), server.address, SIZE) for _ in range(2))
        for person in (one, other):
            person.open("a.png")
        other.hold((50, 50), (70, 70))  # a tab that is in use does not take up the other's change
        one.drag((50, 50), (60, 60))
        one.wait_until_saved()
        other.page.mouse.up()
        other.wait_for("#problems", "a.png is not saved: it was changed in another tab")
        other.page.get_by_role("button", name="Keep mine").click()
        other.wait_until_saved()
        server.kill()
    other.wait_for("#problems", "does not answer")
    other.drag((150, 150), (140, 130))
    other.wait_for("#saved", "Not saved")
    other.page.on("dialog", lambda dialog: dialog.accept())
    with served(*arguments, port=server.root.rpartition(":")[2]) as server:
        Person(other.page, server.address, SIZE).export("csv", with_proposals=False)
    assert_near(points_by_image(tmp_path / "out/export/csv")["a.png"], [[(70, 70), (140, 130)]])


def test_an_old_output_folder_opens_and_a_point_is_dragged_in_the_sheet(browser, tmp_path):
    project = shutil.copytree(SECOND_RELEASE / "propagate", tmp_path / "project")
    before = points_by_image(project / "out/annotations.json", project / "photos")
    with served(project / "photos", "-o", project / "out", *QUICK_FLAGS) as server:
        person = Person(page := browser.new_page(), server.address, None)
        person.press("s")
        expect(page.locator("#tiles canvas")).to_have_count(2)
        page.locator("#tiles").get_by_label("a.jpg").drag_to(
            page.locator("#tiles").get_by_label("a.jpg"), target_position={"x": 100, "y": 60}
        )
        person.export("coco")
        assert not page.inner_text("#problems")
    after = Labels.load(project / "out/export/coco").annotations
    assert [(one.image.name, one.review[:2], bool(one.masks)) for one in after] == [
        ("a.jpg", ("placed", "unseen"), True),
        ("more/b.jpg", ("unseen", "unseen"), True),
    ]
    assert (after[0].points - before["a.jpg"][-1]).norm(dim=1).gt(1).tolist() == [True, False, False, False]


def test_edits_that_the_last_releases_page_could_not_send_are_saved(browser, photos, tmp_path):
    point = {"x": 30, "y": 40, "hidden": False, "review": "placed"}
    kind = {"name": "fish", "points": [{"key": "page:1", "name": "nose"}], "skeleton": [], "curves": ["gill"]}
    fish = {
        "kind": "fish",
        "points": {"page:1": point},
        "curves": [{"name": "gill", "points": [[1, 2], [9, 9]]}],
    }
    fish |= {"masks": [], "box": None, "individual": "", "mirrored": False}
    with served(photos, "-o", tmp_path / "out", *QUICK_FLAGS) as server:
        person = Person(page := browser.new_page(), server.address, SIZE)
        photo = server.ask("/api/photos/1")[1] | {"status": "edited", "objects": [fish]}
        spare = [["schema", {"kinds": [kind], "masks": [], "revision": 0}], [1, photo]]
        key = f"dctm unsaved 1 {server.ask('/api/state')[1]['id']}"
        page.evaluate("([key, spare]) => localStorage.setItem(key, JSON.stringify(spare))", [key, spare])
        page.reload()
        person.wait_for_picture()
        person.export("coco", with_proposals=False)
    [read] = Labels.load(tmp_path / "out/export/coco").annotations
    assert (read.category, read.points.tolist(), list(read.curves)) == ("fish", [[30, 40]], ["gill"])
