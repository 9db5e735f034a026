import json
import random
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import RELEASED, SMALL_FLAGS, dctm_command, run, shared_model, write_coco
from references import cell_centres
from stopping import stopping_after_a_save
from transformers import Dinov2Config, Dinov2Model

from dctm_torch import DCTM, Labels, geometry
from dctm_torch.cli import main
from dctm_torch.evaluation.labelled import labelled_pairs
from dctm_torch.io.images import to_pil
from dctm_torch.io.tensors import read_tensors
from dctm_torch.labels.annotation import Category, annotate
from dctm_torch.labels.image import ImageRef
from dctm_torch.labels.loading import load_keypoint_annotations
from dctm_torch.labels.names import mirrored_order
from dctm_torch.training import adaptation, objective
from dctm_torch.training.groups import GroupSource, labelled_view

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
        "4",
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


def learned(output, part=""):
    """The weights after the last step, whether or not they were kept."""
    tensors, _ = read_tensors((output / CHECKPOINT).with_suffix(".resume"), "training", 1)
    return torch.cat(
        [value.flatten() for name, value in sorted(tensors.items()) if "/" not in name and part in name]
    )


@pytest.fixture(scope="module")
def trained(labels, tiny, tmp_path_factory):
    output = tmp_path_factory.mktemp("run")
    assert main(arguments(labels, tiny, output)) == 0
    return output


@pytest.mark.slow
def test_training_on_any_dinov2_pays_and_leaves_one_checkpoint(labels, tiny, tmp_path, capsys):
    size = ["--set", "image_size=280", "--set", "levels=20,40", "--set", "patch_sizes=()"]
    assert main(arguments(labels, tiny, tmp_path, "--steps", "40", *size)) == 0
    before, after = re.search(
        r"0.1 on 1 images held back: (\S+) before, (\S+) after", capsys.readouterr().out
    ).groups()
    assert float(after) > float(before)
    assert [path.name for path in tmp_path.glob("*.safetensors")] == [CHECKPOINT]
    descriptor = DCTM(device="cpu", backbone=tiny, checkpoint=tmp_path / CHECKPOINT).descriptor
    assert all(values.any() for values in descriptor.learned_state().values())


def test_the_shipped_weights_are_the_start_and_are_kept_if_they_were_better(
    labels, tmp_path, monkeypatch, capsys
):
    shipped = shared_model().descriptor.learned_state()

    def worsen(descriptor, *_):
        torch.testing.assert_close(descriptor.learned_state(), shipped)
        descriptor.head.projection.zero_()

    monkeypatch.setattr(adaptation, "_fit", worsen)
    monkeypatch.setattr(adaptation, "mean_pck", lambda _, __, label: {"PCK@0.1": float(label == "before")})
    assert main(["train", "--keypoints", str(labels), "-o", str(tmp_path), "--device", "cpu"]) == 0
    assert "starting weights were better" in capsys.readouterr().out
    kept = DCTM(device="cpu", checkpoint=tmp_path / CHECKPOINT).descriptor.learned_state()
    torch.testing.assert_close(kept, shipped, atol=0, rtol=0)


def test_an_earlier_releases_heads_are_not_trained_on(labels, tmp_path, capsys):
    start = f"checkpoint={RELEASED / 'checkpoint-1-dinov2-fcss.safetensors'}"
    assert main(["train", "--keypoints", str(labels), "-o", str(tmp_path), "--set", start]) == 1
    assert "no adapters to train" in capsys.readouterr().err


