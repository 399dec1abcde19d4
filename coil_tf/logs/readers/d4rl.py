"""D4RL, and any other HDF5 file with a row a step under the usual names."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from coil_tf.base.trees import natural
from coil_tf.logs import catalogue, names
from coil_tf.logs.environments import Environment
from coil_tf.logs.hdf5 import Group, open_hdf5, root_keys
from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_columns, log_from_episodes
from coil_tf.logs.options import ReadOptions

FORMATS = ("d4rl",)
TURN = 70
USUAL_TIME_LIMIT = 1000


def recognises(path: Path) -> bool:
    return bool(root_keys(path))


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
    maze = "terminals" in columns and ("infos/goal" in file or task is catalogue.TASKS["antmaze"])
    if maze:
        columns["terminals"] = np.zeros(len(columns["terminals"]), bool)
    log = log_from_columns(columns, options, task.time_limit if task else USUAL_TIME_LIMIT)
    if maze:
        log.notes.append("In a maze, `terminals` means at the goal, so episodes end at time-outs only.")
    if task:
        log.bounds = np.full(len(log.action_names), -1.0), np.full(len(log.action_names), 1.0)
        log.environment = Environment(task.env_id) if task.env_id else None
        log.reference_scores = task.reference_scores
    return log
