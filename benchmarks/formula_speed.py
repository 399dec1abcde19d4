"""What a formula adds to converting a plant's log, beside a column of costs: at most a tenth.

The conversions take turns in one process, without imports, and the median of the turns' ratios of CPU time counts.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from plant_speed import MINUTES_A_YEAR, SPELLINGS, write_log

import coil_tf
from coil_tf.experiments.tables import markdown_table

# Sensor 0 has gaps, and Boost is in words.
FORMULA = "`Sensor 4` * (0.03 * Valve + 2 * Boost) + 0.15 * max(21 - `Sensor 0`, 0) ** 2 + abs(Valve - previous(Valve))"
CASES: dict[str, dict[str, Any]] = {
    "a column": {"cost": "Cost"},
    "a formula": {"cost": FORMULA},
    "a formula and --where": {"cost": FORMULA, "where": "`Sensor 5` > 18"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=MINUTES_A_YEAR)
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    seconds: dict[str, list[float]] = {name: [] for name in CASES}
    with tempfile.TemporaryDirectory() as scratch:
        log, out = Path(scratch, "log.csv"), Path(scratch, "dataset")
        write_log(log, arguments.rows, SPELLINGS["iso"])
        for _ in range(arguments.repeats):
            for name, options in CASES.items():
                started = time.process_time()
                coil_tf.convert(log, out=out, overwrite=True, action="Valve,Boost", **options)
                seconds[name].append(time.process_time() - started)
    plain = np.array(seconds["a column"])
    lines = [[name, f"{np.median(own):.2f}", f"{np.median(own / plain):.2f}"] for name, own in seconds.items()]
    print(markdown_table([f"{arguments.rows:,} rows, costs from", "CPU seconds", "Ratio"], lines))


if __name__ == "__main__":
    main()
