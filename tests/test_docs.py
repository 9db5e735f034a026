"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from helpers import ROOT, run

from dctm_torch import Config
from dctm_torch.samples import portraits

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for portrait, name in zip(portraits(), ("a.jpg", "b.jpg"), strict=True):
        shutil.copy(portrait, name)
    exec(
        compile("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), str(page), "exec"),
        {"__name__": "example"},
    )


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_setting_is_documented():
    text = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [field.name for field in fields(Config) if f"`{field.name}`" not in text] == []


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_stay_small(notebook, tmp_path):
    assert notebook.stat().st_size < 700_000
    assert "image/jpeg" in notebook.read_text("utf-8")
    run([Path(sys.executable).with_name("jupyter"), "execute", shutil.copy(notebook, tmp_path)], cwd=tmp_path)
