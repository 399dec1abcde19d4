"""What the report needs of the dataset. It is kept in the run's folder, because a run outlives its dataset."""

import itertools
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json, write_json
from coil_tf.base.formats import check_version, stored
from coil_tf.data.objective import objective_of
from coil_tf.data.summary import warnings
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.engine.planning import Plan
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.tree import columns_called
from coil_tf.logs.fields import column_names
from coil_tf.policies.actor import Actor
from coil_tf.recipe.ranking import Ranking
from coil_tf.reports.drivers import drivers
from coil_tf.reports.origins import origins
from coil_tf.reports.traces import traces

FORMAT, VERSION = "coil-tf explanation", 1
EXPLANATION = "explanation.json"
CONTROLLED_TRACED, OTHERS_TRACED = 3, 3


def write_explanation(
    folder: Path, actor: Actor, plan: Plan, cloned: np.ndarray | None, ranking: Ranking | None, heard: list[str]
) -> None:
    dataset, shown = plan.dataset, plan.held_out if len(plan.held_out) else plan.episodes
    driving = drivers(actor, dataset, plan.episodes)
    controlled, others = _readings(driving, plan, ranking)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "held_out": len(plan.held_out),
        "actions": dataset.spec.action_size,
        "choices": [name for name in driving if actor.spec.labels_of(name)],
        "traces": traces(actor, dataset, shown, ranking, [*controlled, *others]),
        "controlled": controlled,
        "drivers": driving,
        "origins": origins(dataset, plan.episodes, cloned),
        "notes": dataset.notes,
        "warnings": list(dict.fromkeys([*warnings(dataset), *heard])),
    }
    write_json(folder / EXPLANATION, content, indent=None)


def _readings(driving: dict[str, list[Json]], plan: Plan, ranking: Ranking | None) -> tuple[list[str], list[str]]:
    """Return the columns to plot: some that the actions move, and some that they do not.

    Those in the objective's formula come first, and then each action's strongest drivers.
    """
    dataset, objective = plan.dataset, objective_of(plan.dataset)
    names = column_names(dataset.spec.fields)
    free = (
        ranking.disturbances
        if ranking
        else find_disturbances(dataset, plan.episodes, plan.method.hyper.controlled_gain)
    )
    priced = (
        [own for name in parse(objective.formula).columns for own in columns_called(name, names)] if objective else []
    )
    by_rank = [entry["input"] for rank in itertools.zip_longest(*driving.values()) for entry in rank if entry]
    is_free = dict(zip(names, free, strict=False))
    controlled = [name for name in dict.fromkeys(priced + by_rank + names) if name in is_free and not is_free[name]]
    others = [name for name in dict.fromkeys(priced + by_rank) if is_free.get(name)]
    return controlled[:CONTROLLED_TRACED], others[:OTHERS_TRACED]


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
