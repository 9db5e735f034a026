import json

import pytest
import torch
from helpers import QUICK_FLAGS, write_coco
from hypothesis import given
from hypothesis import strategies as st

from dctm_torch import geometry
from dctm_torch.cli import main
from dctm_torch.evaluation import moving
from dctm_torch.evaluation.case import Prediction
from dctm_torch.evaluation.labelled import labelled_pairs
from dctm_torch.evaluation.methods import without_matching
from dctm_torch.evaluation.nearest import nearest, soft_arg_max
from dctm_torch.evaluation.report import evaluate
from dctm_torch.evaluation.spair import spair
from dctm_torch.features import Features
from dctm_torch.io.images import to_pil
from dctm_torch.labels.loading import load_keypoint_annotations


@pytest.fixture
def labels(tmp_path, astronaut):
    return write_coco(tmp_path, astronaut, count=4)


def edited(labels, change):
    data = json.loads(labels.read_text())
    change(data)
    labels.write_text(json.dumps(data))
    return labels


def test_only_points_labelled_in_both_count_within_the_targets_box(labels):
    def change(data):
        data["annotations"][0] |= {"keypoints": [5, 5, 2, 5, 5, 1, 5, 5, 2, 0, 0, 0], "bbox": [0, 0, 9, 9]}
        data["annotations"][1] |= {
            "keypoints": [9, 5, 2, 5, 14, 2, 0, 0, 0, 5, 5, 2],
            "bbox": [3, 3, 20, 100],
        }

    (listing := labels.with_name("pairs.csv")).write_text("Target;Source\n2;1\n")
    [case] = labelled_pairs(edited(labels, change), listing)
    still = Prediction.of_flow(torch.zeros(2, 20, 20), (20, 20))
    assert case.score(still).metrics == {"PCK@0.05": 0.5, "PCK@0.1": 1, "PCK@0.15": 1}


def test_random_pairs_are_seeded_and_distinct(labels):
    def names(**options):
        return [case.name for case in labelled_pairs(labels, **options)]

    assert len(set(names())) == len(names()) == 12
    assert names(count=5) == names(count=5) != names(count=5, seed=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_encodings_and_windows_paths_are_read(labels, encoding):
    expected = load_keypoint_annotations(labels)
    labels.write_text(labels.read_text().replace("photos/", "photos\\\\"), encoding)
    assert [one.image for one in load_keypoint_annotations(labels)] == [one.image for one in expected]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.pop("images"), "is not a COCO keypoints file"),
        (lambda data: [entry.pop("keypoints") for entry in data["annotations"]], "has no labelled keypoints"),
        (
            lambda data: [image.update(file_name=f"{image['id']}-gone.png") for image in data["images"]],
            r"the image .*gone\.png, which is missing",
        ),
        (lambda data: data["annotations"][2].update(image_id=77), "annotation 3: its image_id is 77"),
        (
            lambda data: data["annotations"][2].update(keypoints=[1, 2, 2]),
            "annotation 3: .* each of 4 points",
        ),
        (lambda data: data["annotations"][0].update(bbox=[0, 0, float("nan"), 1]), "annotation 1: bbox"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(labels, change, message):
    with pytest.raises((ValueError, FileNotFoundError), match=rf"labels\.json.*{message}"):
        load_keypoint_annotations(edited(labels, change))


ANYTHING = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3), lambda inner: st.lists(inner, max_size=12)
)


@given(st.sampled_from(["keypoints", "bbox", "image_id", "category_id", "id"]), ANYTHING)
def test_any_value_gives_objects_or_our_own_error(tmp_path_factory, key, value):
    labels = write_coco(tmp_path_factory.mktemp("any"), torch.zeros(1, 3, 240, 320), count=1)
    try:
        [one] = load_keypoint_annotations(
            edited(labels, lambda data: data["annotations"][0].update({key: value}))
        )
    except ValueError as error:
        assert "labels.json" in str(error)
    else:
        assert one.side > 0


