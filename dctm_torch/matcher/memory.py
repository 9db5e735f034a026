"""How much to do at once under `Config.memory_budget`. The factors exceed the measured peaks."""

import math

from ..config import CELL_PIXELS, Config

ALWAYS_ALLOWED_MIB = 4096  # for one pair. A smaller budget only sets how many go at once


def largest_pass(config: Config) -> int:
    """The side of the largest image that the backbone sees."""
    return max((config.image_size, *config.extra_sizes))


def images_at_once(config: Config, values: int | None = None) -> int:
    """How many images to describe in one pass, or to resize if each has so many `values`."""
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
    """The bytes that one pair needs, by the settings that cause them."""
    pose_trials = {"mirror": 3, "any": 9}.get(config.poses, 0)  # images, each a third of the usual
    encoding = _for_an_image(config) * (1 + pose_trials / 3 + max(config.zoom, config.straighten))

    first, finest = config.levels[0], max(config.levels)
    tables = 24 * (first * finest) ** 2 + min(16 * finest**4, 2**28)  # the last is bounded by the budget
    window = 2 * config.radius // CELL_PIXELS + 3 if config.solver == "paper" else 0
    return {
        ("image_size", "extra_sizes"): encoding,
        ("levels",): 20_000 * finest**2 + tables,
        ("patch_sizes",): 60 * max(config.patch_sizes, default=0) ** 2,
        ("radius", "levels"): 300 * (finest * window) ** 2,
    }
