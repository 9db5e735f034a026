import pytest
import torch
import torch.nn.functional as F
from skimage import data as pictures

from dctm_torch import DCTM
from dctm_torch.descriptors.checkpoint import save_checkpoint
from dctm_torch.descriptors.familiarity import familiarity
from dctm_torch.solver import tuning
from dctm_torch.training.examples import cluster_centres


def say(model, source, target):
    ours, theirs = (model.encode(image).maps[0] for image in (source, target))
    return float(model.descriptor.cosines(ours, theirs, False).say)


@pytest.fixture(scope="module")
def tissue():
    """Two different parts of one slide."""
    slide = torch.from_numpy(pictures.immunohistochemistry()).movedim(2, 0) / 255
    return slide[:, :256, :256], slide[:, 256:, 256:]


def test_the_keypoint_head_speaks_of_two_people_but_not_of_tissue_or_a_copy(model, astronaut, hopper, tissue):
    assert say(model, astronaut, hopper) > 0.9
    assert say(model, *tissue) == say(model, astronaut, astronaut) == 0


def test_a_head_from_before_the_examples_keeps_its_whole_say(model, astronaut, tissue, tmp_path):
    earlier = DCTM(device="cpu")
    earlier.load_state_dict(
        {key: value for key, value in model.state_dict().items() if "examples" not in key}
    )
    assert say(model, tissue[0], tissue[1].flip(0)) == 0
    assert say(earlier, tissue[0], tissue[1].flip(0)) == 1
    assert earlier(model.encode(astronaut), astronaut).abs().max() < 0.1

    earlier.descriptor.examples = torch.rand(5, 384)
    save_checkpoint(tmp_path / "five.safetensors", earlier.descriptor)
    loaded = DCTM(device="cpu", checkpoint=tmp_path / "five.safetensors")
    assert torch.equal(loaded.descriptor.examples, earlier.descriptor.examples)


def test_familiarity_is_the_mean_of_the_six_examples_that_are_shown_best():
    vectors, examples = F.normalize(torch.randn(2, 5, 3, 3), dim=1), torch.randn(9, 5)
    for image, found in zip(vectors, familiarity(examples @ vectors.flatten(2)), strict=True):
        shown = sorted(max(float(one @ cell) for cell in image.flatten(1).T) for one in examples)
        assert found == pytest.approx(sum(shown[-6:]) / 6, abs=1e-5)


def test_each_pair_gets_the_constants_of_its_own_say():
    mixed = tuning.for_pairs(torch.tensor([0.0, 1.0]))
    assert mixed.fine_width.flatten().tolist() == pytest.approx(
        [tuning.GENERAL.fine_width, tuning.FROM_KEYPOINTS.fine_width]
    )


def test_clusters_are_found_and_too_few_points_are_kept_as_they_are():
    groups = F.normalize(torch.eye(2, 8).repeat(30, 1) + 0.05 * torch.randn(60, 8), dim=1)
    centres = cluster_centres(groups, 4, torch.Generator().manual_seed(0))
    assert (torch.eye(2, 8) @ centres.T).amax(1).min() > 0.99
    assert cluster_centres(groups[:1], 4, torch.Generator()).tolist() == [pytest.approx(groups[0].tolist())]
    assert len(cluster_centres(groups[:0], 4, torch.Generator())) == 0
