"""Ordinary slips of the hand change no label. `review.html` is the same page, and needs no server."""

import pytest
from labelling_page import Person, keypoints_by_photo, proposals, review_page
from playwright.sync_api import expect
from scenes import SIZE

UPPER, LOWER = [(40, 40), (100, 50), (160, 40)], [(40, 160), (100, 170), (160, 160)]
OBJECTS = {"a.png": [UPPER], "b.png": [UPPER, LOWER], "c.png": [UPPER], "d.png": [UPPER], "e.png": []}
MISSING = (0, 0, 0)


@pytest.fixture
def person(page, tmp_path):
    person = Person(page, review_page(tmp_path, proposals(tmp_path, OBJECTS)), SIZE)
    yield person
    assert not person.errors


def visible(*points):
    return [(x, y, 2) for x, y in points]


def labels(person):
    return keypoints_by_photo(person.download())


def names(person):
    return person.page.locator("#landmarks span").all_text_contents()


def test_typing_names_changes_only_names_and_the_next_click_places_the_next_landmark(person):
    person.open("e.png")
    person.click(20, 20)
    person.page.locator("#landmarks li").first.dblclick()
    person.type("snout")
    person.press("Tab")
    person.type("back fin")  # as commands, these letters would add, flip and paint
    person.click(60, 20)
    assert names(person) == ["snout", "back fin", "tail"]
    assert labels(person) == {"e.png": [[*visible((20, 20), (60, 20)), MISSING]]}


def test_a_name_that_is_taken_is_refused_while_it_is_typed(person):
    person.press("Tab", "r")
    person.type("fin\n")
    expect(person.page.locator("#landmarks input").first).to_be_focused()
    person.press("Escape")
    assert (names(person), labels(person)) == (["nose", "fin", "tail"], {})


def test_clicks_after_a_drag_move_nothing_and_n_goes_to_the_next_photo(person):
    person.press("n", "n")
    person.wait_for("#name", "c.png")
    person.wait_for_picture()
    person.drag(UPPER[0], (50, 70))
    person.click(200, 100)
    person.click(220, 120)
    person.wait_for("#queue", "edited")
    person.press("n")
    expect(person.page.locator("#name")).to_have_text("d.png")
    assert labels(person) == {"c.png": [visible((50, 70), *UPPER[1:])]}


def test_a_landmark_that_was_chosen_for_it_is_moved_by_one_click_on_the_photo(person):
    person.press("Tab")
    person.wait_for("#hint", "A click moves “nose” there")
    person.click(-8, 100)
    person.click(200, 100)
    person.click(220, 120)
    assert labels(person) == {"a.png": [visible((200, 100), *UPPER[1:])]}


def test_h_hides_the_point_just_placed_and_a_double_click_places_one(person):
    person.open("e.png")
    x, y = person.on_screen(20, 20)
    person.page.mouse.click(x, y)
    person.page.mouse.click(x + 4, y, click_count=1)
    person.press("h", "k")
    person.click(60, 20)
    assert labels(person) == {"e.png": [[(20, 20, 1), MISSING, (60, 20, 2)]]}


def test_undo_of_a_misclick_asks_for_that_landmark_again(person):
    person.open("e.png")
    for x in (20, 60):
        person.click(x, 20)
    person.press("Control+z")
    person.click(90, 20)
    assert labels(person) == {"e.png": [[*visible((20, 20), (90, 20)), MISSING]]}


def test_on_the_sheet_a_slip_moves_nothing_and_a_point_stays_in_its_tile(person):
    person.press("s")
    mouse, tile = person.page.mouse, person.page.locator("#tiles").get_by_label("c.png")
    expect(tile).to_be_visible()
    box = tile.bounding_box()

    def drag(pixels):
        mouse.move(box["x"] + 20, box["y"] + 20)
        mouse.down()
        mouse.move(box["x"] + 20 + pixels, box["y"] + 20, steps=4)
        mouse.up()

    drag(4)
    assert labels(person) == {}
    drag(400)
    [[(x, y, _), *_]] = labels(person)["c.png"]  # the download has a photo that was only mended
    assert (45 < x < 40 + 0.11 * 120, y) == (True, 40)
    person.press("Control+z")
    expect(tile).to_be_visible()
    assert labels(person) == {}


