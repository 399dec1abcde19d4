"""d3rlpy's HDF5 files: version 1 has a row a step, version 2 arrays for each episode."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from coil_tf.logs import ends, keys
from coil_tf.logs.arrays import Episode, episodic_log, flat_log
from coil_tf.logs.hdf5 import Group, open_hdf5, root_keys
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions

FORMATS = ("d3rlpy",)
TURN = 60
REVISION = 2
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, *keys.FOR_RETURNS, "encoding", "split")


def recognises(path: Path) -> bool:
    return bool(root_keys(path) & {"episode_terminals", "discrete_action", "num_episodes"})


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    file = stack.enter_context(open_hdf5(path))
    if "num_episodes" in file:
        return episodic_log(lambda: _episodes(file), options)
    rows = len(file["actions"])
    terminated = ends.flags(file["terminals"], rows, "terminals")
    # `terminals` can be set on an episode's last two rows, so it ends none where the other column exists.
    last = ends.flags(file.get("episode_terminals", file["terminals"]), rows, "episode_terminals")
    steps = Episode(file["observations"], file["actions"], file["rewards"], End.TRUNCATED)
    log = flat_log(steps, *ends.split(terminated, last, options.episode_length, last), options)
    if "discrete_action" in file:
        log.discrete = bool(file["discrete_action"][()])
    return log


def _episodes(file: Group) -> Iterator[Episode]:
    members = 0
    while f"observations_0_{members}" in file:
        members += 1
    for i in range(int(file["num_episodes"][()])):
        observations = tuple(file[f"observations_{i}_{j}"] for j in range(members)) or file[f"observations_{i}"]
        end = End.TERMINATED if file[f"terminated_{i}"][()] else End.TRUNCATED
        yield Episode(observations, file[f"actions_{i}"], file[f"rewards_{i}"], end)
