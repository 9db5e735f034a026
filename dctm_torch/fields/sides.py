"""All that a match holds, and its file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

from torch import Tensor

from ..features import Features
from ..geometry import Size
from ..io.atomic import PathLike
from ..io.tensors import read_tensors, write_tensors
from .solution import Solution

FORMAT_VERSION = 2  # 1 has no owners


@dataclass(frozen=True, eq=False)
class Side:
    """One image of each pair."""

    size: Size
    preview: Tensor  # (B, 3, S, S) uint8, stretched to a square

    @classmethod
    def of(cls, features: Features) -> Self:
        return cls(features.sizes[0], features.images.detach().mul(255).round_().byte())


@dataclass(frozen=True, eq=False)
class Sides:
    """Both images of a batch of pairs, and the solution that starts from each."""

    source: Side
    target: Side
    forward: Solution
    backward: Solution | None = None  # None unless both directions were solved

    @classmethod
    def of(cls, source: Features, target: Features, solutions: Sequence[Solution]) -> Self:
        return cls(Side.of(source), Side.of(target), *solutions)

    def reversed(self) -> Self:
        if self.backward is None:
            raise ValueError("this match was solved one way only: build the model with bidirectional=True")
        return type(self)(self.target, self.source, self.backward, self.forward)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        source, target = (Side(side.size, change(side.preview)) for side in (self.source, self.target))
        backward = None if self.backward is None else self.backward.map(change)
        return type(self)(source, target, self.forward.map(change), backward)

    def save(self, path: PathLike) -> None:
        tensors = {"source.preview": self.source.preview, "target.preview": self.target.preview}
        for name, solution in (("source", self.forward), ("target", self.backward)):
            if solution is not None:
                tensors |= {f"{name}.{key}": value for key, value in solution.tensors().items()}
        write_tensors(
            path, "match", FORMAT_VERSION, tensors, source=self.source.size, target=self.target.size
        )

    @classmethod
    def load(cls, path: PathLike) -> Self:
        tensors, sizes = read_tensors(path, "match", FORMAT_VERSION)

        def side(name: str) -> Side:
            height, width = sizes[name]
            return Side((height, width), tensors[f"{name}.preview"])

        def solution(name: str) -> Solution:
            keys = {part.name: f"{name}.{part.name}" for part in fields(Solution)}
            return Solution(**{part: tensors[key] for part, key in keys.items() if key in tensors})

        try:
            backward = solution("target") if "target.field" in tensors else None
            return cls(side("source"), side("target"), solution("source"), backward)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path}: the match file is damaged ({error!r})") from error
