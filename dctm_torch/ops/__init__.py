"""The paper's operators as pure functions, for any height and width and on any device.

Positions are *normalised coordinates*: (x, y), where an image spans [-1, 1] from edge to edge. An *affine
field* (B, 3, 2, H, W) holds three vectors for each cell: its position in the target, and how that position
changes along the source's x and y.
"""

from .fcss import AffineFCSS
from .fields import affine_field
from .filters import box_filter, guided_filter
from .neighbours import Neighbours
from .segments import slic
from .steps import continuous_step, discrete_step, energy

__all__ = [
    "AffineFCSS",
    "Neighbours",
    "affine_field",
    "box_filter",
    "continuous_step",
    "discrete_step",
    "energy",
    "guided_filter",
    "slic",
]
