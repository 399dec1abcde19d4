"""What the report needs of the dataset. It is kept in the run's folder, because a run outlives its dataset."""

import itertools
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json, write_json
from coil_tf.base.formats import check_version, stored
from coil_tf.data.dataset import Dataset
from coil_tf.data.summary import warnings
from coil_tf.engine.planning import Plan
from coil_tf.logs.fields import column_names
from coil_tf.policies.actor import Actor
from coil_tf.reports.drivers import drivers
from coil_tf.reports.origins import origins
from coil_tf.reports.traces import traces

FORMAT, VERSION = "coil-tf explanation", 1
EXPLANATION = "explanation.json"
INPUTS_TRACED = 2


def write_explanation(
    folder: Path, actor: Actor, plan: Plan, cloned: np.ndarray | None, standings: np.ndarray | None, heard: list[str]
) -> None:
    dataset, shown = plan.dataset, plan.held_out if len(plan.held_out) else plan.episodes
    driving = drivers(actor, dataset, plan.episodes)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "held_out": len(plan.held_out),
        "actions": dataset.spec.action_size,
        "choices": [name for name in driving if actor.spec.labels_of(name)],
        "traces": traces(actor, dataset, shown, standings, _leading(driving, dataset)),
        "drivers": driving,
        "origins": origins(dataset, plan.episodes, cloned),
        "notes": dataset.notes,
        "warnings": list(dict.fromkeys([*warnings(dataset), *heard])),
    }
    write_json(folder / EXPLANATION, content, indent=None)


def _leading(driving: dict[str, list[Json]], dataset: Dataset) -> list[str]:
    """The columns of numbers that matter most, each action's strongest first."""
    numbers = set(column_names(dataset.spec.fields))
    by_rank = (entry["input"] for rank in itertools.zip_longest(*driving.values()) for entry in rank if entry)
    return [name for name in dict.fromkeys(by_rank) if name in numbers][:INPUTS_TRACED]


def read_explanation(folder: Path) -> Json | None:
    """None for a run of a release that kept none."""
    file = folder / EXPLANATION
    if not file.exists():
        return None
    with stored(file, "delete it, for a shorter report"):
        content = dict(json.loads(file.read_bytes()))
        check_version(content, FORMAT, VERSION, file)
        return content | {"warnings": list(content["warnings"])}


def add_warnings(folder: Path, heard: Iterable[str]) -> None:
    content = read_explanation(folder)
    if content and (new := [warning for warning in dict.fromkeys(heard) if warning not in content["warnings"]]):
        write_json(folder / EXPLANATION, content | {"warnings": content["warnings"] + new}, indent=None)
