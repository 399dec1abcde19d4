"""A sweep's figures: means, interquartile means and bootstrap intervals over seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json
from coil_tf.experiments.cells import Cell, is_finished
from coil_tf.runs.run import Run

RESAMPLES = 2000
ALL = "all (score)"


@dataclass(frozen=True)
class Result:
    dataset: str
    label: str
    seed: int
    run: Run
    mean_return: float
    score: float | None  # from a random policy (0) to the data's best 1% (100), where a random policy's return is known


def results_of(cells: Sequence[Cell], out: Path) -> list[Result]:
    results = []
    for cell in (cell for cell in cells if is_finished(cell.folder(out))):
        run = Run(cell.folder(out))
        mean, best = (run.evaluation or {})["mean_return"], run.data["best_return"]
        low = run.reference_scores[0] if run.reference_scores else None
        score = 100 * (mean - low) / (best - low) if low is not None and best is not None and best > low else None
        results.append(Result(cell.dataset.name, cell.label, cell.seed, run, mean, score))
    return results


def interquartile_mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis, without the lowest and highest quarter."""
    cut = values.shape[-1] // 4
    return np.asarray(np.sort(values)[..., cut : values.shape[-1] - cut].mean(-1))


def bootstrap(groups: Sequence[Sequence[float]], statistic: Callable[[np.ndarray], np.ndarray]) -> tuple[float, float]:
    """A 95% interval. Seeds are drawn again within each group, so every dataset keeps its weight."""
    random = np.random.default_rng(0)
    resampled = np.concatenate([random.choice(group, (RESAMPLES, len(group))) for group in groups], axis=1)
    low, high = np.quantile(statistic(resampled), [0.025, 0.975])
    return float(low), float(high)


def summary_rows(results: Sequence[Result]) -> list[Json]:
    """A row for each dataset and method, then one for each method over all datasets, where all have a score."""
    datasets, labels = (list(dict.fromkeys(getattr(r, name) for r in results)) for name in ("dataset", "label"))
    groups = {
        (d, label): [r for r in results if (r.dataset, r.label) == (d, label)] for d in datasets for label in labels
    }
    rows = [_row(d, label, [group], "mean_return") for (d, label), group in groups.items() if group]
    for label in labels if len(datasets) > 1 and all(r.score is not None for r in results) else ():
        if all(own := [groups[d, label] for d in datasets]):
            rows.append(_row(ALL, label, own, "score"))
    return rows


def _row(dataset: str, label: str, groups: list[list[Result]], figure: str) -> Json:
    values = [[getattr(result, figure) for result in group] for group in groups]
    results, weights = [r for group in groups for r in group], [1 / len(g) for g in groups for _ in g]
    seeds = min(map(len, groups))
    low, high = bootstrap(values, lambda drawn: np.average(drawn, 1, weights)) if seeds > 1 else (None, None)
    scores = [result.score for result in results if result.score is not None]
    return {
        "dataset": dataset,
        "method": label,
        "seeds": seeds,
        "mean": float(np.average(np.concatenate(values), weights=weights)),
        "low": low,
        "high": high,
        "iqm": float(interquartile_mean(np.concatenate(values))),
        "score": float(np.average(scores, weights=weights)) if scores else None,
        **{
            name: float(np.mean([(r.run.result or {})[name] for r in results]))
            for name in ("gradient_steps", "seconds")
        },
    }
