"""Small images and label files for the tests of the formats."""

import json

import numpy as np
import torch
from PIL import Image

from dctm_torch import Labels
from dctm_torch.labels.formats import all_formats

NAN = float("nan")
WRITTEN = [format.name for format in all_formats() if format.write]
NAMES = ("front", "roof", "rear")
POINTS = [[20.5, 60], [64, 30.25], [110, 58]]


def picture(path, seed=0, size=(96, 128)):
    """Smooth, and unlike that of any other seed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    coarse = np.random.default_rng(seed).integers(0, 256, (6, 8, 3), np.uint8)
    Image.fromarray(coarse).resize(size[::-1], Image.Resampling.BICUBIC).save(path)
    return path


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    return path


def coco(*file_names, **more):
    """One car on each image."""
    keypoints = [value for point in POINTS for value in (*point, 2)]
    return {
        "images": [{"id": k, "file_name": name} for k, name in enumerate(file_names, 1)],
        "categories": [{"id": 1, "name": "car", "keypoints": NAMES, "skeleton": [[1, 2]]}],
        "annotations": [
            {"id": k, "image_id": k, "category_id": 1, "keypoints": keypoints} | more
            for k in range(1, len(file_names) + 1)
        ],
    }


def labelme(*shapes, image="a.png", **more):
    """Each shape is a label, a kind, its points, and perhaps its group."""
    entries = [
        dict(zip(("label", "shape_type", "points", "group_id"), shape, strict=False)) for shape in shapes
    ]
    return {"imagePath": image, "shapes": entries} | more


def cars(folder, *names, **more):
    for seed, name in enumerate(names):
        picture(folder / name, seed)
    return Labels.load(write(folder / "cars.json", coco(*names, **more)))


def assert_points(points, expected, tolerance=0.01):
    expected = torch.as_tensor(expected, dtype=torch.float32).reshape(-1, 2)
    torch.testing.assert_close(points, expected, atol=tolerance, rtol=0, equal_nan=True)
