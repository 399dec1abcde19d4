"""CPU time of a training step on 96 x 96 pictures, side by side with another checkout, such as that of a release."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

SIDE, ROWS, STEPS, STAGES = 96, 256, 10, 3


class EnoughError(Exception):
    """Ends training once enough stages are timed."""


def measure() -> float:
    """Return the milliseconds of a step in the package that is first on the path. The first stage traces its graph."""
    import coil_tf
    from coil_tf.training import fit

    random, clock = np.random.default_rng(0), list[float]()
    observations = {
        "arm": random.normal(size=(ROWS, 2)),
        "top": random.integers(0, 255, (ROWS, SIDE, SIDE, 3), np.uint8),
    }
    dataset = coil_tf.Dataset.from_arrays(
        observations, random.normal(size=(ROWS, 2)), np.ones(ROWS), episode_length=ROWS // 4, pictures=True
    )
    options = {"recipe": "paper", "loss": "action", "n": 1, "stage_steps": STEPS, "scoring": "full"}

    def note_time(progress: object) -> None:
        clock.append(time.process_time())
        if len(clock) == STAGES:
            raise EnoughError

    with tempfile.TemporaryDirectory() as folder, suppress(EnoughError):
        fit(dataset, options, Path(folder) / "run", callbacks=[note_time])
    return 1000 * float(np.diff(clock).min()) / STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, nargs="?", help="a folder with coil_tf/ in it")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if not arguments.other:
        print(measure())
        return
    times: dict[Path, list[float]] = {arguments.other: [], Path(__file__).parents[1]: []}
    for _ in range(arguments.repeats):
        for root, own in times.items():
            variables = os.environ | {"PYTHONPATH": str(root.resolve())}
            own.append(float(subprocess.check_output([sys.executable, __file__], env=variables)))
    before, after = map(statistics.median, times.values())
    print(f"A step takes {after:.0f} ms against {before:.0f} ms: {after / before:.2f} times the CPU time.")


if __name__ == "__main__":
    main()
