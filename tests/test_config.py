from dataclasses import FrozenInstanceError
from pathlib import Path

import pytest

from dctm_torch import DCTM, Config


def test_the_paper_preset_has_the_published_settings_and_no_additions():
    paper = Config.preset("paper")
    assert (paper.descriptor, paper.solver, paper.radius, paper.epsilon) == ("affine-fcss", "paper", 16, 0.01)
    assert (paper.smoothness, paper.coupling, paper.coupling_growth, len(paper.levels)) == (0.01, 0.1, 1.8, 3)
    assert (paper.poses, paper.segments, paper.bidirectional) == ("upright", 500, False)
    assert paper.patch_sizes == paper.extra_sizes == ()


def test_a_config_is_frozen_and_hashable_whatever_it_was_given():
    config = Config.preset("fast", levels=[8], iterations=[1], checkpoint=Path("a"), truncation=1)
    assert (config.levels, config.checkpoint) == ((8,), "a")
    assert hash(config) == hash(
        Config.preset("fast", levels=(8,), iterations=(1,), checkpoint="a", truncation=1.0)
    )
    with pytest.raises(FrozenInstanceError):
        config.radius = 16


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "quick"}, "unknown preset 'quick'.*fast"),
        ({"radious": 8}, "unknown option 'radious': did you mean 'radius'"),
        ({"poses": "flip"}, "poses must be one of.*'flip'"),
        ({"preset": "paper", "radius": 12}, "multiple of 8"),
        ({"smoothness": 0.5}, "smoothness is a weight of solver='paper'"),
        ({"fine_levels": ()}, "'fine_levels' is gone: patch_sizes"),
        ({"radius": True}, "radius must be int"),
        ({"epsilon": float("nan")}, "epsilon must be positive"),
        ({"epsilon": 0}, "epsilon must be positive"),
        ({"levels": "8"}, "levels must be a tuple"),
        ({"levels": (8, 12, 16)}, "levels=.* and iterations="),
        ({"iterations": (0, 1)}, "iterations must be from 1"),
        ({"image_size": 8}, "image_size must be from 56"),
        ({"differentiable": "no"}, "differentiable must be bool"),
        ({"seed": -1}, "seed must be"),
        ({"device": "gpu"}, "device must be.*'gpu'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DCTM(**options)
