"""LeRobot datasets, v2 and v3: the state and action columns of their Parquet files."""

import dataclasses
import json
from contextlib import ExitStack
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.base.text import listed
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in

FORMATS = ("lerobot",)
TURN = 30
REVISION = 1


def recognises(path: Path) -> bool:
    return (path / "meta" / "info.json").is_file()


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    from coil_tf.logs.tables.files import read_files

    features = json.loads(stays_inside(path / "meta" / "info.json", path).read_bytes())["features"]
    pictures = [name for name, feature in features.items() if feature["dtype"] in ("video", "image")]
    states = [name for name in ("observation.state", "observation.environment_state") if name in features]
    numeric = [name for name, feature in features.items() if name not in pictures and feature["dtype"] != "string"]
    observation = options.observation or states or [name for name in numeric if name.startswith("observation.")]
    if not observation:
        raise CoilError("its observations are images only; only vectors of numbers can be used, so record a state")
    files = files_in(path, "data/**/*.parquet")
    if not files:
        raise CoilError("has no Parquet files under data/; download them too")
    chosen = dataclasses.replace(options, observation=tuple(observation), episode=options.episode or ("episode_index",))
    log = read_files(files, chosen, stack, ids_alone=True)
    if pictures:
        log.notes.append(f"Skipped observations that are images: {listed(pictures)}.")
    return log
