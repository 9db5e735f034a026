import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dctm_torch import ops


def slow_slic(image, step, compactness, iterations):
    """Each pixel joins the nearest of the four seeds around it."""
    _, height, width = image.shape
    pixels = [(y, x) for y in range(height) for x in range(width)]
    points = np.array([[*image[:, y, x], compactness * x / step, compactness * y / step] for y, x in pixels])
    across = -(-width // step)

    def seeds(at, length):
        return at // step, min(
            max(at // step + (1 if at % step >= step / 2 else -1), 0), (length - 1) // step
        )

    options = [
        [row * across + column for row in seeds(y, height) for column in seeds(x, width)] for y, x in pixels
    ]
    labels = np.array([near[0] for near in options])
    for _ in range(iterations):
        centres = {
            k: points[labels == k].sum(0) / max(1, (labels == k).sum()) for k in range(np.max(options) + 1)
        }
        labels = np.array(
            [
                min(near, key=lambda k: ((centres[k] - point) ** 2).sum())
                for near, point in zip(options, points, strict=True)
            ]
        )
    return labels.reshape(height, width)


@given(st.integers(1, 13), st.integers(1, 13), st.integers(1, 40))
def test_slic_is_k_means_among_the_seeds_around(height, width, segments):
    image, step = torch.rand(2, 3, height, width), max(1, round((height * width / segments) ** 0.5))
    np.testing.assert_array_equal(ops.slic(image, segments)[1], slow_slic(image[1].numpy(), step, 0.15, 3))


def test_segments_follow_an_edge_that_cuts_the_seed_grid():
    image = torch.zeros(1, 3, 20, 32)
    image[..., 9:] = 1
    [labels] = ops.slic(image, 40)
    assert not set(labels[:, :9].flatten().tolist()) & set(labels[:, 9:].flatten().tolist())


def test_a_photo_gets_about_as_many_as_were_asked_for(astronaut):
    assert len(ops.slic(astronaut).unique()) == pytest.approx(500, rel=0.15)
    with pytest.raises(ValueError, match=r"\(B, C, H, W\)"):
        ops.slic(astronaut[0])
