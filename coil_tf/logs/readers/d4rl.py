"""D4RL, and any other HDF5 file with a row a step under the usual names."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from coil_tf.base.trees import natural
from coil_tf.logs import cameras, catalogue, keys
from coil_tf.logs.environments import Environment
from coil_tf.logs.hdf5 import Group, open_hdf5, root_keys
from coil_tf.logs.log import Log
from coil_tf.logs.members import is_image
from coil_tf.logs.named import log_from_columns, log_from_episodes
from coil_tf.logs.options import ReadOptions
from coil_tf.schema import names

FORMATS = ("d4rl",)
TURN = 70
UNUSED_OPTIONS = ("encoding", "split")
USUAL_TIME_LIMIT = 1000


def recognises(path: Path) -> bool:
    return bool(root_keys(path))


def _revision(path: Path, options: ReadOptions) -> int:
    """A log of plain float arrays with rewards, such as D4RL's own, has always been read in the same way."""
    if not root_keys(path):
        return 0
    bounds_only = ReadOptions(env=options.env, action_low=options.action_low, action_high=options.action_high)
    with open_hdf5(path) as file:
        kinds = [
            getattr(file.get(key), "dtype", np.dtype(object)).kind for key in ("observations", "actions", "rewards")
        ]
        plain = kinds == ["f"] * 3 and not names.called(file, keys.MASK) and not _has_own_goal(file, path)
        if (
            plain
            and options == bounds_only
            and not _has_doubtful_ends(file, path, options)
            and not cameras.beside(file)
            and not is_image(file["observations"].shape[1:])
        ):
            return 0
    return 3


def _revision_with_limits(path: Path, options: ReadOptions) -> int:
    """A file without time-outs that is not D4RL's was once always cut at the usual limit."""
    keys_at_root = root_keys(path)
    unknown = keys_at_root and not names.called(keys_at_root, names.TIMEOUT) and not catalogue.name_of_file(path.name)
    return 4 if unknown else _revision(path, options)


def _has_doubtful_ends(file: Group, path: Path, options: ReadOptions) -> bool:
    if names.called(file, names.TIMEOUT):
        return bool(names.called(file, names.DONE))
    return bool(options.env) or "umaze" in (catalogue.name_of_file(path.name) or "")


REVISION = _revision_with_limits


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    file = stack.enter_context(open_hdf5(path))
    columns = dict(file)
    groups = [columns[key] for key in sorted(columns, key=natural) if isinstance(columns[key], Group)]
    if not names.called(columns, names.ACTION) and (episodes := [g for g in groups if names.called(g, names.ACTION)]):
        return log_from_episodes(lambda: episodes, options)
    name = catalogue.name_of_file(path.name)
    task = catalogue.task_of(name) if name else None
    if task and getattr(columns.get("observations"), "shape", ())[1:] != (task.observation_size,):
        task = None
    # The mazes flag every step at the goal as terminal, and carry on without a reset.
    maze = "terminals" in columns and ("infos/goal" in file or bool(task and name and name.startswith("antmaze")))
    maze = maze and not options.done and not _has_own_goal(file, path)
    if maze:
        columns["terminals"] = np.zeros(len(columns["terminals"]), bool)
    log = log_from_columns(columns, options, task.time_limit if task else USUAL_TIME_LIMIT, certain=bool(task))
    if maze:
        log.notes.append("In a maze, `terminals` means at the goal, so episodes end at time-outs only.")
    if _has_own_goal(file, path) and not options.observation:
        chosen = f"{keys.key_of(columns, names.OBSERVATION)},infos/goal"
        log.notes.append(f"The policy does not see infos/goal; --observation {chosen} adds it.")
    if task:
        log.bounds = np.full(len(log.action_names), -1.0), np.full(len(log.action_names), 1.0)
        log.environment = Environment(task.env_id) if task.env_id else None
        log.reference_scores = task.reference_scores
    return log


def _has_own_goal(file: Group, path: Path) -> bool:
    """Whether there are goals, and the file is none of D4RL's mazes, whose flags stay up while the goal is held."""
    if "infos/goal" not in file or "infos/qpos" in file or catalogue.name_of_file(path.name):
        return False
    flags = np.ravel(file["terminals"][:]) != 0 if "terminals" in file else np.zeros(1, bool)
    return bool((flags[1:] & flags[:-1]).sum() <= flags.sum() / 3)
