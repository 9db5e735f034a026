"""How much to do at once under `Config.memory_budget`. The factors exceed the measured peaks."""

import math

from ..config import CELL_PIXELS, Config
from ..solver.piecewise import MOST_TARGET_CELLS
from ..solver.segments import seed_step

ALWAYS_ALLOWED_MIB = 4096  # for one pair. A smaller budget only sets how many go at once


def largest_pass(config: Config) -> int:
    """The side of the largest image that the backbone sees."""
    return max((config.image_size, *config.extra_sizes, *config.mirrored_sizes))


def images_at_once(config: Config, values: int | None = None) -> int:
    """Images to describe in one pass, or to resize if each has this many `values`."""
    return _fitting(config, _for_an_image(config) if values is None else 8 * values)


def pairs_at_once(config: Config) -> int:
    return _fitting(config, sum(_for_a_pair(config).values()))


def check_fits(config: Config) -> None:
    """Refuse settings under which one pair needs more than the budget, and more than any usual ones do."""
    needs = _for_a_pair(config)
    mib = math.ceil(sum(needs.values()) / 2**20)
    if mib > max(config.memory_budget, ALWAYS_ALLOWED_MIB):
        names = max(needs, key=needs.__getitem__)
        cause = ", ".join(f"{name}={getattr(config, name)}" for name in names)
        raise ValueError(
            f"one pair would need about {mib:,} MiB, mostly for {cause}. Lower that, or allow it with "
            f"memory_budget={mib}"
        )


def cost_budget(config: Config) -> int:
    """Bytes for one cost of one pair. It ignores the batch, so that results do too."""
    return config.memory_budget * 2**20 // 16


def _fitting(config: Config, each: float) -> int:
    return max(1, int(config.memory_budget * 2**20 // each))


def _for_an_image(config: Config) -> int:
    return 400 * largest_pass(config) ** 2


def _for_a_pair(config: Config) -> dict[tuple[str, ...], float]:
    """Bytes, by the settings that cause them."""
    cells = max(*config.levels, *config.refine_levels, *config.fine_levels, 0)
    trials = {"upright": 0, "mirror": 3, "any": 9}[config.poses]
    solved = max(config.levels[-1], *config.refine_levels, 0) * config.piecewise
    table = (solved * min(solved, MOST_TARGET_CELLS)) ** 2
    finest, window = max(config.levels), 2 * config.radius // CELL_PIXELS + 1
    samples = min(config.window_samples, finest + 2 * window) ** 2
    step = seed_step(finest, config.segments)
    return {
        ("image_size", "extra_sizes", "mirrored_sizes"): _for_an_image(config)
        * (1 + trials / 3 + max(config.zoom, config.straighten)),
        ("levels", "refine_levels", "fine_levels"): 20_000 * cells**2 + 200 * table,
        ("radius", "levels"): 100 * (finest * window) ** 2,
        ("random_candidates", "window_samples", "segments"): finest**2
        * (100 * config.random_candidates * (samples / step**2 + 1) + 200 * samples + 8 * step**2),
    }
