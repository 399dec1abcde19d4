"""The benchmark datasets, as HDF5 files in one folder."""

from pathlib import Path

import coil_tf
from coil_tf.data.dataset import renamed

LOCOMOTION = {
    "hopper-final": "Hopper-v5",
    "walker2d-final": "Walker2d-v5",
    "hopper-replay": "Hopper-v5",
    "walker2d-replay": "Walker2d-v5",
    "hopper-medium": "Hopper-v4",
    "walker2d-medium": "Walker2d-v4",
    "hopper-medium-expert": "Hopper-v4",
    "walker2d-few-experts": "Walker2d-v5",
}
START_DEPENDENT = {"pendulum": "Pendulum-v1", "reacher": "Reacher-v5"}
OTHER_BODIES = {"halfcheetah-final": "HalfCheetah-v5"}
ENVIRONMENTS = LOCOMOTION | START_DEPENDENT | OTHER_BODIES
WORK = Path(__file__).parent / "work"


def source(folder: Path, name: str) -> Path:
    """`NAME.hdf5`, or the folder `NAME` that `coil-tf collect` wrote."""
    return folder / name if (folder / name).is_dir() else folder / f"{name}.hdf5"


def load(folder: Path, name: str) -> coil_tf.Dataset:
    """Under the suite's name, which the tables go by, even if the cache has given it to other data."""
    return renamed(coil_tf.load_dataset(source(folder, name), env=ENVIRONMENTS[name]), name)
