"""How much of a study to run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Size:
    seeds: int
    episodes: int
    steps: dict[str, int]  # by method
    alphas: tuple[float, ...]
    picks: tuple[int, ...]
    demonstrations: tuple[int, ...]
    states: int  # for each policy, in the discrepancy
    sac_steps: int
    mopo_steps: int  # apart from `steps`, all of whose methods the `final` study runs


SIZES = {
    "quick": Size(
        1, 10, {"bc": 4000, "awr": 12_000, "bail": 4000, "cql": 500, "iql": 10_000},
        (0.0, 0.5, 0.85), (2, 10), (1, 8), 1000, 20_000, 5000,
    ),
    # The value-based methods get about ten minutes of one core each.
    "small": Size(
        3, 20, {"bc": 12_000, "awr": 600_000, "bail": 150_000, "cql": 12_000, "iql": 200_000},
        (0.0, 0.5, 0.85, 1.0), (1, 2, 5, 10), (1, 4, 64), 2000, 160_000, 80_000,
    ),
    "paper": Size(
        5, 20, {"bc": 200_000, "awr": 1_200_000, "bail": 200_000, "cql": 1_000_000, "iql": 1_000_000},
        (0.0, 0.5, 0.7, 0.8, 0.85, 0.9, 1.0), (1, 2, 4, 5, 10, 20), (1, 4, 16, 64, 256, 1024), 64_000, 1_000_000,
        1_000_000,
    ),
}  # fmt: skip
