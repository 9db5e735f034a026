import json
import random
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import SMALL, SMALL_FLAGS, dctm_command, run, shared_model, write_coco
from references import cell_centres, read_bilinear
from transformers import Dinov2Config, Dinov2Model

from dctm_torch import DCTM, Labels, geometry
from dctm_torch.cli import main
from dctm_torch.descriptors.backbones import Backbone
from dctm_torch.descriptors.checkpoint import shipped_folder
from dctm_torch.io.images import to_pil
from dctm_torch.io.tensors import read_tensors, write_tensors
from dctm_torch.jobs.resumable import fingerprint
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.loading import load_keypoint_annotations
from dctm_torch.labels.names import mirrored_order
from dctm_torch.training import keypoint_learner, keypoint_trainer, object_views
from dctm_torch.training.muon import orthogonalised
from dctm_torch.training.object_views import View, cached_views
from dctm_torch.training.progress import Progress

CHECKPOINT = "dinov2-keypoints.safetensors"

pytestmark = pytest.mark.filterwarnings("ignore:The shipped weights are for")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """A DINOv2 of another size, with random weights."""
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("backbone")
    Dinov2Model(Dinov2Config(hidden_size=32, num_hidden_layers=2, num_attention_heads=1)).save_pretrained(
        folder
    )
    return folder


@pytest.fixture(scope="module")
def labels(tmp_path_factory, astronaut):
    return write_coco(tmp_path_factory.mktemp("labels"), astronaut, count=4)


def arguments(labels, backbone, output, *more):
    fixed = [
        "--steps",
        "6",
        "--validate-every",
        "3",
        "--pairs-per-step",
        "2",
        "--device",
        "cpu",
        *SMALL_FLAGS,
    ]
    return [
        "train",
        "--keypoints",
        str(labels),
        "-o",
        str(output),
        "--set",
        f"backbone={backbone}",
        *fixed,
        *more,
    ]


def learned(output):
    """The weights after the last step, whether or not they were kept."""
    tensors, _ = read_tensors(output / "cache" / "keypoints.resume", "training", 1)
    return torch.cat([value.flatten() for name, value in sorted(tensors.items()) if "/" not in name])


@pytest.fixture(scope="module")
def trained(labels, tiny, tmp_path_factory):
    output = tmp_path_factory.mktemp("run")
    assert main(arguments(labels, tiny, output)) == 0
    return output


@pytest.mark.slow
def test_training_on_any_dinov2_pays_and_leaves_one_checkpoint(labels, tiny, tmp_path, capsys):
    size = [
        "--set",
        "image_size=280",
        "--set",
        "levels=12,20",
        "--set",
        "refine_levels=20,",
        "--set",
        "fine_levels=()",
    ]
    assert main(arguments(labels, tiny, tmp_path, "--steps", "40", *size)) == 0
    before, after = re.search(
        r"0.1 on 1 images held back: (\S+) before, (\S+) after", capsys.readouterr().out
    ).groups()
    assert float(after) > float(before)
    assert [path.name for path in tmp_path.iterdir() if path.is_file()] == [CHECKPOINT]
    descriptor = DCTM(device="cpu", backbone=tiny, checkpoint=tmp_path / CHECKPOINT).descriptor
    assert descriptor.keypoints is not None
    assert descriptor.examples.shape == (12, 64)


def test_the_shipped_weights_are_the_start_and_are_kept_if_they_were_better(
    labels, tmp_path, monkeypatch, capsys
):
    def worsen(learner, *_):
        head = learner.head
        torch.testing.assert_close(head.state_dict(), shared_model().descriptor.keypoints.state_dict())
        head.project.weight.data.zero_()

    monkeypatch.setattr(keypoint_trainer, "cached_views", lambda *_, **__: [View(tmp_path, 0, None, False)])
    monkeypatch.setattr(keypoint_trainer, "_fit", worsen)
    monkeypatch.setattr(keypoint_trainer, "examples_of", lambda *_: torch.ones(1, 384))
    monkeypatch.setattr(
        keypoint_trainer, "mean_pck", lambda _, __, label: {"PCK@0.1": float(label == "before")}
    )
    assert main(["train", "--keypoints", str(labels), "-o", str(tmp_path), "--device", "cpu"]) == 0
    assert "starting weights were better" in capsys.readouterr().out
    kept = read_tensors(tmp_path / CHECKPOINT, "checkpoint", 3)[0]
    torch.testing.assert_close(kept, shared_model().descriptor.learned_state(), atol=0, rtol=0)


