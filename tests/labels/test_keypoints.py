"""The files of labelling tools, and every reader on hostile bytes."""

import json

import numpy as np
import pytest
import tifffile
import torch
from helpers import match_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pycocotools import mask as coco_masks

from dctm_torch import Features, Labels, Match, io
from dctm_torch.io.folders import find_photos
from dctm_torch.io.pair_lists import read_pairs
from dctm_torch.labels.keypoints import read_keypoints
from dctm_torch.labels.shapes import Polygons, Runs

NAN = float("nan")
POINTS = [[20.5, 60], [NAN, NAN], [110, 58]]
COCO = {
    "images": [{"id": 1, "file_name": "a.png"}, {"id": 2, "file_name": "b.png"}],
    "categories": [{"id": 1, "name": "car", "keypoints": ["front", "lamp", "rear"]}],
    "annotations": [
        {
            "image_id": 2,
            "category_id": 1,
            "keypoints": [5, 5, 2] * 3,
            "segmentation": {"size": [2, 3], "counts": "132"},
        },
        {"image_id": 1, "category_id": 1, "keypoints": [20.5, 60, 2, 0, 0, 0, 110, 58, 1]},
    ],
}
LABELME = {
    "imagePath": "a.png",
    "shapes": [
        {"label": "front", "points": [[21, 60.5]], "shape_type": "point"},
        {"label": "door", "points": [[1, 1], [9, 1], [9, 9]], "shape_type": "polygon"},
        {"label": "lamp", "points": [[NAN, NAN]], "shape_type": "point"},
        {"label": "rear", "points": [[110.5, 58.5]], "shape_type": "point"},
    ],
}
FILES = {
    "coco.json": json.dumps(COCO),
    "labelme.json": json.dumps(LABELME),
    "any-name.csv": "Teil,x_px,y_px\nfront,20.5,60\nlamp,,\nrear,110,58\n",
    "no-header.csv": "front,20.5,60\nlamp,NaN,NaN\nrear,110,58\n",
    "long.csv": "image,name,x,y\nb.png,front,1,2\na.png,front,20.5,60\na.png,lamp,NA,NA\na.png,rear,110,58\n",
    "deeplabcut.csv": """scorer,,,me,me,me,me,me,me
bodyparts,,,front,front,lamp,lamp,rear,rear
coords,,,x,y,x,y,x,y
labeled-data,v,b.png,1,2,3,4,5,6
labeled-data,v,a.png,20.5,60,,,110,58""",
    "deeplabcut-found.csv": """scorer,net,net,net,net,net,net,net,net,net
individuals,one,one,one,one,one,one,one,one,one
bodyparts,front,front,front,lamp,lamp,lamp,rear,rear,rear
coords,x,y,likelihood,x,y,likelihood,x,y,likelihood
0,20.5,60,0.9,,,0,110,58,0.8""",
    "sleap.csv": """track,frame_idx,instance.score,front.x,front.y,front.score,lamp.x,lamp.y,rear.x,rear.y
,0,0.9,20.5,60,0.9,,,110,58""",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_each_tools_file_gives_the_points_with_their_names_and_gaps(tmp_path, name, encoding):
    (tmp_path / name).write_text(FILES[name], encoding)
    found = read_keypoints(tmp_path / name, "photos/a.png")
    np.testing.assert_array_equal(found.points, POINTS)
    assert found.names == ["front", "lamp", "rear"]


def test_a_file_of_many_images_must_have_the_one_asked_for(tmp_path):
    (path := tmp_path / "a.json").write_text(FILES["coco.json"])
    with pytest.raises(ValueError, match=r"a\.json has no keypoints for c\.png"):
        read_keypoints(path, "c.png")


@given(st.integers(0, 999), st.sampled_from([(1, 1), (7, 5), (90, 300)]))
def test_run_lengths_agree_with_pycocotools(seed, size):
    mask = torch.from_numpy(np.random.default_rng(seed).random(size).cumsum(1) % 40 > 20)
    packed = coco_masks.encode(np.asfortranarray(mask.numpy(), np.uint8))
    runs = Runs.of({"size": size, "counts": packed["counts"].decode()})
    assert torch.equal(runs.mask(size), mask)
    assert runs.area == mask.sum()
    with pytest.raises(ValueError, match="do not add up"):
        Runs.of(runs.entry | {"size": [size[0] + 1, size[1]]})


def test_a_polygon_covers_the_pixels_inside_it():
    expected = torch.zeros(6, 8, dtype=torch.bool)
    expected[1:4, 2:] = True
    assert torch.equal(Polygons.of([[2, 1, 9e8, 1, 9e8, 4, 2, 4]]).mask((6, 8)), expected)


def test_labelme_shapes_form_an_object_for_each_rectangle(tmp_path):
    shapes = [
        {"label": label, "points": points, "shape_type": "point" if len(points) == 1 else "rectangle"}
        for label, points in [
            ("eye", [[25, 5]]),
            ("cat", [[0, 0], [9, 9]]),
            ("dog", [[29, 9], [20, 0]]),
            ("eye", [[5, 5]]),
        ]
    ]
    (path := tmp_path / "a.json").write_text(json.dumps({"imagePath": "a.png", "shapes": shapes}))
    found = [(one.category, one.points.tolist(), one.box) for one in Labels.load(path).annotations]
    assert found == [("cat", [[4.5, 4.5]], (0, 0, 9, 9)), ("dog", [[24.5, 4.5]], (20, 0, 29, 9))]


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (lambda: "x,y\n" + "1,2\n" * 10**6, "900,000 rows"),
        (
            lambda: json.dumps(
                {"shapes": [{"label": "", "shape_type": "point", "points": [[2, 2]]}] * 100_001}
            ),
            "100,000",
        ),
        (lambda: "[" * 10**6, "nested too deeply"),
        (lambda: "[" + "[]," * 7_000_000, "12,000,000 values"),
        (lambda: "x,y\n" + "9" * 10**6, "not a readable CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_past_a_limit_is_refused(tmp_path, text, limit):
    (path := tmp_path / "big.txt").write_text(text())
    with pytest.raises(ValueError, match=rf"big\.txt.*{limit}"):
        read_keypoints(path)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "line.csv").open("wb") as file:
        file.truncate(200 * 2**20)
    with pytest.raises(ValueError, match=r"line\.csv has 200 MiB"):
        read_pairs(path)


def test_photos_are_found_at_any_depth_or_from_a_list(tmp_path):
    for name in ("a.JPG", "deep/er/b.png", "deep/._b.png", "notes.md", "out/masks/a.png", "out/review.html"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "deep" / "circle").symlink_to(tmp_path)
    (tmp_path / "list.txt").write_text("a.JPG\r\ndeep\\er\\b.png\r\n", "utf-16")
    for paths in ([tmp_path], [tmp_path / "list.txt"], [tmp_path / "a.JPG", tmp_path / "deep/er/b.png"]):
        found = find_photos(paths)
        assert (found.root, list(found.paths)) == (tmp_path, ["a.JPG", "deep/er/b.png"])


READERS = [read_keypoints, read_pairs, io.read_image, io.read_flo, Match.load, Features.load]
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r,;\t "#-[]{}:019e.\xff'),
    b"null",
    b"[]",
    b"{}",
    b"1e999",
    b"x",
    b"true",
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    match_of([[1, 0, 0], [0, 1, 0]], (4, 4), (4, 4)).save(folder / "match")
    io.write_flo(folder / "flo", torch.zeros(2, 2, 2))
    tifffile.imwrite(folder / "tiff", np.ones((3, 4, 4), np.uint16), photometric="rgb")
    texts = [*FILES.values(), "source,target,src_box\na.png,b.png,1 2 3 4\n", "# y x\n1 2\n", ""]
    return [text.encode() for text in texts] + [path.read_bytes() for path in sorted(folder.iterdir())]


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_bytes_give_a_result_or_an_error_that_names_the_file(samples, tmp_path, data):
    content = bytearray(data.draw(st.sampled_from(samples)))
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, min(len(content), 500)))
        piece = data.draw(st.sampled_from(PIECES) | st.binary(max_size=8))
        content[start : start + data.draw(st.sampled_from([0, len(piece), 9]))] = piece
    (path := tmp_path / "fuzzed").write_bytes(content)
    for read in READERS:
        try:
            read(path)
        except ValueError as error:
            assert "fuzzed" in str(error)
