"""Whether a log's operators did anything to learn from: idle episodes, and actions that hardly vary."""

import numpy as np

from coil_tf.base.shell import command_line
from coil_tf.base.text import counted, listed, number
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, tested_rows
from coil_tf.engine import windows
from coil_tf.schema.schema import FORMULA
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import Transitions, reward_name

SAME = 0.05  # of an action's range: nearer values count as one
LEAST_IDLE_STEPS, LEAST_IDLE_SHARE = 20, 0.1  # of an idle episode; of the log
STEADY_SHARE = 0.9  # of the steps
ONE_RULE = 0.005  # the held-out error on an action that the inputs decide, as a share of its variance
LEAST_TRIES = 20  # steps with another choice than the usual one


def idle_episodes(dataset: Dataset) -> np.ndarray:
    """Flag the long episodes in which no action moves and next to nothing is paid, in a log that pays at most steps."""
    idle = np.zeros(len(dataset), bool)
    if not dataset.has_step_rewards or dataset.returns is None:
        return idle
    rates = np.abs(dataset.returns) / dataset.lengths
    free = (rates <= 0.02 * np.quantile(rates, 0.9)) & (dataset.lengths >= LEAST_IDLE_STEPS)
    if not free.any() or free.all():
        return idle
    if (dataset.rows.read(tested_rows(dataset, np.flatnonzero(~free)))[:, -1] != 0).mean() < 0.25:
        return idle  # sparse rewards: an episode without any has failed, and is worth learning from
    rows = tested_rows(dataset, np.flatnonzero(free))
    owners, last = windows.episodes_of(dataset, rows), rows - (windows.steps_before(dataset, rows) > 0)
    now, before = (dataset.rows.read(own)[:, dataset.spec.input_size : -1] for own in (rows, last))
    moves = np.bincount(owners, (now != before).any(1), len(dataset))
    still = moves <= (1 - STEADY_SHARE) * np.bincount(owners, minlength=len(dataset))
    return np.asarray(free & still & (still[owners].mean() > 0.5))  # most must be, since some may have no row here


def check_idle(dataset: Dataset, idle: np.ndarray) -> Finding | None:
    """Idle episodes are harmful where they rank above the others, as days without a cost do."""
    if dataset.lengths[idle].sum() < LEAST_IDLE_SHARE * dataset.steps or dataset.returns is None:
        return None
    name, harmful = reward_name(dataset), bool(np.median(dataset.returns[~idle]) < 0)
    cure = "Leave them out of the log."
    if source := next((own for own in dataset.spec.schema.columns if own.role in ("reward", "cost")), None):
        column = f"({name})" if source.type == FORMULA else name if name.isidentifier() else f"`{name}`"
        standby = np.quantile(np.abs(dataset.rows.read(tested_rows(dataset, np.flatnonzero(idle)))[:, -1]), 0.9)
        formula = f"abs({column}) > {2 * standby:.2g}" if standby else f"{column} != 0"
        cure = f"Keep the rows in which the plant runs, such as with {command_line('--where', formula)}."
    effect = " They rank best, so the policy learns to stand still." if harmful else ""
    sentence = (
        f"{idle.sum():,} of {counted(len(dataset), 'episode')} are idle: the actions stand still, and {name} is about "
        f"0.{effect} {cure}"
    )
    return Finding(Kind.IDLE, sentence, (name,), harmful)


def check_variation(dataset: Dataset, episodes: np.ndarray, idle: np.ndarray, steps: Transitions) -> Finding | None:
    """Name the actions that stay at one value, or else those that follow from the inputs without any variation."""
    spec, rows = dataset.spec, tested_rows(dataset, np.setdiff1d(episodes, np.flatnonzero(idle)))
    if idle.any():
        rows = rows[dataset.rows.read(rows)[:, -1] != 0]
    if len(rows) < LEAST_ROWS or dataset.returns is None:  # demonstrations are copied, and need not explore
        return None
    unusual, values = _is_unusual(dataset, rows), dataset.rows.read(rows)[:, spec.input_size : -1]
    owners = np.unique(windows.episodes_of(dataset, rows), return_inverse=True)[1]
    steady: dict[str, str] = {}
    for place, name in enumerate(spec.action_names):
        own = unusual[:, place]
        if spec.labels_of(name):  # a rare choice is sound, once it has been tried often enough
            is_steady = own.mean() * dataset.lengths[episodes].sum() < LEAST_TRIES
        else:
            is_steady = 1 - own.mean() >= STEADY_SHARE and (np.bincount(owners, own) == 0).mean() >= 1 / 3
        if is_steady:
            usual = spec.decoded(np.median(values, 0, keepdims=True))[name][0]
            shown = usual if isinstance(usual, str) else number(float(usual))
            steady[name] = f"{name} is {shown} in {1 - own.mean():.0%} of the steps"
    if steady:
        scope = " while the plant runs" if idle.any() else ""
        sentence = (
            f"Some actions hardly vary{scope}: {'; '.join(list(steady.values())[:4])}. The log cannot show what other "
            f"values would do. Vary {listed(steady, 4)} on purpose, within safe limits, and log that too."
        )
        return Finding(Kind.STEADY_ACTIONS, sentence, tuple(steady), len(steady) == spec.action_size)
    if len(steps) < LEAST_ROWS or steps.errors(steps.actions[1], steps.inputs[1]).max() > ONE_RULE:
        return None
    sentence = (
        "The actions follow one fixed rule of the inputs, so the policy can copy that rule but not improve on it. "
        f"Add small, safe changes to {listed(spec.action_names, 4)}, or try other settings, and log that too."
    )
    return Finding(Kind.STEADY_ACTIONS, sentence, spec.action_names, False)


def _is_unusual(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Return [rows, actions]: where an action is not at its median over these rows."""
    spec, place = dataset.spec, slice(dataset.spec.input_size, -1)
    actions, ranges = dataset.rows.read(rows)[:, place], (dataset.columns["max"] - dataset.columns["min"])[place]
    tolerance = np.where([bool(spec.labels_of(name)) for name in spec.action_names], 0, SAME * ranges)
    return np.asarray(np.abs(actions - np.quantile(actions, 0.5, 0, method="lower")) > tolerance)
