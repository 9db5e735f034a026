"""The few directions in which one image's features vary most."""

import torch
from torch import Tensor


def principal_components(features: Tensor, count: int) -> Tensor:
    """Features (B, C, h, w), centred, in an orthonormal basis of each image's leading subspace.

    Distances within an image are kept as well as `count` channels can. The basis differs between
    images. It comes from power iteration, as `eigh` would wait on the device, and carries no gradient.
    """
    centred = (features - features.mean((2, 3), keepdim=True)).flatten(2)
    channels = features.shape[1]
    if channels > count:
        with torch.no_grad():
            power = centred @ centred.mT
            power = power / (power.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-12)
            basis = torch.eye(count, dtype=power.dtype, device=power.device).repeat(channels // count + 1, 1)
            basis = basis[:channels]
            for _ in range(3):
                basis = torch.linalg.qr(power @ (power @ basis)).Q
        centred = basis.mT @ centred
    return centred.unflatten(2, features.shape[2:])