def test_the_command_scores_the_model_beside_its_nearest_neighbours(labels, tmp_path):
    flags = ["--methods", "dctm", "nearest", "unmatched", "--limit", "2", "-o", str(tmp_path), *QUICK_FLAGS]
    assert main(["evaluate", "keypoints", "--root", str(labels), *flags]) == 0
    results = json.loads((tmp_path / "keypoints.json").read_text())["results"]
    scores = {name: result["groups"]["portrait"]["PCK@0.1"] for name, result in results.items()}
    assert min(scores["default"], scores["nearest"]) > scores["unmatched"]


@pytest.mark.parametrize("colon", [":", "_", "\uf03a"])
def test_spair_reports_by_class_viewpoint_and_point(tmp_path, colon):
    for folder in ("Layout/large", "PairAnnotation/test", "JPEGImages/cat"):
        (tmp_path / folder).mkdir(parents=True)
    for name in "ab":
        to_pil(torch.zeros(3, 50, 50)).save(tmp_path / "JPEGImages" / "cat" / f"{name}.jpg")
    (tmp_path / "Layout/large/test.txt").write_text("0-a-b:cat\r\n1-b-a:cat\r\n")
    for level, (one, other, truth) in enumerate([("a", "b", [[8, 5]]), ("b", "a", [[10, 5]] * 3)]):
        pair = {"category": "cat", "src_imname": f"{one}.jpg", "trg_imname": f"{other}.jpg"}
        pair |= {"src_kps": [[5, 5]] * len(truth), "trg_kps": truth, "trg_bndbox": [10, 10, 50, 20]}
        path = tmp_path / "PairAnnotation/test" / f"{level}-{one}-{other}{colon}cat.json"
        path.write_text(json.dumps(pair | {"viewpoint_variation": level}))
    rows = evaluate(without_matching, spair(tmp_path), "")["groups"]
    assert {name: (row["PCK@0.1"], row["PCK@0.1 over points"]) for name, row in rows.items()} == {
        "cat": (0.5, 0.25),
        "viewpoint change 0": (1, 1),
        "viewpoint change 1": (0, 0),
        "all": (0.5, 0.25),
    }


def test_the_real_lists_are_read_whole(data):
    levels = [case.tags[0][-1] for case in spair(data / "SPair-71k-sample")]
    assert [levels.count(level) for level in "012"] == [648, 226, 56]
    assert len(labelled_pairs(data / "keypoints/tuning.json", data / "keypoints/tuning-pairs.csv")) == 408


def test_the_soft_arg_max_averages_only_around_the_best():
    similarity = torch.zeros(20, 20)
    similarity[3, 4], similarity[3, 5], similarity[15, 15] = 1, 0.9999, 0.9999
    expected = geometry.centres(20)[3, 4:6].mean(0, keepdim=True)
    torch.testing.assert_close(soft_arg_max(similarity.view(1, -1), 20), expected, atol=1e-3, rtol=0)


def test_nearest_finds_a_shift_of_the_features():
    maps = torch.randn(1, 64, 16, 16)
    source, target = (Features(maps, (values,), ((160, 320),), "") for values in (maps, maps.roll(2, 3)))
    prediction = nearest(source, target)
    assert prediction.flow[0, :, :240].median() == pytest.approx(40, abs=2)
    assert prediction.transfer(torch.tensor([[109.5, 54.5]]))[0].tolist() == pytest.approx(
        [149.5, 54.5], abs=4
    )


def test_a_moving_objects_truth_is_what_its_pictures_show(data):
    case = moving.moving_objects(data / "caltech101")[0]
    (dx, dy), mask = case.score.args[1], case.source.layer()[1]
    assert torch.equal(case.source.render()[:, mask], case.target.render().roll((-dy, -dx), (1, 2))[:, mask])
    still = case.score(Prediction.of_flow(torch.zeros(2, *moving.SIZE), moving.SIZE))
    assert list(still.metrics.values()) == [0, 1]
