"""Clicks, drags, typing and undoing at random, against a plain model of the page's rules."""

import json
import random
from copy import deepcopy
from dataclasses import dataclass, field

import pytest
from helpers import QUICK_FLAGS
from labelling_page import FISH, Person, keypoints_by_photo, proposals, review_page, served
from scenes import SIZE

OBJECTS = {"a.png": [[(10, 10), (30, 10), (50, 10)]], "b.png": [], "c.png": [[(10, 10), (30, 10), (50, 10)]]}
MISSING = (0, 0, 0)
STEPS = 120


@dataclass
class State:
    """An object has its points, as (x, y, COCO's flag), by their landmarks' numbers."""

    photos: dict
    names: list
    touched: set = field(default_factory=set)
    photo: str = "a.png"
    object: int = 0
    chosen: int | None = None
    is_armed: bool = False

    @property
    def objects(self):
        return self.photos[self.photo]

    @property
    def points(self):
        return self.objects[self.object] if self.object < len(self.objects) else {}

    @property
    def placing(self):
        if self.is_armed and self.chosen is not None:
            return self.chosen
        return next((number for number in range(3) if number not in self.points), None)

    def put(self, number, point):
        if self.object >= len(self.objects):
            self.object = len(self.objects)
            self.objects.append({})
        self.points[number], self.chosen, self.is_armed = point, number, False
        self.touched.add(self.photo)


class Player:
    """Each `do_` method acts on the page, and on the state. It returns whether that is a step to undo."""

    def __init__(self, person, seed):
        self.person, self.draw = person, random.Random(seed)
        photos = {
            name: [{k: (*at, 2) for k, at in enumerate(points)} for points in objects]
            for name, objects in OBJECTS.items()
        }
        self.state, self.past, self.future = State(photos, list(FISH.point_names)), [], []
        self.spots = [(x, y) for x in range(10, 280, 10) for y in range(30, 220, 10)]
        self.draw.shuffle(self.spots)

    def play(self):
        moves = [getattr(self, name) for name in dir(self) if name.startswith("do_")]
        for _ in range(STEPS):
            before = deepcopy(self.state)
            if self.draw.choice([*moves, *[self.do_click] * 4, self.do_undo, self.do_tab])():
                self.past.append((before, deepcopy(self.state)))
                self.future.clear()

    def expected(self):
        """Objects in which every point is missing are not exported."""
        photos = self.state.photos
        listed = {
            name: [[points.get(k, MISSING) for k in range(3)] for points in photos[name]] for name in photos
        }
        return {
            name: [points for points in objects if set(points) != {MISSING}]
            for name, objects in listed.items()
        }

    def do_click(self):
        state, spot = self.state, self.spots.pop()
        self.person.click(*spot)
        if (number := state.placing) is None:
            return False
        state.put(number, (*spot, state.points.get(number, MISSING)[2] or 2))
        return True

    def do_click_outside(self):
        self.person.click(-6, self.draw.randrange(200))

    def do_drag(self):
        state = self.state
        marks = [
            (n, k, p) for n, points in enumerate(state.objects) for k, p in points.items() if p != MISSING
        ]
        if not marks:
            return False
        state.object, number, (x, y, flag) = self.draw.choice(marks)
        self.person.drag((x, y), spot := self.spots.pop())
        state.put(number, (*spot, flag))
        return True

    def do_tab(self):
        if (number := 0 if self.state.chosen is None else self.state.chosen + 1) < 3:
            self.person.press("Tab")
            self.state.chosen, self.state.is_armed = number, True

    def do_escape(self):
        self.person.press("Escape")
        self.state.chosen, self.state.is_armed = self.state.chosen if self.state.is_armed else None, False

    def do_hide(self):
        self.person.press("h")
        x, y, flag = self.state.points.get(self.state.chosen, MISSING)
        if flag:
            self.state.points[self.state.chosen] = x, y, 3 - flag
            self.state.touched.add(self.state.photo)
        return flag

    def do_remove_or_skip(self):
        key, number = self.draw.choice([("Delete", self.state.chosen), ("k", self.state.placing)])
        self.person.press(key)
        is_change = number is not None and self.state.points.get(number) != MISSING
        if number is not None:
            self.state.put(number, MISSING)
        return is_change

    def do_type_a_name(self):
        if self.state.chosen is None:
            return False
        name = "".join(self.draw.choices("abcfhknpsx", k=6))
        self.person.press("r")
        self.person.type(f"{name}\n")
        self.state.names[self.state.chosen], self.state.is_armed = name, False
        return True

    def do_add_an_object(self):
        self.person.press("a")
        self.state.object, self.state.chosen, self.state.is_armed = len(self.state.objects), None, False

    def do_delete_an_object(self):
        state = self.state
        self.person.press("x")
        if state.object >= len(state.objects):
            return False
        del state.objects[state.object]
        state.object, state.chosen, state.is_armed = 0, None, False
        state.touched.add(state.photo)
        return True

    def do_open_another(self):
        state = self.state
        state.photo = self.draw.choice([name for name in OBJECTS if name != state.photo])
        self.person.open(state.photo)
        state.object, state.chosen, state.is_armed = 0, None, False

    def do_undo(self):
        self.travel("Control+z", self.past, self.future, 1)

    def do_redo(self):
        self.travel("Control+y", self.future, self.past, -1)

    def travel(self, key, source, destination, order):
        """It goes back to the photo whose labels change, and to what was chosen there."""
        self.person.press(key)
        if not source:
            return
        destination.append(step := source.pop())
        wanted, left = deepcopy(step)[::order]
        if wanted.names == left.names or wanted.photo == self.state.photo:
            wanted.is_armed &= wanted.names == left.names
            self.state = wanted
        self.state.names = wanted.names
        self.person.wait_for("#name", self.state.photo)
        self.person.wait_for_picture()


@pytest.mark.parametrize("seed", range(3))
def test_the_download_is_what_the_rules_say(page, tmp_path, seed):
    person = Person(page, review_page(tmp_path, proposals(tmp_path, OBJECTS)), SIZE)
    (player := Player(person, seed)).play()
    download = person.download()
    assert keypoints_by_photo(download) == {name: player.expected()[name] for name in player.state.touched}
    assert download["categories"][0]["keypoints"] == player.state.names
    assert len(player.past) > 10


def test_the_export_is_what_the_rules_say(browser, tmp_path):
    labels = proposals(tmp_path, OBJECTS).save(tmp_path / "labels")
    with served(tmp_path / "photos", "-o", tmp_path / "out", "--labels", labels, *QUICK_FLAGS) as server:
        person = Person(browser.new_page(), server.address, SIZE)
        person.open("a.png")
        (player := Player(person, seed=3)).play()
        person.export("coco")
    exported = json.loads((tmp_path / "out/export/coco/annotations.json").read_text())
    assert keypoints_by_photo(exported) == player.expected()
    assert exported["categories"][0]["keypoints"] == player.state.names
