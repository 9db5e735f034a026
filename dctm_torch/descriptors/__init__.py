"""Descriptors: images -> something that prices an affine candidate."""

from ..solver.cost import Cost
from .base import Descriptor

__all__ = ["Cost", "Descriptor"]