def test_an_excluded_point_is_not_learned_and_can_be_scored_alone(labels, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr("dctm_torch.cli.train.adapt", lambda _, files, *__: seen.extend(*files) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        main(["train", "--keypoints", str(labels), "-o", str(tmp_path), "--exclude", "mouth"])
    assert {tuple(one.labelled.tolist()) for one in seen} == {(True, True, False, True)}
    [case] = labelled_pairs(labels, count=1, points=["mouth"])
    assert case.score.args[0].labelled.tolist() == [False, False, True, False]


def test_views_grow_from_half_of_the_image_size_to_all_of_it():
    sides = [adaptation._view_side(336, done, chance) for done in (0, 1) for chance in (0, 1)]
    assert sides == [168, 182, 168, 336]


def test_a_stopped_run_ends_where_a_whole_one_does(labels, tiny, trained, tmp_path, capsys):
    with stopping_after_a_save():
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
    shared, alone = (learned(folder, ".up") for folder in (tmp_path, trained))  # these start at zero
    assert (shared - alone).norm() < 0.05 * alone.norm()


def test_a_category_with_one_image_is_named(labels, caplog):
    objects = load_keypoint_annotations(labels)
    lone = replace(objects[0], category="newt")
    training, cases = adaptation.split([*objects, lone])
    assert "newt is left out" in caplog.text
    assert lone not in training
    assert len(cases) == 3
    assert not {target.image for _, target in cases} & {one.image for one in training}
    with pytest.raises(ValueError, match="only one of newt"):
        adaptation.split([lone])


def test_a_file_without_keypoints_writes_nothing(tmp_path, capsys):
    (path := tmp_path / "boxes.json").write_text(
        json.dumps({"images": [], "categories": [], "annotations": []})
    )
    assert main(["train", "--keypoints", str(path), "-o", str(tmp_path / "out")]) == 1
    assert "boxes.json has no labelled keypoints" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def two_dots(folder, names):
    """A red one and a green one."""
    image = torch.zeros(3, 90, 160)
    image[0, 36:45, 56:65] = image[1, 46:55, 96:105] = 1
    to_pil(image).save(folder / "a.png")
    kind = Category("dots", names)
    return annotate(ImageRef("a.png", folder / "a.png"), kind, [[60, 40], [100, 50]], box=(40, 20, 120, 70))


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("names", [("left", "right"), ("a", "b")])
def test_a_views_points_lie_on_what_was_labelled(tmp_path, monkeypatch, names, mirrored):
    monkeypatch.setattr("dctm_torch.training.groups._GREY_SHARE", 0)
    for seed in range(5):
        picture, points = labelled_view(two_dots(tmp_path, names), mirrored, 112, random.Random(seed))
        expected = torch.eye(2).flip(0) if mirrored and names[0] == "left" else torch.eye(2)
        seen = geometry.sample(picture[None], points[None, None])[0, :2, 0]
        torch.testing.assert_close(seen, expected, atol=0.02, rtol=0)


def test_unnamed_points_are_compared_only_within_one_handedness(tmp_path):
    dots = two_dots(tmp_path, ("a", "b"))
    groups = [GroupSource([[dots]], [dots.image]).draw(seed, 56) for seed in range(20)]
    seen = {
        (group.vocabulary, is_mirrored)
        for group in groups
        if group.vocabulary is not None
        for is_mirrored in (group.points[:, 0, 0] > group.points[:, 1, 0]).tolist()
    }
    assert seen == {(0, False), (1, True)}


def test_each_label_file_is_drawn_equally_often(tmp_path):
    dots = two_dots(tmp_path, ("a", "b"))
    large = [replace(dots, category=name) for name in "abc" for _ in range(5)]
    assert GroupSource([[dots], large], []).shares == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize("occluded", [0, 1])
def test_a_known_warps_points_show_the_same_place(tmp_path, monkeypatch, occluded):
    for name, value in {"_GREY_SHARE": 0, "_MAX_TINT": 0, "_OCCLUDED_SHARE": occluded}.items():
        monkeypatch.setattr(f"dctm_torch.training.groups.{name}", value)
    to_pil(F.pad(geometry.pixel_grid((90, 160)) / 160, (0, 1)).movedim(2, 0)).save(tmp_path / "ramp.png")
    for seed in range(5):
        group = GroupSource([], [tmp_path / "ramp.png"]).draw(seed, 224)
        points = group.points[:2, group.points[:2].isfinite().all(2).all(0)]
        first, second = geometry.sample(group.images[:2], points[:, None])
        assert points.shape[1] > 5
        # A point on the occluder's rim blends both layers.
        assert (first - second).abs().amax(0).quantile(0.85 if occluded else 1) < 0.02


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


def test_the_loss_is_the_weighted_cross_entropy_of_the_shared_points():
    features, points = F.normalize(torch.randn(3, 6, 5, 5), dim=1), 1.6 * torch.rand(3, 3, 2) - 0.8
    queries, prototypes = F.normalize(torch.randn(3, 3, 6), dim=2), F.normalize(torch.randn(3, 6), dim=1)
    points[1, 0], prototypes[2] = torch.nan, 0
    losses, weights = [], []
    for view, k in np.ndindex(3, 3):
        label = np.exp(-((cell_centres(5) - points[view, k].numpy()) ** 2).sum(1) / 2 / 0.4**2)
        sought = [(queries[other, k], 1) for other in {0, 1, 2} - {view} if points[other, k].isfinite().all()]
        sought += [(prototypes[k], objective.PROTOTYPE_WEIGHT)] * bool(prototypes[k].any())
        for query, weight in sought * bool(points[view, k].isfinite().all()):
            logits = (query @ features[view].flatten(1)).double().numpy() / objective.TEMPERATURE
            losses.append(np.log(np.exp(logits).sum()) - label @ logits / label.sum())
            weights.append(weight)
    loss = objective.point_loss(features, points, queries, prototypes, blur=1)
    assert loss == pytest.approx(np.average(losses, weights=weights), rel=1e-4)
