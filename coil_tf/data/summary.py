"""What `inspect` says of a dataset."""

import logging

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import counted, listed, number
from coil_tf.data.dataset import Dataset
from coil_tf.logs.fields import column_names
from coil_tf.logs.log import End

logger = logging.getLogger(__name__)

FEW_EPISODES = 10


def best_return(returns: np.ndarray) -> float:
    """The mean return of the best hundredth of the episodes."""
    return float(np.sort(returns)[-max(1, len(returns) // 100) :].mean())


def summarise(dataset: Dataset) -> Json:
    spec, returns = dataset.spec, dataset.returns
    actions: Json = {"action_size": spec.action_size, "action_low": spec.low, "action_high": spec.high}
    if spec.discrete:
        actions = {"discrete_actions": len(spec.labels), "action_labels": spec.labels}
    figures = (
        [None] * 4
        if returns is None
        else [*map(float, (returns.mean(), returns.min(), returns.max())), best_return(returns)]
    )
    return {
        "name": dataset.name,
        "path": str(dataset.path),
        "format": dataset.source.get("format"),
        "episodes": len(dataset),
        "steps": dataset.steps,
        **dict(zip(("mean_return", "min_return", "max_return", "best_return"), figures, strict=True)),
        "ends": {end.name.lower(): int((dataset.ends == end).sum()) for end in End},
        "observation_size": spec.observation_size,
        "observation_fields": [{"name": field.name, "size": field.size} for field in spec.fields],
        **actions,
        "env_id": dataset.environment.id if dataset.environment else None,
        "reference_scores": dataset.reference_scores,
        "notes": dataset.notes,
        "warnings": warnings(dataset),
    }


def understood(dataset: Dataset) -> list[str]:
    """Two lines: how much there is, and what the columns are."""
    spec, returns = dataset.spec, dataset.returns
    size = f"{dataset.name}: {counted(len(dataset), 'episode')}, {dataset.steps:,} steps"
    if returns is not None:
        size += f", mean return {number(returns.mean())}, best 1% {number(best_return(returns))}"
    if dataset.environment:
        size += f", from {dataset.environment.id}"
    actions = f"one of {listed(spec.labels, 8)}"
    if not spec.discrete:
        ranges = [f"[{low:.4g}, {high:.4g}]" for low, high in zip(spec.low, spec.high, strict=True)]
        actions = f"{spec.action_size} continuous in {listed(ranges if len(set(ranges)) > 1 else ranges[:1], 4)}"
    fields = listed((field.name for field in spec.fields), 6)
    return [size, f"Observations: {spec.observation_size} ({fields}). Actions: {actions}."]


def summary_lines(dataset: Dataset) -> list[str]:
    return [*understood(dataset), *dataset.notes, *(f"Warning: {warning}" for warning in warnings(dataset))]


def log_understanding(dataset: Dataset) -> None:
    for line in understood(dataset) + dataset.notes:
        logger.info("%s", line)
    for line in warnings(dataset):
        logger.warning("%s", line)


def warnings(dataset: Dataset) -> list[str]:
    """What will hurt training."""
    names = [*column_names(dataset.spec.fields + dataset.spec.extras.fields), *dataset.spec.action_names]
    constant = [name for name, std in zip(names, dataset.columns["std"], strict=False) if std == 0]
    found = list(dataset.warnings)
    if constant:
        found.append(f"These columns never change, so nothing is learned from them: {listed(constant, 6)}.")
    if dataset.clipped_share:
        found.append(f"{100 * dataset.clipped_share:.3g}% of action values lie outside the bounds, and are clipped.")
    if dataset.returns is None:
        found.append(
            "There are no rewards or scores, so only --method bc is possible; --score or --scores-file adds them."
        )
    elif len(dataset) > 1 and np.ptp(dataset.returns) == 0:
        found.append("All returns are equal, so good episodes cannot be told from poor ones.")
    if len(dataset) < FEW_EPISODES:
        found.append(f"Very few episodes ({len(dataset)}): the policy will know only the states that they visit.")
    if (dataset.lengths == 1).mean() > 0.5 or (len(dataset) > 2 and np.median(dataset.lengths[1:-1]) == 1):
        found.append('Most episodes have one step. If the end flag means "at the goal", mark the real ends instead.')
    return found


def histogram(returns: np.ndarray, bins: int = 12, width: int = 40) -> list[str]:
    low, high = float(returns.min()), float(returns.max())
    if np.isclose(low, high, rtol=1e-9, atol=0):
        counts, edges = np.array([len(returns)]), np.array([low, high])
    else:
        counts, edges = np.histogram(returns, bins)
    bars = np.ceil(counts * width / counts.max()).astype(int)
    rows = zip(edges, edges[1:], bars, counts, strict=False)
    return [f"{number(a):>10} to {number(b):>10}  {'#' * bar} {count:,}" for a, b, bar, count in rows]
