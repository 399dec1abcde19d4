"""Matplotlib figures of runs."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coil_tf.base.files import StrPath
from coil_tf.base.text import Outcome
from coil_tf.runs.journal import read_log
from coil_tf.runs.run import Run, finished_runs

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#B8B8B8"
MOST_POINTS = 20_000


def new_axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5.2, 3.4), layout="constrained").add_subplot()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_prop_cycle(color=COLOURS * 3, linestyle=[style for style in ("-", "--", ":") for _ in COLOURS])
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def finished(axes: Axes, labels: Sequence[str] | None = None) -> Figure:
    """`labels` may come from the user, so they are never read as mathematics, nor hidden for a leading underscore."""
    handles, own = axes.get_legend_handles_labels()
    if labels or len(handles) > 1:
        legend = axes.legend(
            list(axes.lines) if labels else handles, list(labels or own), fontsize="small", framealpha=0.8
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    assert isinstance(axes.figure, Figure)
    return axes.figure


def names(runs: Sequence[Run]) -> list[str]:
    short = [run.path.resolve().name for run in runs]
    return short if len(set(short)) == len(short) else [str(run.path) for run in runs]


def picks(run: Run) -> Figure | None:
    """Every episode's return, with the picked ones coloured by stage."""
    if "returns" not in run.episodes:
        return None
    returns = run.outcome.sign * run.episodes["returns"]
    axes = new_axes("Episode, in the log's order", run.outcome.noun.title())
    stage = np.zeros(len(returns))
    for line in run.stages:
        stage[line["picked"]] = line["stage"]
    shown = np.arange(0, len(returns), math.ceil(len(returns) / MOST_POINTS))
    passed, picked = shown[stage[shown] == 0], shown[stage[shown] > 0]
    axes.scatter(
        passed, returns[passed], s=5, color=GREY, linewidths=0, label="Not picked" if len(picked) else "Episode"
    )
    if len(picked):
        points = axes.scatter(picked, returns[picked], s=14, c=stage[picked], cmap="viridis", linewidths=0)
        axes.figure.colorbar(points, label="Picked at stage")
    if (elite := run.episodes.get("finalists")) is not None:
        elite = elite[:MOST_POINTS]
        axes.scatter(
            elite,
            returns[elite],
            s=40,
            facecolors="none",
            edgecolors=COLOURS[1],
            linewidths=0.8,
            label="Cloned last",
        )
    return finished(axes)


def lines(runs: Sequence[Run], log: str, x: str, y: str, x_label: str, y_label: str, sign: int = 1) -> Figure | None:
    axes, labels = new_axes(x_label, y_label), []
    for index, (run, name) in enumerate(zip(runs, names(runs), strict=True)):
        if entries := read_log(run.path, log):
            marker = "o" if len(entries) < 15 else None
            axes.plot(
                [e[x] for e in entries],
                [sign * e[y] for e in entries],
                color=COLOURS[index % len(COLOURS)],
                marker=marker,
                markersize=3,
            )
            labels.append(name)
    return finished(axes, labels if len(runs) > 1 else None) if labels else None


def plots(*runs: Run | StrPath) -> dict[str, Figure]:
    """Return the report's Matplotlib figures, by title.

    Args:
        *runs: One run or folder (default: the latest), or several to show side by side.

    Raises:
        CoilError: If a run is unfinished or damaged.

    Example:
        >>> coil_tf.plots("runs/quick")["Loss"].savefig("loss.png")
    """
    loaded = finished_runs(runs)
    suffixes = [f": {name}" if len(loaded) > 1 else "" for name in names(loaded)]
    figures = {f"What it learned from{suffix}": picks(run) for run, suffix in zip(loaded, suffixes, strict=True)}
    outcome = Outcome(all(run.outcome.costs for run in loaded))
    noun, sign = outcome.noun, outcome.sign
    figures |= {
        f"{noun.title()} threshold": lines(loaded, "stages", "stage", "threshold", "Stage", "Threshold", sign),
        "Episodes left in the pool": lines(loaded, "stages", "stage", "pool_size", "Stage", "Episodes"),
        "Loss": lines(loaded, "losses", "gradient_steps", "loss", "Gradient steps", "Training loss"),
        "Learning curve": lines(
            loaded, "curve", "gradient_steps", "mean_return", "Gradient steps", f"Mean {noun}", sign
        ),
    }
    return {title: figure for title, figure in figures.items() if figure is not None}


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return image.getvalue()
