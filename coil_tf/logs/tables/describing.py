"""Each of a table's columns as the schema records it: its role, type, unit, range and gaps, and why."""

import numpy as np
import pyarrow as pa

from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds, picture_cells
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.imputation import Imputed
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints
from coil_tf.schema.schema import FORMULA, UNUSED, Column

OPTIONS = {"terminal": "done", "series": "episode"}
GUESSED = {
    "observation": "has no other role",
    "time": "holds times, and nothing else marks episodes",
    "series": "tells apart rows that run side by side",
    "order": "orders the rows",
}


def describe(parsed: Parsed, grouping: Grouping, roles: Roles, imputed: Imputed) -> tuple[Column, ...]:
    """The range and the gaps of a column that is not read are those of its first rows."""
    role_of = dict.fromkeys(roles.observation + roles.categories + roles.cameras, "observation")
    role_of |= dict.fromkeys(roles.action, "action") | dict.fromkeys(roles.masks, "mask")
    singles = {name: "cost" if role == "reward" and roles.costs else role for role, name in roles.single.items()}
    ids = dict.fromkeys(grouping.series, "series") | dict.fromkeys(() if roles.by_clock else roles.episode, "episode")
    for others in (singles, dict.fromkeys(roles.time, "time"), ids, dict.fromkeys(grouping.ordered_by, "order")):
        role_of |= {name: role for name, role in others.items() if name not in role_of}
    given, columns = roles.options.given(), []
    for name, role in (role_of | {name: UNUSED for name in roles.sample if name not in role_of}).items():
        option, type_ = OPTIONS.get(role, role), _type(roles, name)
        why = f"named by --{option}" if option in given else GUESSED.get(role, "by its name, which its values bear out")
        low, high = (
            imputed.ranges[name] if type_ == "numbers" and name in imputed.ranges else _range(roles, name, type_)
        )
        gaps = imputed.gaps.get(name, 0.0) if name in imputed.ranges else _gaps(parsed, name, type_)
        unit = hints.unit(parsed.parts[0].with_unit(name))
        why = roles.left_out.get(name, "not used") if role == UNUSED else why
        if role == "observation" and name in roles.disturbances:
            why = "a disturbance, named by --disturbance"
        elif role == "observation" and option not in given and roles.objective and name in roles.objective.columns:
            why = f"{roles.objective.option} uses it too, but it is not seen to be an outcome of the action"
        columns.append(Column(name, role, type_, unit, low, high, gaps, why))
    for formula in filter(None, (roles.objective, roles.where)):
        low, high = imputed.ranges[formula.text] if formula is roles.objective else (None, None)
        role, gaps = formula.option.removeprefix("--"), imputed.gaps.get(formula.text, 0.0)
        columns.append(Column(formula.text, role, FORMULA, "", low, high, gaps, f"given by {formula.option}"))
    later = parsed.later_columns.items()
    return (
        *columns,
        *(Column(name, UNUSED, "other", why=f"in {file}, but not in the first file") for name, file in later),
    )


def _type(roles: Roles, name: str) -> str:
    column, kind = roles.sample[name], roles.kind(name)
    if name in roles.time or (kind is not kinds.Kind.NUMBERS and kinds.holds_times(column)):
        return "times"
    return "pictures" if picture_cells.holds_pictures(column) else kind.name.lower()


def _range(roles: Roles, name: str, type_: str) -> tuple[float | None, float | None]:
    values = roles.sample.numbers(name) if type_ == "numbers" else np.empty(0)
    return (float(values.min()), float(values.max())) if len(values) else (None, None)


def _gaps(parsed: Parsed, name: str, type_: str) -> float:
    column = parsed.roles.sample[name]
    if name in parsed.codes:
        return float(np.mean(parsed.codes[name] < 0))
    if type_ == "numbers" and not cells.holds_vectors(column):
        return 1 - len(parsed.roles.sample.numbers(name)) / len(column)
    return float((cells.blank_as_null(column) if column.type == pa.string() else column).null_count / len(column))
