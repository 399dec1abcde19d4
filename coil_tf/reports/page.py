"""The report: one HTML file that needs nothing else."""

import base64
import logging
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from coil_tf.base.errors import CoilError
from coil_tf.base.files import StrPath, write_bytes
from coil_tf.base.formats import stored
from coil_tf.base.options import as_typed, flag
from coil_tf.base.text import Outcome, number
from coil_tf.reports import wording
from coil_tf.reports.markup import Html, folded, table, tag
from coil_tf.reports.plots import names, plots, png
from coil_tf.reports.sections import sections, verdict
from coil_tf.runs.run import Run, finished_runs
from coil_tf.verdict.comparison import compare_on_own_log

REPORT = "report.html"
HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="generator" content="coil-tf">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 66rem; margin: 0 auto;
       padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem; margin: 2rem 0 .5rem } h3 { font-size: 1rem; margin: .75rem 0 0 }
.verdict { background: #f2f2f2; border-left: 6px solid #777; padding: .25rem 1rem; margin-bottom: 1rem }
.promising { background: #e9f6f1; border-color: #009e73 } .doubtful { background: #fdf5e1; border-color: #e69f00 }
.failed { background: #fceee6; border-color: #c43c00 } .verdict p, ul { margin: .5rem 0 } ul { padding-left: 1.2rem }
.level { font-size: 1.35rem; font-weight: 700 } .estimate { font-weight: 600 } .aside { color: #555; margin: 0 }
.columns, .episodes { display: grid; gap: 1rem 2rem;
                      grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr)) }
.episodes { grid-template-columns: repeat(auto-fit, minmax(min(100%, 18rem), 1fr)) }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
.chart { display: grid; grid-template-columns: 3.2rem minmax(0, 1fr); gap: 0 .4rem; margin-top: .6rem;
         font-size: .8rem; break-inside: avoid }
.chart figcaption { grid-column: 1 / 3; font-size: .9rem } .chart svg { width: 100%; height: 6rem; background: #f7f7f7 }
.x, .y { display: flex; justify-content: space-between; color: #555 } .x { grid-column: 2 }
.y { flex-direction: column-reverse; text-align: right; line-height: 1.2 }
path { fill: none; vector-effect: non-scaling-stroke; stroke: #1b1b1b; stroke-width: 1.2 }
path.logged { stroke: #e69f00; stroke-width: 3.5 } path.policy { stroke: #005a8f; stroke-width: 1.6 }
.key { margin-right: 1.5rem; white-space: nowrap }
.key::before { content: ""; display: inline-block; width: 1.5rem; margin: 0 .4rem .25rem 0 }
.key.logged::before { border-top: 4px solid #e69f00 } .key.policy::before { border-top: 2px solid #005a8f }
.bar { display: inline-block; width: min(4rem, 9vw); margin-right: .4rem }
.bar i { display: block; height: .7rem; background: #0072b2 } td:has(.bar) { white-space: nowrap }
.wide { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal; font-size: .9rem }
.columns table { width: 100% } .columns th:first-child { min-width: 4.6rem }
th, td { text-align: left; padding: .2rem .8rem .2rem 0; border-bottom: 1px solid #ddd } th { font-weight: 600 }
pre { background: #f4f4f4; padding: .75rem; white-space: pre-wrap }
details { margin: 1rem 0 } summary { cursor: pointer; font-weight: 600 }
</style>
"""


def report(*runs: Run | StrPath, out: StrPath | None = None) -> Path:
    """Write the report's page, and return its path.

    Args:
        *runs: One run or folder (default: the latest), or several to show side by side.
        out: The file or folder (default: one run's own folder, or else the working one).

    Raises:
        CoilError: If a run is unfinished or damaged, or `out` is another kind of file.

    Example:
        >>> coil_tf.report("runs/quick").name
        'report.html'
    """
    loaded = finished_runs(runs)
    usual = loaded[0].path / REPORT if len(loaded) == 1 else Path(REPORT)
    path = usual if out is None else Path(out).expanduser()
    path = path / REPORT if path.is_dir() else path
    if path.is_file() and path.stat().st_size and b'content="coil-tf"' not in path.read_bytes()[:1000]:
        raise CoilError("exists and is not a report; choose another --out", path)
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # its first use announces a font cache
    with stored(loaded[0].path, "restore the run from a copy"):
        page = _page(loaded)
    write_bytes(path, page.encode(errors="replace"))
    return path


def _page(runs: Sequence[Run]) -> str:
    labels = names(runs)
    title = labels[0] if len(runs) == 1 else f"{len(runs)} runs compared"
    body = [verdict(runs[0]), *sections(runs[0])] if len(runs) == 1 else _compared(runs, labels)
    internals = folded("Training internals and settings", *_internals(runs, labels))
    return "\n".join([HEAD, tag("title", title), tag("h1", title), *body, internals, "</html>\n"])


def _compared(runs: Sequence[Run], labels: Sequence[str]) -> Iterator[Html]:
    yield tag("p", _ranking(runs, labels), kind="estimate")
    yield _table(labels, _outcomes(runs))
    for run, label in zip(runs, labels, strict=True):
        yield tag("h2", label)
        yield verdict(run)
        yield folded("What it does, what it learned from, and its warnings", *sections(run))


def _internals(runs: Sequence[Run], labels: Sequence[str]) -> Iterator[Html]:
    figures = plots(*runs)
    if len(runs) == 1:
        yield _table(labels, _outcomes(runs))
    yield tag("h2", "Training")
    yield tag("div", *(_figure(caption, figure) for caption, figure in figures.items()), kind="columns")
    if "Learning curve" not in figures:
        yield tag("p", "There is no learning curve: --eval-every records one where there is a simulator.")
    for run, label in zip(runs, labels, strict=True):
        suffix = f": {label}" if len(runs) > 1 else ""
        yield tag("h2", f"How it ran{suffix}")
        yield tag("p", " ".join([*run.record["reasons"], wording.training_sentence(run)]))
        if checks := (run.result or {}).get("checks"):
            yield tag("h2", f"Checks without a simulator{suffix}")
            yield from (tag("p", sentence) for sentence in wording.check_sentences(checks))
    yield tag("h2", "Settings")
    yield _table(labels, {flag(name): [_setting(run, name) for run in runs] for name in runs[0].settings})


def _setting(run: Run, name: str) -> str | None:
    value = run.settings.get(name)
    return None if value is None else as_typed(value)


def _ranking(runs: Sequence[Run], labels: Sequence[str]) -> str:
    evaluations = [run.evaluation for run in runs if run.evaluation]
    if len(evaluations) < len(runs) or len({evaluation["env_id"] for evaluation in evaluations}) > 1:
        return " ".join(compare_on_own_log(labels, runs).sentences)
    best = max(range(len(runs)), key=lambda index: evaluations[index]["mean_return"])
    return f"{labels[best]} did best. {wording.returns_sentence(evaluations[best], runs[best].outcome)}"


def _outcomes(runs: Sequence[Run]) -> dict[str, list[object]]:
    outcome = Outcome(all(run.outcome.costs for run in runs))

    def figure(value: float | None) -> str | None:
        return None if value is None else outcome.shown(value)

    return {
        "Verdict": [(run.verdict or {}).get("level") for run in runs],
        f"Estimated {outcome.noun}": [figure((run.estimate or {}).get("return")) for run in runs],
        "Dataset": [run.data["name"] for run in runs],
        "Episodes": [f"{run.data['episodes']:,}" for run in runs],
        "Method": [run.settings["method"] for run in runs],
        f"Policy's mean {outcome.noun}": [figure((run.evaluation or {}).get("mean_return")) for run in runs],
        f"Data's mean {outcome.noun}": [figure(run.data["mean_return"]) for run in runs],
        "Training seconds": [number((run.result or {})["seconds"]) for run in runs],
    }


def _table(labels: Sequence[str], rows: Mapping[str, Sequence[object]]) -> Html:
    return table(["", *labels] if len(labels) > 1 else [], ([name, *cells] for name, cells in rows.items()))


def _figure(caption: str, figure: Figure) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    return tag("figure", tag("figcaption", caption), Html(f'<img alt="{escape(caption)}" src="{source}">'))
