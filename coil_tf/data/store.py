"""Writing a log into a dataset's folder: TFRecord shards and a manifest."""

import dataclasses
import hashlib
import json
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, write_json
from coil_tf.base.records import MatrixWriter
from coil_tf.base.text import counted
from coil_tf.data.pictures import PictureWriter
from coil_tf.data.spec import Spec
from coil_tf.data.statistics import ColumnStatistics
from coil_tf.logs.fields import column_names
from coil_tf.logs.log import Block, End, Log, starts_of

FORMAT, VERSION = "coil-tf dataset", 3
MANIFEST = "manifest.json"


def write_store(log: Log, folder: Path, name: str, source: Json) -> None:
    """Stream `log` into an empty folder. A row holds the observation, the extras, the action and the reward."""
    names = [*column_names(log.fields + log.extras.fields), *log.action_names, "reward"]
    size, observed = len(names) - len(log.action_names) - 1, len(column_names(log.fields))
    steps, finals = MatrixWriter(folder, "steps", len(names)), MatrixWriter(folder, "final-observations", observed)
    statistics, digest = ColumnStatistics(len(names)), hashlib.sha256()
    lengths, ends, returns, rewarded, clipped = [], [], [], set(), 0
    unacted: list[int] = []
    pictures = PictureWriter(folder, log.cameras) if log.cameras else None
    for block in log.blocks():
        if block.acted is not None:
            unacted += (statistics.count + np.flatnonzero(~block.acted)).tolist()
        rows = _rows(block, names, statistics.count)
        steps.append(rows)
        finals.append(_final_observations(block, observed))
        if pictures:
            pictures.append(block)
        digest.update(rows.data)
        statistics.add(rows)
        lengths.append(block.lengths)
        ends.append(block.ends)
        rewarded.add(block.rewards is not None)
        if block.rewards is not None:
            returns.append(np.add.reduceat(block.rewards.astype(np.float64), starts_of(block.lengths)))
        if log.bounds:
            low, high = (bound.astype(np.float32) for bound in log.bounds)
            clipped += int(((rows[:, size:-1] < low) | (rows[:, size:-1] > high)).sum())
    if not lengths:
        raise CoilError("holds no steps; check that the log was written to its end")
    if len(rewarded) > 1:
        raise CoilError("has rewards in some episodes and none in others; give them in all or in none")

    episodes = _episodes(np.concatenate(lengths), np.concatenate(ends), returns, log.scores)
    spec = _spec(log, statistics.min[size:-1], statistics.max[size:-1])
    layouts = {"steps": steps.close().layout(), "final_observations": finals.close().layout()}
    digest.update(json.dumps([episodes, spec.identity()]).encode())
    digest.update(np.array(unacted, "<i8").tobytes())
    if pictures:
        layouts["pictures"] = pictures.close().layout()
        digest.update(pictures.digest.digest())
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "name": name,
        "checksum": digest.hexdigest(),
        "source": source,
        "spec": spec.to_json(),
        "environment": log.environment.to_json() if log.environment else None,
        "reference_scores": log.reference_scores,
        "step_rewards": bool(returns),
        "clipped_share": clipped / (statistics.count * spec.action_size),
        "notes": log.notes,
        "warnings": log.warnings,
        "costs": log.costs,
        "ends_known": log.ends_known,
        "unacted_rows": unacted,
        "columns": statistics.to_json(),
        **layouts,
        "episodes": episodes,
        "start_times": log.start_times,
        "in_charge": log.in_charge,
        "terms": log.terms,
        "partial_episodes": log.partial_episodes,
    }
    write_json(folder / MANIFEST, manifest, indent=None)


def _rows(block: Block, names: list[str], first_row: int) -> np.ndarray:
    rewards = np.zeros(len(block.actions)) if block.rewards is None else block.rewards
    extras = [] if block.extras is None else [block.extras]
    parts = [block.observations, *extras, block.actions, rewards[:, None]]
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.ascontiguousarray(np.concatenate(parts, axis=1, dtype="<f4", casting="unsafe"))
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        value = np.concatenate([part[row] for part in parts])[column]
        raise CoilError(
            f"row {first_row + row} (from 0), column {names[column]} is {value}, which is not a finite float32; "
            "correct it or drop that episode"
        )
    return rows


def _final_observations(block: Block, size: int) -> np.ndarray:
    if block.final_observations is None:
        return np.full((len(block.lengths), size), np.nan)
    with np.errstate(over="ignore"):
        finals = block.final_observations.astype(np.float32)
    return np.where(np.isfinite(finals).all(1, keepdims=True), finals, np.nan)


def _episodes(lengths: np.ndarray, ends: np.ndarray, summed: list[np.ndarray], scores: np.ndarray | None) -> Json:
    if scores is not None and len(scores) != len(lengths):
        counts = f"{counted(len(lengths), 'episode')} but {counted(len(scores), 'score')}"
        raise CoilError(f"has {counts}; give one score an episode")
    if scores is not None and not np.isfinite(scores).all():
        raise CoilError(f"the score of episode {np.argmin(np.isfinite(scores))} is not a finite number; correct it")
    returns = scores if scores is not None else np.concatenate(summed) if summed else None
    end_names = [end.name.lower() for end in End]
    return {
        "length": lengths.tolist(),
        "offset": starts_of(lengths).tolist(),
        "end": [end_names[end] for end in ends.tolist()],
        "return": None if returns is None else returns.astype(float).tolist(),
    }


def _spec(log: Log, least: np.ndarray, most: np.ndarray) -> Spec:
    spec = Spec(
        log.fields, log.action_names, (), (), log.labels, log.extras, log.choices_by_name, log.spellings, log.schema
    )
    spec = dataclasses.replace(spec, cameras=log.cameras)
    if log.labels:
        return spec
    low, high = log.bounds or (least, most)
    low, high = np.where(np.isfinite(low), low, least), np.where(np.isfinite(high), high, most)
    for column, name in enumerate(log.action_names):
        if labels := log.choices_by_name.get(name):
            values = range(len(labels)) if name in spec.worded else labels
            low[column], high[column] = min(values), max(values)
    if (low > high).any():
        raise CoilError("every action of a column lies outside its bound; check --action-low and --action-high")
    return dataclasses.replace(spec, low=tuple(low.tolist()), high=tuple(high.tolist()))
