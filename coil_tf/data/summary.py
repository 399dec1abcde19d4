"""What `inspect` says of a dataset."""

import dataclasses
import logging

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import Outcome, counted, listed, number
from coil_tf.data.column_table import columns_of
from coil_tf.data.dataset import Dataset
from coil_tf.data.pictures import described
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import column_names
from coil_tf.logs.log import End

logger = logging.getLogger(__name__)

FEW_EPISODES, NOTES_SHOWN = 10, 2


def best_return(dataset: Dataset) -> float:
    """Return the mean return of the best hundredth of the episodes. One that was cut short gains nothing by that."""
    assert dataset.fair_returns is not None
    return mean_of_best(dataset.fair_returns)


def mean_of_best(returns: np.ndarray) -> float:
    """Return the mean of the best hundredth of the returns."""
    return float(np.sort(returns)[-max(1, len(returns) // 100) :].mean())


def summarise(dataset: Dataset) -> Json:
    spec, returns = dataset.spec, dataset.returns
    actions: Json = {"action_size": spec.action_size, "action_low": spec.low, "action_high": spec.high}
    if spec.discrete:
        actions = {"discrete_actions": len(spec.labels), "action_labels": spec.labels}
    elif spec.choices:
        actions["action_choices"] = spec.choices
    figures = (
        [None] * 4
        if returns is None
        else [*map(float, (returns.mean(), returns.min(), returns.max())), best_return(dataset)]
    )
    return {
        "name": dataset.name,
        "path": str(dataset.path),
        "format": dataset.source.get("format"),
        "episodes": len(dataset),
        "steps": dataset.steps,
        **dict(zip(("mean_return", "min_return", "max_return", "best_return"), figures, strict=True)),
        "mean_cost": -float(returns.mean()) if dataset.costs and returns is not None else None,
        "ends": {end.name.lower(): int((dataset.ends == end).sum()) for end in End},
        "observation_size": spec.observation_size,
        "observation_fields": [{"name": field.name, "size": field.size} for field in spec.fields],
        "optional_inputs": [field.name for field in spec.extras.fields],
        "cameras": [dataclasses.asdict(camera) for camera in spec.cameras],
        **actions,
        "columns": [dataclasses.asdict(column) for column in columns_of(dataset)],
        "env_id": dataset.environment.id if dataset.environment else None,
        "reference_scores": dataset.reference_scores,
        "notes": dataset.notes,
        "warnings": warnings(dataset),
    }


def describe_dataset(dataset: Dataset) -> list[str]:
    """Return two lines: how much data there is, and what the columns are."""
    spec, returns = dataset.spec, dataset.returns
    size = f"{dataset.name}: {counted(len(dataset), 'episode')}, {dataset.steps:,} steps"
    if returns is not None:
        outcome = Outcome(dataset.costs)
        size += f", mean {outcome.noun} {outcome.shown(returns.mean())}, best 1% {outcome.shown(best_return(dataset))}"
        size += " at the usual length" if dataset.partial.any() else ""
    if dataset.environment:
        size += f", from {dataset.environment.id}"
    actions = f"one of {listed(spec.labels, 8)}"
    if spec.choices:
        actions = listed((_described(spec, name) for name in spec.action_names), 8)
    elif not spec.discrete:
        ranges = [f"[{low:.4g}, {high:.4g}]" for low, high in zip(spec.low, spec.high, strict=True)]
        actions = f"{spec.action_size} continuous in {listed(ranges if len(set(ranges)) > 1 else ranges[:1], 4)}"
    fields = listed((field.name for field in spec.fields), 6)
    optional = f", and optionally {listed((f.name for f in spec.extras.fields), 6)}" if spec.extras.size else ""
    numbers = f"{spec.observation_size} ({fields})" if spec.fields else "no numbers"
    cameras = f" Cameras: {listed(map(described, spec.cameras), 6)}." if spec.cameras else ""
    return [size, f"Observations: {numbers}{optional}.{cameras} Actions: {actions}."]


def _described(spec: Spec, action_name: str) -> str:
    if labels := spec.spellings.get(action_name) or spec.labels_of(action_name):
        return f"{action_name} ({listed(labels, 5)})"
    index = spec.action_names.index(action_name)
    return f"{action_name} ({spec.low[index]:.4g} to {spec.high[index]:.4g})"


def summary_lines(dataset: Dataset) -> list[str]:
    return [*describe_dataset(dataset), *dataset.notes, *(f"Warning: {warning}" for warning in warnings(dataset))]


def log_understanding(dataset: Dataset) -> None:
    """Print what was read. The first notes name the columns, and the rest are for `inspect` and --verbose."""
    for line in describe_dataset(dataset) + dataset.notes[:NOTES_SHOWN]:
        logger.info("%s", line)
    for line in dataset.notes[NOTES_SHOWN:]:
        logger.debug("%s", line)
    if (more := len(dataset.notes) - NOTES_SHOWN) > 0 and not logger.isEnabledFor(logging.DEBUG):
        logger.info("`coil-tf inspect` or --verbose has %s on how it was read.", counted(more, "more note"))
    for line in warnings(dataset):
        logger.warning("%s", line)


def warnings(dataset: Dataset) -> list[str]:
    """Return what will hurt training, as far as the manifest shows. `validation` looks at the rows."""
    names = [*column_names(dataset.spec.fields + dataset.spec.extras.fields), *dataset.spec.action_names]
    constant = [name for name, std in zip(names, dataset.columns["std"], strict=False) if std == 0]
    found = list(dataset.warnings)
    if constant:
        found.append(f"These columns never change, so nothing is learned from them: {listed(constant, 6)}.")
    if dataset.clipped_share:
        found.append(f"{100 * dataset.clipped_share:.3g}% of action values lie outside the bounds, and are clipped.")
    if dataset.returns is None:
        found.append(
            "There are no rewards, costs or scores, so training clones everything, good or bad, as --method bc does; "
            "--reward, --cost, --score or --scores-file names them."
        )
    elif len(dataset) > 1 and np.ptp(dataset.returns) == 0:
        found.append("All returns are equal, so good episodes cannot be told from poor ones.")
    if _stubs_may_win(dataset):
        found.append(
            "Every step costs, so the short episodes rank best. If they were cut off rather than finished, "
            "name a column of time-outs with --timeout, or cut by the clock with --episode-every."
        )
    if len(dataset) < FEW_EPISODES:
        found.append(f"Very few episodes ({len(dataset)}): the policy will know only the states that they visit.")
    if (dataset.lengths == 1).mean() > 0.5 or (len(dataset) > 2 and np.median(dataset.lengths[1:-1]) == 1):
        found.append('Most episodes have one step. If the end flag means "at the goal", mark the real ends instead.')
    return found


def _stubs_may_win(dataset: Dataset) -> bool:
    """Return whether short episodes rank best, where nothing says if they finished early or were cut off."""
    unmarked = not dataset.ends_known and not (dataset.ends == End.TERMINATED).any()
    if dataset.fair_returns is None or not dataset.has_step_rewards or not unmarked or dataset.columns["max"][-1] > 0:
        return False
    best = np.argsort(-dataset.fair_returns)[: max(1, len(dataset) // 10)]
    return bool(dataset.lengths[best].mean() < 0.9 * np.median(dataset.lengths))


def histogram(returns: np.ndarray, bins: int = 12, width: int = 40) -> list[str]:
    low, high = float(returns.min()), float(returns.max())
    if np.isclose(low, high, rtol=1e-9, atol=0):
        counts, edges = np.array([len(returns)]), np.array([low, high])
    else:
        counts, edges = np.histogram(returns, bins)
    bars = np.ceil(counts * width / counts.max()).astype(int)
    rows = zip(edges, edges[1:], bars, counts, strict=False)
    return [f"{number(a):>10} to {number(b):>10}  {'#' * bar} {count:,}" for a, b, bar, count in rows]
