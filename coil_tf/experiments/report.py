"""A sweep's report: one HTML file with its table, its plots and its runs."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from coil_tf.base.files import Json, write_bytes
from coil_tf.base.text import counted, number
from coil_tf.experiments import figures
from coil_tf.experiments.results import Result
from coil_tf.experiments.tables import HEADINGS, format_row
from coil_tf.reports.markup import Html, bullets, folded, table, tag
from coil_tf.reports.page import HEAD, REPORT
from coil_tf.reports.plots import png
from coil_tf.runs.journal import read_log

KEY = (
    "Mean is the mean return over seeds, with its 95% bootstrap interval, and IQM their interquartile mean. Score runs "
    "from a random policy (0) to the best 1% of the data's episodes (100), where a random policy's return is known."
)


def write_report(
    folder: Path, results: Sequence[Result], rows: Sequence[Json], failures: Sequence[str], varied: Iterable[str] = ()
) -> None:
    """Write the page of `results` and their summary `rows`, with a plot for each numeric option in `varied`."""
    title, varied = f"{folder.resolve().name}: {counted(len(results), 'run')}", list(varied)
    parts = [HEAD, tag("title", title), tag("h1", title)]
    if failures:
        parts.append(
            tag("div", tag("p", f"{counted(len(failures), 'run')} failed:"), bullets(failures), kind="verdict failed")
        )
    parts += [table(HEADINGS, map(format_row, rows)), tag("p", KEY, kind="aside")]
    for dataset in dict.fromkeys(result.dataset for result in results):
        own = [result for result in results if result.dataset == dataset]
        parts += [
            tag("h2", dataset),
            tag("p", describe_leader([row for row in rows if row["dataset"] == dataset]), kind="estimate"),
            tag("div", *(_embed(caption, figure) for caption, figure in _plot(own, varied)), kind="columns"),
            folded("Each run", _list_runs(own)),
        ]
    write_bytes(folder / REPORT, "\n".join([*parts, "</html>\n"]).encode(errors="replace"))


def describe_leader(rows: Sequence[Json]) -> str:
    """Name the method with the highest mean on one dataset, and say whether the seeds tell it from the others."""
    best, *others = sorted(rows, key=lambda row: -row["mean"])
    if not others:
        return f"{best['method']} has a mean return of {number(best['mean'])}."
    lead = f"{best['method']} has the highest mean return, {number(best['mean'])}."
    if any(row["low"] is None for row in rows):
        return f"{lead} One seed cannot tell methods apart; run more with --seeds."
    close = [row["method"] for row in others if row["high"] >= best["low"]]
    return f"{lead} Its interval overlaps {'that of ' + ', '.join(close) if close else 'no other'}."


def _plot(results: Sequence[Result], varied: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    yield "Return by method", figures.bars(results)
    for name in varied:
        if points := _points_along(results, name):
            yield f"Return by {name} (bars: standard deviation)", figures.series(points, name, "Mean return")
    if watched := [result for result in results if read_log(result.run.path, "curve")]:
        yield "Learning curves of the first seed", figures.curves(watched)


def _points_along(results: Sequence[Result], name: str) -> list[tuple[str, float, float]]:
    """Return (the rest of the label, the option's value, the return) for the runs that vary a numeric option."""
    points = []
    for result in results:
        words, value = result.label.split(" "), result.run.settings.get(name)
        rest = [word for word in words if not word.startswith(f"{name}=")]
        if rest != words and isinstance(value, int | float) and not isinstance(value, bool):
            points.append((" ".join(rest), value, result.mean_return))
    return points if len({value for _, value, _ in points}) > 1 else []


def _list_runs(results: Sequence[Result]) -> Html:
    rows = (
        [r.label, r.seed, number(r.mean_return), (r.run.verdict or {}).get("level"), f"runs/{r.run.path.name}"]
        for r in results
    )
    return table(["Method", "Seed", "Return", "Verdict", "Folder"], rows)


def _embed(caption: str, figure: Figure) -> Html:
    image = base64.b64encode(png(figure)).decode()
    return tag(
        "figure", tag("figcaption", caption), Html(f'<img alt="{escape(caption)}" src="data:image/png;base64,{image}">')
    )
