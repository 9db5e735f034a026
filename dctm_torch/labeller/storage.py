"""A labeller's file. Its references are what counts: all that was fitted can be fitted from them again."""

import hashlib
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..config import PRESETS, Config
from ..descriptors.checkpoint import SHIPPED
from ..io.atomic import is_file
from ..io.packing import Packer, Unpacker, as_tensor
from ..io.tensors import read_tensors, write_tensors
from ..jobs.folder import weights_digest
from ..labels.annotation import Category
from ..labels.entries import annotation_from_json, annotation_to_json
from ..labels.image import ImageRef
from ..migrations.tensor_files import upgraded_labeller
from ..model import DCTM
from ..release import RELEASE
from .bank import ReferenceBank
from .category import CategoryModel
from .kept import Reference
from .state import LabellerState
from .views.pictures import Crop
from .voting.encoded import ReferenceSquare

SUFFIX = ".labeller"
FORMAT_VERSION = 1
# Raised whenever a `CategoryModel` changes in its fields or their meaning. Other recipes are fitted again.
RECIPE = 6
# These belong to a machine.
_NOT_STORED = ("backbone", "backbone_weights", "compile", "cuda_graphs", "memory_budget")
_FORMAT_NAME = b'"dctm-labeller"'
_CPU = torch.device("cpu")


def is_labeller(path: Path) -> bool:
    """Whether a file is a labeller, by its suffix or else by the start of its header."""
    if path.suffix.lower() == SUFFIX or not is_file(path):
        return path.suffix.lower() == SUFFIX and not path.is_dir()
    with path.open("rb") as file:
        start = file.read(8192)
    return start[8:9] == b"{" and _FORMAT_NAME in start


def save(path: Path, state: LabellerState) -> None:
    pack = Packer()
    bank = state.bank
    contents = {
        "method": state.method,
        "scorer": state.scorer,
        "key": state.key,
        "checked": sorted(state.checked),
        "references": [_packed_reference(reference, pack) for reference in bank.references],
        "mask_labels": pack(tuple(bank.mask_labels)),
        "kinds": pack(state.categories),
    }
    tensors = pack.tensors | {"contents": as_tensor(json.dumps(contents).encode())}
    details = {
        "release": RELEASE,
        "recipe": RECIPE,
        "settings": _settings(bank.model),
        "seed": bank.model.seed,
        "backbone": _backbone(bank.model),
        "weights": weights_digest(bank.model.descriptor.state_dict()),
        "checksum": _checksum(tensors),
    }
    write_tensors(path, "labeller", FORMAT_VERSION, tensors, **details)


