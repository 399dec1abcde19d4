"""robomimic's HDF5 files: a group a demonstration."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import natural
from coil_tf.logs import keys
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.hdf5 import Group, open_hdf5, root_keys
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions

FORMATS = ("robomimic",)
TURN = 50
REVISION = 2
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, "score", "encoding")


def recognises(path: Path) -> bool:
    if "data" not in root_keys(path):
        return False
    with open_hdf5(path) as file:
        return isinstance(file["data"], Group) and any(key.startswith("demo") for key in file["data"])


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    file = stack.enter_context(open_hdf5(path))
    data, masks = file["data"], file.get("mask", {})
    demos = sorted((key for key in data if key.startswith("demo")), key=natural)
    if options.split:
        if options.split not in masks:
            raise CoilError(f"has no mask {options.split!r}; give --split one of: {listed(masks) or 'none'}")
        wanted = {name.decode() for name in masks[options.split][:]}
        demos = [demo for demo in demos if demo in wanted]

    def episodes() -> Iterator[Episode]:
        for demo in (data[name] for name in demos):
            solved = "dones" in demo and demo["dones"][:][-1:].any()
            observations = demo["obs"] if "obs" in demo else {"states": demo["states"]}
            rewards, costs = keys.rewards_or_costs(demo, options)
            end = End.TERMINATED if solved else End.TRUNCATED
            yield Episode(observations, demo["actions"], rewards, end, costs, demo)

    log = episodic_log(episodes, options)
    log.episode_ids = demos
    return log
