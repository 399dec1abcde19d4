"""The report: one HTML file that needs nothing else."""

import base64
import logging
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from coil_tf.base.errors import CoilError
from coil_tf.base.files import StrPath, write_bytes
from coil_tf.base.formats import stored
from coil_tf.base.options import as_typed, flag
from coil_tf.base.text import Outcome, number
from coil_tf.reports import wording
from coil_tf.reports.plots import names, plots, png
from coil_tf.runs.run import Run, finished_runs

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
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem }
.verdict { font-size: 1.15rem; background: #eef5fa; border-left: 4px solid #0072b2; padding: .75rem 1rem }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 26rem), 1fr)); gap: 1rem 2rem }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
.wide { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd }
pre { background: #f4f4f4; padding: .75rem; white-space: pre-wrap }
</style>
"""


def report(*runs: Run | StrPath, out: StrPath | None = None) -> Path:
    """Write the page for one run (by default the latest) or several side by side, and return its path."""
    loaded = finished_runs(runs)
    path = Path(out) if out is not None else loaded[0].path / REPORT if len(loaded) == 1 else Path(REPORT)
    path = path / REPORT if path.is_dir() else path
    if path.is_file() and path.stat().st_size and b'content="coil-tf"' not in path.read_bytes()[:1000]:
        raise CoilError("exists and is not a report; choose another --out", path)
    logging.getLogger("matplotlib.font_manager").setLevel(logging.ERROR)  # its first use announces a font cache
    with stored(loaded[0].path, "restore the run from a copy"):
        page = _page(loaded)
    write_bytes(path, page.encode(errors="replace"))
    return path


def _page(runs: Sequence[Run]) -> str:
    labels, figures = names(runs), plots(*runs)
    title = labels[0] if len(runs) == 1 else f"{len(runs)} runs compared"
    parts = [HEAD, _tag("title", title), _tag("h1", title), f'<p class="verdict">{escape(_verdict(runs, labels))}</p>']
    parts += [_table(labels, _outcomes(runs)), '<h2>Training</h2><div class="plots">']
    parts += [*(_figure(caption, figure) for caption, figure in figures.items()), "</div>"]
    if "Learning curve" not in figures:
        parts.append(_tag("p", "There is no learning curve: --eval-every records one where there is a simulator."))
    for run, label in zip(runs, labels, strict=True):
        suffix = f": {label}" if len(runs) > 1 else ""
        sentences = [*run.record["reasons"], wording.training_sentence(run)]
        parts += [
            _tag("h2", f"How it ran{suffix}"),
            _tag("p", " ".join(sentences)),
            _tag("pre", wording.repeat_command(run)),
        ]
        if checks := (run.result or {}).get("checks"):
            parts += [
                _tag("h2", f"Checks without a simulator{suffix}"),
                *(_tag("p", s) for s in wording.check_sentences(checks)),
            ]
    settings = {flag(name): [_setting(run, name) for run in runs] for name in runs[0].settings}
    return "\n".join([*parts, "<h2>Settings</h2>", _table(labels, settings), "</html>\n"])


def _setting(run: Run, name: str) -> str | None:
    value = run.settings.get(name)
    return None if value is None else as_typed(value)


def _verdict(runs: Sequence[Run], labels: Sequence[str]) -> str:
    if len(runs) == 1:
        return wording.verdict(runs[0])
    evaluations = [run.evaluation for run in runs if run.evaluation]
    if len(evaluations) < len(runs) or len({evaluation["env_id"] for evaluation in evaluations}) > 1:
        return "These runs were not all evaluated on one environment, so they are not ranked."
    best = max(range(len(runs)), key=lambda index: evaluations[index]["mean_return"])
    return f"{labels[best]} did best. {wording.returns_sentence(evaluations[best], runs[best].outcome)}"


def _outcomes(runs: Sequence[Run]) -> dict[str, list[object]]:
    outcome = Outcome(all(run.outcome.costs for run in runs))

    def figure(value: float | None) -> str | None:
        return None if value is None else outcome.shown(value)

    return {
        "Dataset": [run.data["name"] for run in runs],
        "Episodes": [f"{run.data['episodes']:,}" for run in runs],
        "Method": [run.settings["method"] for run in runs],
        f"Policy's mean {outcome.noun}": [figure((run.evaluation or {}).get("mean_return")) for run in runs],
        f"Data's mean {outcome.noun}": [figure(run.data["mean_return"]) for run in runs],
        "Data's best 1%": [figure(run.data["best_return"]) for run in runs],
        "Training seconds": [number((run.result or {})["seconds"]) for run in runs],
    }


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(labels: Sequence[str], rows: Mapping[str, Sequence[object]]) -> str:
    def row(head: str, cells: Iterable[object], tag: str) -> str:
        return f"<tr>{_tag('th', head)}{''.join(_tag(tag, '–' if cell is None else cell) for cell in cells)}</tr>"

    body = [row(name, cells, "td") for name, cells in rows.items() if any(cell is not None for cell in cells)]
    heading = row("", labels, "th") if len(labels) > 1 else ""
    return f'<div class="wide"><table>{heading}{"".join(body)}</table></div>'


def _figure(caption: str, figure: Figure) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    return f'<figure>{_tag("figcaption", caption)}<img alt="{escape(caption)}" src="{source}"></figure>'
