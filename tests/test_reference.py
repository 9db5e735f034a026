"""The reference has every public name, each says what it takes and gives, and its examples run."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest
from helpers import ROOT

import dctm_torch
from dctm_torch import descriptors, io, ops, samples, viz

ENTRY = re.compile(r"^::: (\S+)\n(?:    options: \{members: \[(.*)\])?", re.MULTILINE)
ENTRIES = dict(ENTRY.findall((ROOT / "docs" / "reference.md").read_text("utf-8")))


def documented():
    """By name: each entry of the reference, and each member that it shows."""
    found = {}
    for path, members in ENTRIES.items():
        module, _, name = path.rpartition(".")
        owner = found[name] = getattr(__import__(module, fromlist=[name]), name)
        found |= {f"{name}.{member}": attrgetter(member)(owner) for member in re.findall(r"\w+", members)}
    return found


DOCUMENTED = documented()
FUNCTIONS = [name for name, one in DOCUMENTED.items() if inspect.isfunction(one) or inspect.ismethod(one)]
EXAMPLES = [name for name, one in DOCUMENTED.items() if ">>>" in (one.__doc__ or "")]


def test_every_public_name_has_an_entry():
    public = {name for module in (dctm_torch, descriptors, io, ops, samples, viz) for name in module.__all__}
    assert public - set(DOCUMENTED) == set()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_arguments_and_its_result(name):
    text, signature = inspect.getdoc(DOCUMENTED[name]), inspect.signature(DOCUMENTED[name])
    described = re.findall(r"^    \*{0,2}(\w+):", text.partition("Args:")[2], re.MULTILINE)
    assert set(signature.parameters) - {"self"} - set(described) == set()
    assert signature.return_annotation in (None, "None") or re.search("^(Returns|Yields):", text, re.M)


def test_the_main_names_have_examples():
    assert {"DCTM", "Match", "Labeller", "Labels", "propagate", "align"} <= set(EXAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
