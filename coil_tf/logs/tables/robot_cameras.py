"""A LeRobot dataset's cameras, and where in its videos each row's pictures are."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, stays_inside
from coil_tf.logs import cameras
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in
from coil_tf.logs.tables.cells.picture_cells import FILE_NAME, MOMENT
from coil_tf.logs.tables.formats.table import Batch, Table

PLACEHOLDER = re.compile(r"\{(\w+)(?::(\d{1,2})d)?\}")
V3_COLUMNS = ("chunk_index", "file_index", "from_timestamp")


class RobotCameras:
    """Version 2 has a video an episode. Version 3 joins episodes, and lists where each starts under `meta/episodes`."""

    def __init__(self, folder: Path, info: Json, options: ReadOptions) -> None:
        self._folder, self._info, self.features = folder, info, info["features"]
        self.offered = [name for name, feature in self.features.items() if feature["dtype"] in ("video", "image")]
        others = [name for name in self.features if name not in self.offered]
        observed = any(name.startswith("observation.") and self.features[name]["dtype"] != "string" for name in others)
        named = bool(options.observation)
        self.choice = cameras.choose(self.offered, others, observed or named, options)
        depths = [name for name in self.choice.cameras if _is_depth_video(self.features[name])]
        self.used = [name for name in self.choice.cameras if name not in depths]
        if depths and not self.used:
            raise CoilError(f"has no camera that can be used: {depths[0]} is a video of depths; leave out --pictures")
        self.warnings = [f"Left out: {name} is a video of depths." for name in depths]
        self._filmed = [name for name in self.used if self.features[name]["dtype"] == "video"]

    def files(self) -> list[Path]:
        """The videos of the cameras in use, and loose pictures if rows may name some."""
        if not self.used:
            return []
        files = files_in(self._folder)
        videos = [file for file in files if file.suffix == ".mp4"]
        unused = set(self.offered) - set(self._filmed)
        loose = [file for file in files if FILE_NAME.search(file.name)] if self._filmed != self.used else []
        return [file for file in videos if not unused & set(file.relative_to(self._folder).parts)] + loose

    def with_videos(self, table: Table) -> Table:
        """Adds a column of moments for each video in use."""
        if not self._filmed:
            return table
        names, source = table.names, table.batches
        if missing := [name for name in ("episode_index", "timestamp") if name not in names]:
            raise CoilError(f"lacks the column {missing[0]}, which places its rows in the videos; leave out --pictures")
        kept = [place for place, name in enumerate(names) if name not in self._filmed]

        def batches() -> Iterator[Batch]:
            for batch in source:
                episodes, times = (as_numbers(batch.columns[names.index(n)]) for n in ("episode_index", "timestamp"))
                if not (np.isfinite(times + episodes) & (times >= 0)).all():
                    raise CoilError("has a row without a usable timestamp or episode_index; correct it", table.path)
                moments = [self._moments(name, episodes.astype(np.int64), times) for name in self._filmed]
                yield Batch([*(batch.columns[place] for place in kept), *moments], batch.lines)

        table.names, table.batches = [*(names[place] for place in kept), *self._filmed], batches()
        return table

    def _moments(self, camera: str, episodes: np.ndarray, times: np.ndarray) -> pa.Array:
        rate = float(self._info["fps"])
        if not 0 < rate <= 10_000:
            raise CoilError(f"gives {rate:g} as its fps; correct meta/info.json")
        different, inverse = np.unique(episodes, return_inverse=True)
        places = [self._place(camera, episode) for episode in different.tolist()]
        videos = pa.array([str(video) for video, _ in places], pa.string()).take(inverse)
        seconds = np.array([start for _, start in places])[inverse] + times
        return pa.StructArray.from_arrays([videos, seconds, np.full(len(times), rate)], fields=list(MOMENT))

    def _place(self, camera: str, episode: int) -> tuple[Path, float]:
        """An episode's video, and the second at which it starts there."""
        template, start = str(self._info["video_path"]), 0.0
        values = {"video_key": camera, "episode_index": episode}
        if "file_index" in template:
            if episode not in self._episodes:
                raise CoilError(f"does not list episode {episode} under meta/episodes/; download that folder too")
            values |= {column: self._episodes[episode][f"videos/{camera}/{column}"] for column in V3_COLUMNS}
            start = self._episodes[episode][f"videos/{camera}/from_timestamp"]
        else:
            values["episode_chunk"] = episode // int(self._info.get("chunks_size", 1000))
        video = self._folder / PLACEHOLDER.sub(lambda m: str(values[m[1]]).zfill(int(m[2] or 0)), template)
        if not stays_inside(video, self._folder).is_file():
            raise CoilError("is missing; download the videos too, or pick other cameras with --observation", video)
        return video, float(start)

    @cached_property
    def _episodes(self) -> dict[int, Json]:
        wanted = ["episode_index", *(f"videos/{camera}/{column}" for camera in self._filmed for column in V3_COLUMNS)]
        rows = []
        for file in files_in(self._folder, "meta/episodes/**/*.parquet"):
            with pq.ParquetFile(file) as parquet:
                rows += parquet.read(wanted).to_pylist()
        return {row["episode_index"]: row for row in rows}


def _is_depth_video(feature: Json) -> bool:
    details = (feature.get("info") or {}) | (feature.get("video_info") or {})
    return feature["dtype"] == "video" and any(value for key, value in details.items() if key.endswith("is_depth_map"))


def as_numbers(column: pa.Array) -> np.ndarray:
    """Return a column as floats. Some writers make a list of one value of each cell."""
    column = column.flatten() if pa.types.is_nested(column.type) else column
    return np.asarray(column.to_numpy(zero_copy_only=False), np.float64)
