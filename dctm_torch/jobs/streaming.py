"""Many pairs: decoded by workers, encoded once within a bounded cache, and solved in batches."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..features import Features, concatenate
from ..fields.sides import Sides
from ..io.images import read_image
from ..io.inputs import as_batch
from ..match import Match
from ..model import DCTM

Value = TypeVar("Value")
Pair = tuple[Hashable, Hashable]
Loader = Callable[[Any], Tensor]


def match_pairs(
    model: DCTM,
    pairs: Sequence[Pair],
    *,
    load: Loader = read_image,
    batch_size: int = 4,
    workers: int = 0,
    cache_size: int = 256,
) -> Iterator[Match | Exception]:
    """For each pair in order, its match, or the error that one of its images gave."""
    batches = [pairs[start : start + batch_size] for start in range(0, len(pairs), batch_size)]
    # A dry run of the cache tells the workers what to decode, and in what order.
    misses: list[Hashable] = []
    for _ in through_cache(batches, misses.append, cache_size):
        pass
    decoded = iter(DataLoader(_Images(misses, load), batch_size=None, num_workers=workers))

    def encode(_: Hashable) -> Features | Exception:
        image = next(decoded)
        return image if isinstance(image, Exception) else model.encode(image)

    for batch in through_cache(batches, encode, cache_size):
        good = [(src, tgt) for src, tgt in batch if isinstance(src, Features) and isinstance(tgt, Features)]
        matches = iter(_match_together(model, good) if good else [])
        for pair in batch:
            errors = [side for side in pair if isinstance(side, Exception)]
            yield errors[0] if errors else next(matches)


def through_cache(
    batches: Sequence[Sequence[Pair]], compute: Callable[[Any], Value], size: int
) -> Iterator[list[tuple[Value, Value]]]:
    """Each batch with its keys replaced by their values, of which the `size` last used are kept."""
    cache: OrderedDict[Hashable, Value] = OrderedDict()

    def get(key: Hashable) -> Value:
        value = cache[key] = cache.pop(key) if key in cache else compute(key)
        if len(cache) > size:
            cache.popitem(last=False)
        return value

    for batch in batches:
        yield [(get(source), get(target)) for source, target in batch]


def _match_together(model: DCTM, pairs: list[tuple[Features, Features]]) -> list[Match]:
    """Single pairs of any sizes, solved as one batch."""
    sources, targets = zip(*pairs, strict=True)
    with model.pipeline.own_modes():
        directions = model.pipeline.match(concatenate(sources), concatenate(targets))
    return [
        Match(Sides.of(source, target, [solution[k : k + 1] for solution in directions]))
        for k, (source, target) in enumerate(pairs)
    ]


class _Images(Dataset):
    def __init__(self, keys: list[Hashable], load: Loader) -> None:
        self.keys, self.load = keys, load

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: int) -> Tensor | Exception:
        try:
            return as_batch(self.load(self.keys[index]), str(self.keys[index]), check_values=True)
        except (OSError, ValueError) as error:
            return error
