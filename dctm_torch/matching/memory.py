"""How much to do at once under `Config.memory_budget`. The factors exceed the measured peaks."""

from ..config import Config
from ..solver.piecewise import MOST_TARGET_CELLS


def largest_pass(config: Config) -> int:
    """The side of the largest image that the backbone sees."""
    return max((config.image_size, *config.extra_sizes, *config.mirrored_sizes))


def images_at_once(config: Config, values: int | None = None) -> int:
    """Images to describe in one pass, or to resize if each has this many `values`."""
    side = largest_pass(config)
    return _fitting(config, 400 * side**2 if values is None else 8 * values)


def pairs_at_once(config: Config) -> int:
    cells = max(*config.levels, *config.refine_levels, *config.fine_levels, 0)
    features = largest_pass(config) ** 2
    trials = {"upright": 0, "mirror": 3, "any": 9}[config.poses]
    solved = max(config.levels[-1], *config.refine_levels, 0) * config.piecewise
    table = (solved * min(solved, MOST_TARGET_CELLS)) ** 2
    return _fitting(config, 20_000 * cells**2 + 200 * table + 400 * features * (1 + trials / 3))


def cost_budget(config: Config) -> int:
    """Bytes for one cost of one pair. It ignores the batch, so that results do too."""
    return config.memory_budget * 2**20 // 16


def _fitting(config: Config, each: float) -> int:
    return max(1, int(config.memory_budget * 2**20 // each))
