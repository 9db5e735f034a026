import os
import shutil
from pathlib import Path

import pytest
import torch
from helpers import DATA, SMALL, photo, shared_model
from hypothesis import settings
from PIL import Image
from playwright.sync_api import sync_playwright
from skimage import data as pictures

from dctm_torch.io.images import to_pil
from dctm_torch.samples import portraits

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if {"data", "browser", "firefox"} & set(item.fixturenames):
            item.add_marker("slow")
    # The longest go first, so that no process is left alone with one at the end.
    items.sort(key=lambda item: item.path.name != "test_export.py")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        assert not os.environ.get("CI"), f"CI must have the benchmark data in {DATA}"
        pytest.skip(f"the benchmark data is not in {DATA}; set DCTM_DATA")
    return DATA


@pytest.fixture(scope="session")
def astronaut():
    return photo(portraits()[0], (240, 320))


@pytest.fixture(scope="session")
def hopper():
    return photo(portraits()[1], (200, 170))


@pytest.fixture(scope="session")
def model():
    return shared_model()


@pytest.fixture(scope="session")
def small():
    """Every stage of the default, at a fraction of its size."""
    return shared_model(**SMALL)


@pytest.fixture(scope="session")
def match(model, astronaut, hopper):
    return model.match(astronaut, hopper)


@pytest.fixture
def classes(tmp_path):
    for name in ("chelsea", "coffee", "rocket"):
        (tmp_path / "classes" / name).mkdir(parents=True)
        for k in range(2):
            picture = torch.from_numpy(getattr(pictures, name)()[20 * k :: 3, 30 * k :: 3].copy()).movedim(
                2, 0
            )
            to_pil(picture).save(tmp_path / "classes" / name / f"{k}.png")
    return tmp_path / "classes"


@pytest.fixture
def page(browser):
    """Without a network."""
    return browser.new_page(offline=True)


def program(*names):
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        assert not os.environ.get("CI"), f"CI must have {names[0]}"
        pytest.skip(f"no {names[0]} on PATH")
    return path


@pytest.fixture
def firefox():
    return program("firefox", "firefox-esr")


@pytest.fixture
def browser():
    browser_path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=["--disable-quic"])
        yield browser
        browser.close()


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    """The working folder, with what the manual's examples name."""
    monkeypatch.chdir(tmp_path)
    for portrait, name in zip(portraits(), ("a.jpg", "b.jpg"), strict=True):
        shutil.copy(portrait, name)
    for name in ("labels-of-b.png", "where-in-b.png"):
        Image.open("b.jpg").convert("L").point(lambda grey: grey > 100).save(name)
    Path("points.csv").write_text("x,y\n204,101\n")
    Path("pairs.csv").write_text("source,target\na.jpg,b.jpg\n")
    return tmp_path
