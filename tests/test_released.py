"""Programs written against a release keep working, and what it stored still opens."""

import re
import shutil

import pytest
import torch
from helpers import RELEASED, released, shared_model
from safetensors.torch import load_file
from surface import describe_commands, describe_name, describe_settings
from torch import nn

from dctm_torch import DCTM, Config, Match
from dctm_torch.cli import main
from dctm_torch.io import read_flo

SURFACE = released("surface")
RESULTS = load_file(RELEASED / "results.safetensors")
PAIR = RELEASED / "batch-1" / "a.png", RELEASED / "batch-1" / "b.png"
# The settings that the stored flows were found with.
THEN = {
    "image_size": 112,
    "levels": (6, 8),
    "iterations": (2, 1),
    "refine_levels": (8,),
    "fine_levels": (),
    "piecewise": False,
    "zoom": False,
}


def only_adds(old, new):
    """Whether every call that fitted the parameters `old` fits `new`, and means the same."""
    if old is None or new is None:
        return old == new
    positional = [parameter for parameter in old if parameter[1].startswith("POSITIONAL")]
    added = [parameter for parameter in new if parameter not in old]
    return (
        new[: len(positional)] == positional
        and all(parameter in new for parameter in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_only_additions_pass_as_compatible():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert only_adds([first], [first, second])
    for changed in ([first], [second, first], [first, [*second[:2], "2"]], [first, second, ["c", "", None]]):
        assert not only_adds([first, second], changed)


def test_public_names_keep_their_signatures():
    assert [name for name, old in SURFACE["names"].items() if not only_adds(old, describe_name(name))] == []


def test_settings_keep_their_names_and_types():
    assert SURFACE["settings"].items() <= describe_settings().items()


@pytest.mark.parametrize("preset", ["default", "fast", "accurate", "paper"])
def test_three_levels_or_three_iterations_can_still_be_given_alone(preset):
    assert Config.preset(preset, levels=(6, 8, 12)).levels == (6, 8, 12)
    assert Config.preset(preset, iterations=(3, 2, 1)).iterations == (3, 2, 1)


def test_commands_keep_their_flags():
    today, then = describe_commands(), SURFACE["commands"]
    for name, old in then.items():
        assert today[name]["values"] == old["values"], name
        assert today[name]["required"] <= old["required"], name
        if today[name]["choices"] is not None:
            assert set(old["choices"]) <= set(today[name]["choices"]), name
    commands = {name.split()[0] for name in then}
    added = [name for name in today.keys() - then.keys() if name.split()[0] in commands]
    assert [name for name in added if today[name]["required"]] == []


@pytest.mark.parametrize(("preset", "name"), [("default", "dinov2-fcss"), ("paper", "affine-fcss")])
def test_a_checkpoint_gives_the_flow_that_it_gave(preset, name):
    model = DCTM(preset, device="cpu", checkpoint=RELEASED / f"checkpoint-1-{name}.safetensors", **THEN)
    assert (model(*PAIR) - RESULTS[name]).norm(dim=1).mean() < 0.02


@pytest.mark.parametrize("preset", ["default", "fast", "accurate", "paper"])
def test_a_networks_state_dict_loads_strictly_and_its_weights_are_used(preset):
    name = "affine-fcss" if preset == "paper" else "dinov2-fcss"
    shapes = released("state-dicts")["every preset"] | released("state-dicts")[preset]
    values = shared_model(preset).state_dict() | {
        f"descriptor.{key}": value
        for key, value in load_file(RELEASED / f"checkpoint-1-{name}.safetensors").items()
    }
    assert {key: list(values[key].shape) for key in shapes} == shapes

    matcher = DCTM(preset, device="cpu", seed=9, extra_sizes=(), mirrored_sizes=(), **THEN)
    nn.ModuleDict({"flow": matcher}).load_state_dict({f"flow.{key}": values[key] for key in shapes})
    assert (matcher(*PAIR) - RESULTS[name]).norm(dim=1).mean() < 0.02


def test_a_saved_match_gives_what_it_gave():
    [path] = (RELEASED / "batch-1" / "out").glob("*.dctm")
    match = Match.load(path)
    torch.testing.assert_close(
        [match.flow[0], match.affine[:, ::4, ::4], match.confidence, match.backward_flow],
        [
            read_flo(path.with_suffix(".flo")),
            *(RESULTS[f"match {n}"] for n in ("affine", "confidence", "backward flow")),
        ],
        atol=1e-3,
        rtol=0,
    )


@pytest.fixture
def stopped(tmp_path):
    return shutil.copytree(RELEASED / "batch-1", tmp_path / "batch")


def go_on(stopped, *flags):
    fixed = ["--preset", "fast", "--workers", "0", "--device", "cpu"]
    return main(["batch", str(stopped / "pairs.csv"), "-o", str(stopped / "out"), *fixed, *flags])


def contents(stopped):
    return {path: path.read_bytes() for path in (stopped / "out").iterdir() if path.suffix != ".flo"}


def test_a_half_finished_batch_goes_on_with_the_weights_that_it_began_with(stopped, capsys):
    before = contents(stopped)
    assert go_on(stopped) == 1
    [flag] = re.findall(r"shipped weights have changed.* add (--set \S+);", capsys.readouterr().err)
    assert contents(stopped) == before
    assert go_on(stopped, *flag.split()) == 0
    assert before.items() < contents(stopped).items()
    [second] = (stopped / "out").glob("b-a-*.dctm")
    then = read_flo(RELEASED / "batch-1" / "out" / second.with_suffix(".flo").name)
    assert (Match.load(second).flow[0] - then).norm(dim=0).median() < 0.5


def test_a_setting_that_an_old_folder_lacks_cannot_be_changed_in_it(stopped, capsys):
    assert go_on(stopped, "--set", "piecewise=True") == 1
    assert "other settings (piecewise" in capsys.readouterr().err


def test_a_newer_folder_is_refused(stopped, capsys):
    (stopped / "out" / "settings.json").write_text('{"version": 99}')
    assert go_on(stopped) == 1
    assert "upgrade dctm-torch" in capsys.readouterr().err
