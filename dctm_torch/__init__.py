"""Dense semantic correspondence: DCTM (Kim, Min, Lin and Sohn, ICCV 2017) in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adapters import RAFTAdapter
    from .atlas.api import align
    from .atlas.results import AlignedPhoto, Alignment
    from .config import Config
    from .descriptors import Descriptor
    from .features import Features
    from .labelling.api import propagate
    from .labelling.labeller import Labeller
    from .labelling.results import LabelledPhoto, LabelledVideo, Propagation
    from .labels.annotation import Annotation
    from .labels.collection import Labels
    from .match import Match
    from .model import DCTM

__all__ = [
    "DCTM",
    "AlignedPhoto",
    "Alignment",
    "Annotation",
    "Config",
    "Descriptor",
    "Features",
    "LabelledPhoto",
    "LabelledVideo",
    "Labeller",
    "Labels",
    "Match",
    "Propagation",
    "RAFTAdapter",
    "align",
    "propagate",
]

_HOMES = {
    "DCTM": "model",
    "Config": "config",
    "Descriptor": "descriptors",
    "Features": "features",
    "Match": "match",
    "RAFTAdapter": "adapters",
    "align": "atlas.api",
    "AlignedPhoto": "atlas.results",
    "Alignment": "atlas.results",
    "Annotation": "labels.annotation",
    "Labels": "labels.collection",
    "LabelledPhoto": "labelling.results",
    "LabelledVideo": "labelling.results",
    "Labeller": "labelling.labeller",
    "Propagation": "labelling.results",
    "propagate": "labelling.api",
}


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, and `dctm --help` should not wait for it.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("io", "ops", "samples", "viz"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "io", "ops", "samples", "viz"]
