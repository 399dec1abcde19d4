"""The plots of sweeps and studies. Each takes the results on one dataset."""

import collections
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.figure import Figure

from coil_tf.experiments.results import Result
from coil_tf.reports.plots import COLOURS, finished, new_axes
from coil_tf.runs.journal import read_log

LABEL_WIDTH, INCHES_A_LINE = 28, 0.22


def _by_label(results: Sequence[Result]) -> dict[str, list[Result]]:
    return {label: [r for r in results if r.label == label] for label in dict.fromkeys(r.label for r in results)}


def bars(results: Sequence[Result]) -> Figure:
    """Plot each method's mean return, with a dot for each seed."""
    groups, best = _by_label(results), results[0].run.data["best_return"]
    key = "dots: seeds" if best is None else "dots: seeds; dashes: the data's best 1%"
    axes = new_axes(f"Mean return\n({key})", "")
    for row, group in enumerate(groups.values()):
        returns = [result.mean_return for result in group]
        axes.barh(row, np.mean(returns), color=COLOURS[0] if group[0].run.stages else COLOURS[1])
        axes.scatter(returns, [row] * len(returns), s=8, color="black", zorder=3)
    if best is not None:
        axes.axvline(best, color="black", linestyle="--", linewidth=1)
    labels = [textwrap.fill(label, LABEL_WIDTH) for label in groups]
    axes.set_yticks(range(len(groups)), labels, parse_math=False)
    axes.invert_yaxis()
    figure, lines = finished(axes), max(label.count("\n") + 1 for label in labels)
    figure.set_figheight(max(figure.get_figheight(), 1 + INCHES_A_LINE * lines * len(labels)))
    return figure


def curves(results: Sequence[Result]) -> Figure:
    """Plot the first seed's learning curve, ending at its final evaluation."""
    axes = new_axes("Gradient steps", "Mean return")
    for label, (result, *_) in _by_label(results).items():
        points = [(line["gradient_steps"], line["mean_return"]) for line in read_log(result.run.path, "curve")]
        last = (result.run.result or {})["gradient_steps"]
        axes.plot(
            *zip(*(p for p in points if p[0] < last), (last, result.mean_return), strict=True), marker=".", label=label
        )
    axes.set_xscale("log")
    return finished(axes)


def against(results: Sequence[Result], setting: str) -> Figure:
    return series(
        ((r.run.settings["recipe"], r.run.settings[setting], r.mean_return) for r in results), setting, "Mean return"
    )


def series(points: Iterable[tuple[str, float, float]], x_label: str, y_label: str, log: bool = False) -> Figure:
    """Plot a line for each name through the mean y at each x, with the standard deviation."""
    lines: dict[str, dict[float, list[float]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for name, x, y in points:
        lines[name][x].append(y)
    axes = new_axes(x_label, y_label)
    for name, line in lines.items():
        xs = sorted(line)
        axes.errorbar(
            xs, [np.mean(line[x]) for x in xs], [np.std(line[x]) for x in xs], marker="o", capsize=3, label=name
        )
    if log:
        axes.set_xscale("log", base=2)
    return finished(axes)
