"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import PAGES, ROOT, released_examples, run

from dctm_torch import Config

EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.slow
@pytest.mark.usefixtures("example_files")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page):
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    exec(compile(code, str(page), "exec"), {"__name__": "example"})


# The changelog's upgrade steps, for the last release's examples that need one.
UPGRADES = {
    'io.read_keypoints(labels, photos / "01.jpg").names': "Labels.load(labels).annotations[0].point_names",
    "import io, samples": "import Labels, io, samples",
}


def earlier_examples():
    """Those that do not run anyway, as they still stand on a page or in a docstring."""
    today = ["\n".join(EXAMPLE.findall(page.read_text("utf-8"))) for page in PAGES]
    sources = "".join(path.read_text("utf-8") for path in ROOT.glob("dctm_torch/**/*.py"))
    shown = "".join(re.findall(r"^ +(?:>>>|\.\.\.) (.*\n)", sources, re.MULTILINE))
    pages = {name: code for name, code in released_examples("python").items() if code not in today}
    return pages | {name: code for name, code in released_examples("docstrings").items() if code not in shown}


@pytest.mark.slow
@pytest.mark.usefixtures("example_files")
@pytest.mark.parametrize("name", earlier_examples())
def test_the_last_releases_examples_run_after_the_upgrade_steps(name):
    code = earlier_examples()[name]
    for old, new in UPGRADES.items():
        code = code.replace(old, new)
    exec(compile(code, name, "exec"), {"__name__": "example"})


def test_links_lead_to_files_and_headings():
    def leads_somewhere(page, link):
        name, _, anchor = link.partition("#")
        path = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else []
        slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        return path.exists() and (not anchor or anchor in slugs)

    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)]+)", page.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not leads_somewhere(page, link)] == []


def test_every_setting_is_documented():
    text = (ROOT / "docs" / "settings.md").read_text("utf-8")
    assert [field.name for field in fields(Config) if f"`{field.name}`" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_stay_small(notebook, tmp_path):
    assert notebook.stat().st_size < 700_000
    assert "site-packages" not in notebook.read_text("utf-8")  # a warning that names one machine's paths
    assert "image/jpeg" in notebook.read_text("utf-8")
    run([Path(sys.executable).with_name("jupyter"), "execute", shutil.copy(notebook, tmp_path)], cwd=tmp_path)