@dataclass(frozen=True)
class LabellerFile:
    """A labeller's file that was read, and found whole."""

    path: Path
    tensors: dict[str, Tensor]
    details: dict[str, Any]
    contents: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "LabellerFile":
        tensors, details = read_tensors(path, "labeller", FORMAT_VERSION)
        with _explained(path):
            if _checksum(tensors) != details["checksum"]:
                raise ValueError("its checksum is wrong")
            contents = json.loads(tensors["contents"].numpy().tobytes())
            return cls(path, tensors, upgraded_labeller(details), contents)

    @property
    def settings(self) -> dict[str, Any]:
        """The matcher's settings, as `DCTM` takes them. They name no file, and no download but a preset's."""
        with _explained(self.path):
            return _portable(self.details["settings"])

    @property
    def checked(self) -> frozenset[str]:
        with _explained(self.path):
            return frozenset(self.contents.get("checked", ()))

    def model(self) -> DCTM:
        return DCTM(seed=self.details["seed"], **self.settings)

    def is_from(self, model: DCTM, key: str, method: str) -> bool:
        """Whether fitting the references named `key` would give the same."""
        ours = key, method, _settings(model), model.seed, weights_digest(model.descriptor.state_dict())
        theirs = (
            self.contents["key"],
            self.contents["method"],
            *map(self.details.get, ("settings", "seed", "weights")),
        )
        return ours == theirs

    def state(self, model: DCTM | None, method: str | None, progress: bool) -> LabellerState:
        """The labeller, fitted again if need be. None is the model or method that it was fitted with."""
        model = model or self.model()
        logger = logging.getLogger(__name__)
        contents = self.contents
        with _explained(self.path):
            method = method or contents["method"]
            fitted_with = self.details["recipe"], self.details["backbone"], contents["method"]
            has_its_weights = self.details["weights"] == weights_digest(model.descriptor.state_dict())
            is_usable = fitted_with == (RECIPE, _backbone(model), method) and has_its_weights
            unpack = Unpacker(self.tensors, _CPU)
            references = [_unpacked_reference(entry, unpack) for entry in contents["references"]]
            mask_labels = unpack(tuple[Category, ...], contents["mask_labels"])
            categories = Unpacker(self.tensors, model.device)(
                dict[str, CategoryModel], contents["kinds"] if is_usable else {}
            )
        if not is_usable:
            logger.info("%s is from another release, method or other weights: fitting it again", self.path)
        if not has_its_weights and "checkpoint" not in self.settings and model.config.checkpoint in SHIPPED:
            logger.warning(
                "%s was fitted with tuned weights, and is fitted again with the shipped ones. To use yours, "
                "give them as the setting `checkpoint`",
                self.path,
            )
        bank = ReferenceBank(model, references, mask_labels)
        state = LabellerState(
            bank, method, categories, str(contents["scorer"]), str(contents["key"]), self.checked
        )
        return state.completed(progress)


def _packed_reference(reference: Reference, pack: Packer) -> dict[str, Any]:
    labels = reference.annotation
    image = reference.annotation.image
    return {
        "annotation": annotation_to_json(labels),
        "has_box": labels.has_box,
        "kind": pack(labels.kind),
        "image": {"name": image.name, "frame": image.frame, "size": image.size, "scale": image.mm_per_pixel},
        "digest": reference.digest,
        "scene": pack(reference.scene),
        "close": pack(reference.close),
        "square": pack(reference.square),
    }


def _unpacked_reference(entry: dict[str, Any], unpack: Unpacker) -> Reference:
    kind = unpack(Category, entry["kind"])
    image = entry["image"]
    size = unpack(tuple[int, int], image["size"])
    annotation = replace(
        annotation_from_json(entry["annotation"], labelled_by=""),
        image=ImageRef(image["name"], None, image["frame"], size, image["scale"]),
        has_box=entry["has_box"],
        skeleton=kind.skeleton,
        category_id=kind.id,
    )
    scene, close = unpack(Crop, entry["scene"]), unpack(Crop, entry["close"])
    return Reference(annotation, entry["digest"], scene, close, unpack(ReferenceSquare, entry["square"]))


def _portable(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings without those that belong to a machine, name a file, or are unknown to this release."""
    known = {field.name for field in fields(Config)} - set(_NOT_STORED)
    kept = {name: value for name, value in settings.items() if name in known}
    if kept.get("checkpoint") == "large":
        kept["backbone"] = PRESETS["large"].backbone
    elif kept.get("checkpoint") not in (None, *SHIPPED):
        del kept["checkpoint"]
    return kept


def _settings(model: DCTM) -> dict[str, Any]:
    settings = _portable(asdict(model.config))
    if settings["descriptor"] == "custom":
        del settings["descriptor"]
    if settings["precision"] != "float32":
        settings["precision"] = "auto"  # another device may lack this one
    return dict(json.loads(json.dumps(settings)))


def _backbone(model: DCTM) -> str:
    return str(getattr(getattr(model.descriptor, "backbone", None), "signature", ""))


def _checksum(tensors: dict[str, Tensor]) -> str:
    checksum = hashlib.sha256()
    for name, values in sorted(tensors.items()):
        checksum.update(f"{name} {values.dtype} {tuple(values.shape)}".encode())
        checksum.update(values.cpu().contiguous().numpy().tobytes())
    return checksum.hexdigest()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged labeller ({error!r:.200})") from error
