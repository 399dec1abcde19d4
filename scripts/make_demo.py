"""Write the bundled dataset: every sixth episode of `hopper-final`, our own online SAC run on Hopper-v5.

usage: python scripts/make_demo.py path/to/hopper-final.hdf5
"""

import sys
from pathlib import Path

import h5py
import numpy as np

DEMO = Path(__file__).parents[1] / "coil_tf" / "data" / "demo.hdf5"
EVERY = 6


def main(source: str) -> None:
    with h5py.File(source) as file:
        columns = {name: file[name][:] for name in ("observations", "actions", "rewards", "terminals", "timeouts")}
    ends = columns["terminals"] | columns["timeouts"]
    kept = (np.cumsum(ends) - ends) % EVERY == 0
    with h5py.File(DEMO, "w") as file:
        for name, column in columns.items():
            file.create_dataset(name, data=column[kept], compression="gzip", shuffle=True, track_times=False)
    print(f"{ends[kept].sum()} episodes, {kept.sum()} steps, {DEMO.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
