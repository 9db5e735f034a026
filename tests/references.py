"""Slow, direct versions of the operators, in float64 NumPy. They share no code with the package."""

import numpy as np
from scipy.ndimage import map_coordinates


def cell_centres(cells):
    """(N, 2), x fastest."""
    axis = (2 * np.arange(cells) + 1) / cells - 1
    return np.array([(x, y) for y in axis for x in axis])


def guided_kernel(guide, radius, epsilon):
    """The (N, N) weights of a guide (G, n, n): Eq. 11 of He, Sun and Tang, window by window."""
    channels, height, width = guide.shape
    values = np.asarray(guide, float).reshape(channels, -1).T
    rows, columns = np.divmod(np.arange(height * width), width)
    kernel = np.zeros((height * width,) * 2)
    for row, column in zip(rows, columns, strict=True):
        window = np.flatnonzero((abs(rows - row) <= radius) & (abs(columns - column) <= radius))
        centred = values[window] - values[window].mean(0)
        covariance = centred.T @ centred / len(window) + epsilon * np.eye(channels)
        kernel[np.ix_(window, window)] += 1 + centred @ np.linalg.solve(covariance, centred.T)
    return kernel / kernel.sum(1, keepdims=True)


def read_bilinear(values, point):
    """Values (C, h, w) at unit coordinates (x, y), repeating the border."""
    _, height, width = values.shape
    at = [[((point[1] + 1) * height - 1) / 2], [((point[0] + 1) * width - 1) / 2]]
    return np.array(
        [map_coordinates(channel, at, order=1, mode="nearest")[0] for channel in np.asarray(values, float)]
    )


def fcss_at(activations, offsets, bandwidth, point, linear):
    """One depth's descriptor at one point: Eqs. 5 to 7, then centred and normalised."""
    reads = [read_bilinear(activations, point - linear @ offset) for offset in offsets]
    taps = len(offsets) // 2
    values = np.array([np.exp(-np.sum((s - t) ** 2) / bandwidth) for s in reads[:taps] for t in reads[taps:]])
    values -= values.mean()
    return values / np.sqrt(np.sum(values**2) + 1e-4)
