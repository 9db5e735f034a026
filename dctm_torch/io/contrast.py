"""Showing values of more than 8 bits."""

from torch import Tensor

_RANGES = (65535, 255, 1)  # that deep values usually span
_SAMPLES, _OUTLIERS = 2**16, 0.001  # a few dead or hot pixels do not set the range


def stretched(values: Tensor) -> Tensor:
    """Deep values (B, C, H, W), as float32, in [0, 1].

    An image that spans half of a usual range or more is divided by that. Any other is stretched.
    """
    flat = values.flatten(1)
    sample = flat[:, :: flat.shape[1] // _SAMPLES | 1].sort(1).values
    skipped = int(_OUTLIERS * sample.shape[1])
    low, high = sample[:, skipped], sample[:, -1 - skipped]
    is_flat = high <= low  # but for a few pixels, which are then all there is to see
    low, high = low.where(~is_flat, flat.amin(1)), high.where(~is_flat, flat.amax(1))
    start = low
    span = (high - low).where(high > low, 1)
    for full in _RANGES:
        fills = (low >= 0) & (high <= full) & ((high - low >= full / 2) | (high == low))
        start, span = start.where(~fills, 0), span.where(~fills, full)
    return ((values - start.view(-1, 1, 1, 1)) / span.view(-1, 1, 1, 1)).clamp_(0, 1)
