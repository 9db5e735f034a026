import csv
from pathlib import Path

import pytest
import torch
from helpers import QUICK_FLAGS, SMALL, dctm_command, missing_outputs, run

from dctm_torch import DCTM, Match
from dctm_torch.cli import main
from dctm_torch.io import read_flo
from dctm_torch.io.images import to_pil
from dctm_torch.jobs.batch import read_jobs
from dctm_torch.jobs.streaming import through_cache

PAIRS = [("a.png", "b é.png"), ("a.png", "=c.png"), ("=c.png", "../d.png"), ("../d.png", "a.png")]


@pytest.fixture
def listing(tmp_path, astronaut):
    (folder := tmp_path / "photos").mkdir()
    for k, name in enumerate(("a.png", "b é.png", "=c.png", "../d.png")):
        to_pil(astronaut[0, :, 5 * k : 100, 100 : 200 + 9 * k]).save(folder / name)
    (folder / "pairs.csv").write_text(
        "\n".join(",".join(pair) for pair in [("source", "target"), *PAIRS]), "utf-8"
    )
    return folder / "pairs.csv"


def batch(listing, output, *flags):
    return main(["batch", str(listing), "-o", str(output), *QUICK_FLAGS, "--workers", "0", *flags])


def rows(output):
    return list(csv.DictReader((output / "results.csv").read_text("utf-8-sig").splitlines()))


def counting(monkeypatch, owner, name, fail_at=None):
    calls, original = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == fail_at:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_each_pair_equals_a_single_match_and_each_image_is_encoded_once(listing, tmp_path, monkeypatch):
    encoded = counting(monkeypatch, DCTM, "encode")
    output = tmp_path / "out"
    assert batch(listing, output, "--workers", "1", "--batch-size", "3") == 0
    assert len(encoded) == 4
    assert not missing_outputs("batch", output)
    model = DCTM(device="cpu", descriptor="daisy", **SMALL)
    for row, pair in zip(rows(output), PAIRS, strict=True):
        flow = Match.load(output / row["match"]).flow
        torch.testing.assert_close(flow, model(*(listing.parent / name for name in pair)), atol=0.02, rtol=0)
        assert torch.equal(read_flo((output / row["match"]).with_suffix(".flo")), flow[0])
    assert rows(output)[2]["source"] == "'=c.png"
    assert {path.parent for path in tmp_path.rglob("*.flo")} == {output}


def test_bad_pairs_are_reported_and_the_rest_go_on(listing, tmp_path, capsys):
    bad = ["missing.png,a.png", "a.png,pairs.csv", "a.png,", "a.png," + "x" * 999, "a.png,../.."]
    listing.write_text("\n".join([*bad, "a.png,=c.png"]))
    assert batch(listing, tmp_path / "out") == 1
    assert [bool(row["match"]) for row in rows(tmp_path / "out")] == [False] * 5 + [True]
    assert "line 1: " in capsys.readouterr().err


def test_a_stopped_run_loses_nothing_and_redoes_nothing(listing, tmp_path, monkeypatch):
    saves = counting(monkeypatch, Match, "save", fail_at=3)
    output = tmp_path / "out"
    assert batch(listing, output) == 130
    first = {path: path.stat().st_mtime_ns for path in output.glob("*.dctm")}
    assert len(first) == 2
    assert batch(listing, output) == batch(listing, output) == 0
    assert len(saves) == 5
    assert {path: path.stat().st_mtime_ns for path in first} == first

    to_pil(torch.rand(3, 30, 30)).save(listing.parent / "b é.png")
    assert batch(listing, output) == 0
    assert len(saves) == 6


@pytest.mark.parametrize("change", [("--seed", "1"), ("--poses", "mirror")])
def test_results_of_other_settings_are_not_taken_for_its_own(listing, tmp_path, capsys, change):
    assert batch(listing, tmp_path / "out") == 0
    assert batch(listing, tmp_path / "out", *change) == 1
    assert "holds results of other settings" in capsys.readouterr().err


def test_two_processes_give_what_one_gives(listing, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    assert batch(listing, one) == 0
    run(dctm_command("batch", listing, "-o", two, *QUICK_FLAGS, processes=2))
    assert rows(one) == rows(two)
    for row in rows(one):
        torch.testing.assert_close(
            *(Match.load(out / row["match"]).flow for out in (one, two)), atol=0.02, rtol=0
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "é.png,in/b.png\n",
        "Note;TARGET;Source\r\n;;\r\nx; in\\b.png ;é.png\r\n",
        "src\ttgt\n\né.png\tin/b.png",
    ],
)
def test_lists_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "list.csv").write_bytes(text.encode(encoding))
    assert [job.paths for job in read_jobs(tmp_path / "list.csv")] == [
        (tmp_path / "é.png", tmp_path / Path("in/b.png"))
    ]


def test_the_cache_is_bounded_and_keeps_what_was_used_last():
    computed = []
    list(through_cache([[("a", "b"), ("a", "c")], [("a", "b")]], computed.append, size=2))
    assert computed == ["a", "b", "c", "b"]