def test_a_partner_is_kept_beside_the_new_head(labels, tiny, tmp_path, monkeypatch, capsys, astronaut):
    monkeypatch.setattr(keypoint_trainer, "mean_pck", lambda *_: {})
    first, both = tmp_path / "first", tmp_path / "both"
    assert main(arguments(labels, tiny, first)) == 0
    assert main(arguments(labels, tiny, both, "--views", "2", "--partner", str(first / CHECKPOINT))) == 0
    one, two = (DCTM(device="cpu", backbone=tiny, checkpoint=f / CHECKPOINT, **SMALL) for f in (first, both))
    alone, beside = (model.encode(astronaut).maps[0] for model in (one, two))
    assert beside.shape[1] == alone.shape[1] + 128
    assert torch.allclose(beside[:, -128:] * 2**0.5, alone[:, -128:], atol=1e-5)
    assert not torch.allclose(beside[:, -256:-128], beside[:, -128:], atol=1e-3)

    two.load_state_dict(one.state_dict())
    assert torch.equal(two.encode(astronaut).maps[0], alone)
    assert main(arguments(labels, tiny, tmp_path / "three", "--partner", str(both / CHECKPOINT))) == 1
    assert "needs a checkpoint with one keypoint head" in capsys.readouterr().err


def test_a_student_comes_to_give_at_its_size_what_its_teacher_gives_at_a_larger_one(
    labels, tmp_path, monkeypatch, astronaut
):
    monkeypatch.setattr(keypoint_trainer, "mean_pck", lambda *_: {})
    flags = ["--teacher-size", "168", "--steps", "24", "--pairs-per-step", "1", "--views", "4", *SMALL_FLAGS]
    untaught = shipped_folder() / CHECKPOINT  # at this size, "shipped" is a student already
    flags += ["--set", f"checkpoint={untaught}"]
    assert main(["train", "--keypoints", str(labels), "-o", str(tmp_path), *flags]) == 0
    start, student = (
        DCTM(device="cpu", checkpoint=file, **SMALL) for file in (untaught, tmp_path / CHECKPOINT)
    )
    teacher = DCTM(device="cpu", checkpoint=untaught, **SMALL | {"image_size": 168})
    wanted, before, after = (
        geometry.resize(model.encode(astronaut).maps[0][:, -256:], 8) for model in (teacher, start, student)
    )
    gap_before, gap_after = (1 - F.cosine_similarity(one, wanted).mean() for one in (before, after))
    assert gap_after < 0.8 * gap_before
    assert torch.equal(student.descriptor.examples, start.descriptor.examples)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--teacher-size", "112"], "must be over image_size=112"),
        (["--teacher-size", "168", "--set", "checkpoint=self-supervised"], "these have none"),
    ],
)
def test_a_teacher_with_nothing_to_teach_is_refused(labels, tmp_path, capsys, flags, message):
    assert main(["train", "--keypoints", str(labels), "-o", str(tmp_path), *SMALL_FLAGS, *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("objects", "most", "count"), [(3, 8, 8), (60, 8, 4), (900, 8, 2), (3, 32, 32), (60, 32, 14), (3, 1, 2)]
)
def test_a_large_category_gets_fewer_views_of_each_object(objects, most, count):
    assert object_views.view_count(objects, most) == count


def test_a_stopped_run_ends_where_a_whole_one_does(labels, tiny, trained, tmp_path, monkeypatch, capsys):
    real = Progress.store

    def store_then_stop(*state):
        real(*state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "store", store_then_stop)
        assert main(arguments(labels, tiny, tmp_path)) == 130
    assert not torch.equal(learned(tmp_path), learned(trained))
    assert main(arguments(labels, tiny, tmp_path)) == 0
    torch.testing.assert_close(learned(tmp_path), learned(trained))
    assert main(arguments(labels, tiny, tmp_path, "--learning-rate", "0.1")) == 1
    assert "other data or settings" in capsys.readouterr().err


def test_labels_in_another_format_train_alike(labels, tiny, trained, tmp_path):
    converted = Labels.load(labels).save(tmp_path / "sleap", "sleap")
    assert main(arguments(converted, tiny, tmp_path)) == 0
    torch.testing.assert_close(learned(tmp_path), learned(trained))


@pytest.mark.slow
def test_two_processes_train_as_one(labels, tiny, trained, tmp_path):
    run(dctm_command(*arguments(labels, tiny, tmp_path), processes=2))
    start = keypoint_trainer.KeypointHead((32,) * 3, 0).state_dict()
    moved = learned(trained) - torch.cat([value.flatten() for _, value in sorted(start.items())])
    assert (learned(tmp_path) - learned(trained)).norm() < 0.05 * moved.norm()


def test_a_category_with_one_image_is_named(labels, caplog):
    objects = load_keypoint_annotations(labels)
    lone = replace(objects[0], category="newt")
    training, cases = keypoint_trainer.split([*objects, lone], seed=0)
    assert "newt is left out" in caplog.text
    assert lone not in training
    assert len(cases) == 3
    assert not {target.image for _, target in cases} & {one.image for one in training}
    with pytest.raises(ValueError, match="only one of newt"):
        keypoint_trainer.split([lone], seed=0)


def test_a_file_without_keypoints_writes_nothing(tmp_path, capsys):
    (path := tmp_path / "boxes.json").write_text(
        json.dumps({"images": [], "categories": [], "annotations": []})
    )
    assert main(["train", "--keypoints", str(path), "-o", str(tmp_path / "out")]) == 1
    assert "boxes.json has no labelled keypoints" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


class Colours(Backbone):
    signature = "colours"

    def forward(self, image):
        return [image]


@pytest.mark.parametrize("names", [("left", "right"), ("a", "b")])
def test_a_views_points_lie_on_what_was_labelled(tmp_path, names):
    image = torch.zeros(3, 90, 160)
    image[0, 36:45, 56:65] = image[1, 46:55, 96:105] = 1
    to_pil(image).save(tmp_path / "a.png")
    points = torch.tensor([[60.0, 40], [100, 50]])
    one = annotate(
        ImageRef("a.png", tmp_path / "a.png"), Category("dots", names), points.tolist(), box=(40, 20, 120, 70)
    )
    for view in cached_views(one, 4, Colours(), 0, tmp_path):
        seen = geometry.sample(view.activations()[0].movedim(2, 0)[None].float(), view.points[None, None])
        mirrored, named = view.number % 2 == 1, names[0] == "left"
        expected = torch.eye(2).flip(0) if mirrored and named else torch.eye(2)
        torch.testing.assert_close(seen[0, :2, 0], expected, atol=0.02, rtol=0)
        assert view.mirror_world == (mirrored and not named)


def test_a_run_from_before_the_askew_views_keeps_its_views(tmp_path):
    to_pil(torch.zeros(3, 20, 20)).save(tmp_path / "a.png")
    image, backbone = ImageRef("a.png", tmp_path / "a.png"), Colours()
    one = annotate(image, Category("dot"), [[14.5, 9.5]], box=(0, 0, 20, 20))
    key = fingerprint(image.digest(), [0, 0, 20, 20], 1, "colours", str(backbone.compute_dtype), 280, 0)
    write_tensors(tmp_path / f"{key}.views", "views", 1, {"warps": 2 * geometry.identity(1)})
    [view] = cached_views(one, 1, backbone, 0, tmp_path)
    assert (view.path.stem, view.points.tolist()) == (key, [[0.25, 0.0]])


@pytest.mark.parametrize(
    ("names", "order"),
    [
        (["nose", "left_eye", "right_eye"], [0, 2, 1]),
        (["EyeL", "EyeR", "l-paw 1", "r-paw 1"], [1, 0, 3, 2]),
        (["leftear", "tail", "rightear"], [2, 1, 0]),
        (["LShoulder", "RShoulder"], [1, 0]),
        (["left_eye", "nose"], None),
        (["point_0", "point_1"], None),
        ([], None),
    ],
)
def test_names_say_what_a_mirror_swaps(names, order):
    assert mirrored_order(names) == order


def test_a_group_never_mixes_mirror_images_with_others():
    objects = [[View(None, k, None, k % 2 == 1) for k in range(4)] for _ in range(2)]
    groups = [keypoint_learner.draw_group([objects], random.Random(seed)) for seed in range(20)]
    assert {frozenset(view.mirror_world for view in group) for group in groups} == {
        frozenset([b]) for b in (True, False)
    }


def test_the_loss_is_the_mean_cross_entropy_of_the_shared_points():
    features, points = F.normalize(torch.randn(3, 6, 5, 5), dim=1), 1.6 * torch.rand(3, 2, 2) - 0.8
    points[1, 0] = torch.nan
    losses = []
    for source, target, k in np.ndindex(3, 3, 2):
        if source != target and points[[source, target], k].isfinite().all():
            query = read_bilinear(features[source], points[source, k])
            logits = (
                query
                / np.linalg.norm(query)
                @ features[target].flatten(1).numpy()
                / keypoint_learner.TEMPERATURE
            )
            label = np.exp(
                -((cell_centres(5) - points[target, k].numpy()) ** 2).sum(1) / 2 / keypoint_learner.BLUR**2
            )
            losses.append(np.log(np.exp(logits).sum()) - label @ logits / label.sum())
    assert keypoint_learner.keypoint_loss(features, points) == pytest.approx(np.mean(losses), rel=1e-4)


@pytest.mark.parametrize("shape", [(8, 20), (20, 8)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    left, _, right = torch.linalg.svd(matrix := torch.randn(shape), full_matrices=False)
    torch.testing.assert_close(left.T @ orthogonalised(matrix) @ right.T, torch.eye(8), atol=0.35, rtol=0)