def test_a_double_click_or_a_held_key_acts_once(person):
    person.button("Accept and next").dblclick(delay=120)
    person.wait_for("#name", "b.png")
    person.wait_for_picture()
    person.button("Delete").dblclick(delay=50)
    for _ in range(6):
        person.page.keyboard.down("Enter")
        person.page.wait_for_timeout(60)
    person.page.keyboard.up("Enter")
    assert labels(person) == {"a.png": [visible(*UPPER)], "b.png": [visible(*LOWER)]}


def test_an_empty_or_incomplete_photo_is_accepted_only_after_a_question(person):
    person.open("e.png")
    person.press("Enter")
    person.wait_for("#question", "Nothing is labelled")
    person.press("Enter")
    expect(person.page.locator("#asking")).to_be_hidden()
    person.click(20, 20)
    person.press("Enter")
    person.wait_for("#question", "still lacks “fin”, “tail”")
    person.button("Accept it anyway").dblclick()
    [image] = (download := person.download())["images"]
    assert (image["checked"], download["annotations"][0]["keypoint_review"]) == (True, ["placed"] * 3)


def test_after_a_dialog_the_keys_are_the_photos_and_tab_goes_on_to_the_buttons(person):
    person.button("Keys").click()
    person.button("Close").click()
    person.press("Tab", "Tab")
    person.wait_for("#hint", "A click moves “fin”")
    person.press("Tab", "Tab")
    expect(person.button("Add")).to_be_focused()
    person.press("Escape")
    person.accept()
    expect(person.page.locator("dialog[open]")).to_have_count(0)


def test_an_eraser_click_leaves_a_photo_the_models_and_an_undone_mask_takes_no_paint(person):
    person.open("e.png")
    person.press("e")
    person.type("spto\n")
    person.click(100, 100)
    person.press("b", "Control+z")
    person.drag((100, 100), (140, 100))
    person.wait_for("#hint", "Give the mask a name")
    assert person.download()["images"] == []


def test_a_landmark_leaves_all_photos_only_after_a_question_and_comes_back(person):
    person.accept()
    person.press("Tab", "Shift+Delete", "Enter")
    expect(person.page.locator("#asking")).to_be_hidden()
    assert names(person) == ["nose", "fin", "tail"]
    person.press("Shift+Delete")
    person.button("Remove it").click()
    expect(person.page.locator("#landmarks li")).to_have_count(2)
    assert labels(person) == {"a.png": [visible(*UPPER[1:])]}
    person.press("Control+z")
    assert labels(person) == {"a.png": [visible(*UPPER)]}


def test_a_banner_does_not_move_the_photo(person):
    before = person.page.locator("#canvas").bounding_box()
    person.press("Tab", "r")
    person.type("fin")
    person.click(200, 100)
    person.wait_for("#problems", "The name fin is taken")
    assert person.page.locator("#canvas").bounding_box() == before


def test_a_last_click_near_a_curves_start_ends_it_there(person):
    corners = [[50, 100], [90, 120], [60, 140], [51, 102]]
    person.press("c")
    person.type("gill\n")
    for corner in corners:
        person.click(*corner)
    person.press("t")
    [entry] = person.download()["annotations"]
    assert [list(map(round, corner)) for corner in entry["curves"]["gill"]] == corners[::-1]


def test_a_phone_shows_the_photo_and_a_long_name_whole(page, tmp_path):
    name = f"{'expedition_2026_' * 4}specimen_0417.png"
    Person(page, review_page(tmp_path, proposals(tmp_path, {name: [UPPER]})), SIZE)
    for size in ((1366, 768), (375, 700)):
        page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
        for selector in ("html", "#name", "#queue button"):
            assert page.eval_on_selector(selector, "shown => shown.scrollWidth <= shown.clientWidth")
    canvas = page.locator("#canvas").bounding_box()
    assert (canvas["width"] > 350, min(canvas["height"], 700 - canvas["y"]) > 300) == (True, True)
