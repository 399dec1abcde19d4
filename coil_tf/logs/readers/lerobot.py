"""LeRobot datasets, v2 and v3: the columns of their Parquet files, and their videos."""

import dataclasses
import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.logs import keys
from coil_tf.logs.log import Hint, Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in
from coil_tf.schema import names

if TYPE_CHECKING:
    from coil_tf.logs.tables.robot_cameras import RobotCameras

FORMATS = ("lerobot",)
TURN = 30
REVISION = 4
SUCCESS = "next.success"


def recognises(path: Path) -> bool:
    return (path / "meta" / "info.json").is_file()


def _cameras(path: Path, options: ReadOptions) -> "RobotCameras":
    from coil_tf.logs.tables.robot_cameras import RobotCameras

    return RobotCameras(path, json.loads(stays_inside(path / "meta" / "info.json", path).read_bytes()), options)


def linked_pictures(path: Path, options: ReadOptions) -> list[Path] | None:
    cameras = _cameras(path, options)
    return cameras.files() if cameras.offered else None


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    from coil_tf.logs.lerobot_tasks import LeRobotTasks
    from coil_tf.logs.tables.files import read_files

    cameras = _cameras(path, options)
    features, pictures = cameras.features, cameras.offered
    states = [name for name in ("observation.state", "observation.environment_state") if name in features]
    numeric = [name for name, feature in features.items() if name not in pictures and feature["dtype"] != "string"]
    usual = states or [name for name in numeric if name.startswith("observation.")]
    observation = [*(() if cameras.choice.cameras_only else cameras.choice.patterns or usual), *cameras.used]
    if not observation:
        raise CoilError("has no observations that can be used; record a state or a camera")
    files = files_in(path, "data/**/*.parquet")
    if not files:
        raise CoilError("has no Parquet files under data/; download them too")
    tasks = LeRobotTasks(path, files, options)
    if tasks.task and tasks.task.name not in observation:
        observation.append(tasks.task.name)
    chosen = dataclasses.replace(options, observation=tuple(observation), episode=options.episode or ("episode_index",))
    by_success = _only_success_ranks(files, options)
    if by_success:
        chosen = dataclasses.replace(chosen, score=SUCCESS)
    log = read_files(files, chosen, stack, True, lambda table: tasks.with_task_column(cameras.with_videos(table)))
    tasks.apply(log)
    if by_success and log.scores is not None and log.scores.min() == log.scores.max():
        log.scores = None
        log.notes.append(f"{SUCCESS} is the same for every episode, so it ranks none.")
    elif by_success:
        log.notes.append(f"There are no rewards, so an episode scores 1 if {SUCCESS} is ever set, and else 0.")
    if log.time_outs_as_ends:  # LeRobot sets `next.done` on the last frame, whatever ended the episode
        log.time_outs_as_ends = Hint.USUAL
    log.warnings = list(dict.fromkeys(log.warnings + (cameras.warnings if log.cameras else cameras.choice.warnings)))
    return log


def _only_success_ranks(files: list[Path], options: ReadOptions) -> bool:
    import pyarrow.parquet as pq

    if options.reward or options.cost or options.score or options.scores_file:
        return False
    columns = (pq.read_schema(file).names for file in files)
    return all(SUCCESS in own and not names.called(own, names.REWARD + names.SCORE + keys.COST) for own in columns)
