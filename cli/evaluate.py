from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import click

import coil_tf
from coil_tf.base.errors import CoilError
from coil_tf.base.text import Outcome

from .common import config_option, json_option, require_option, show


@click.command("evaluate")
@click.argument("runs", nargs=-1, metavar="[RUN]...")
@click.option("--on", metavar="LOG", help="A newer log to hold the policy against. Rollouts then need --env.")
@click.option("--fail-on-drift", is_flag=True, help="Exit with an error if the log of --on has drifted.")
@click.option("--env", metavar="ID", help="Gymnasium environment (default: the dataset's).")
@click.option("--episodes", type=int, default=20, show_default=True, help="Episodes to roll out.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of their starts.")
@click.option("--video", metavar="[FILE]", is_flag=False, flag_value="", help="Write a clip (default: RUN/video.mp4).")
@require_option
@config_option
@json_option
def command(runs: tuple[str, ...], least: str | None, fail_on_drift: bool, as_json: bool, **options: Any) -> None:
    """Give a run's verdict and estimate, and roll out its policy where there is a simulator.

    With --on, say how a newer log has drifted, where the policy and its operators differ, and what to expect under its
    conditions. Several runs are ranked, on that log or else on their own. RUN may also be a collection, one of its
    snapshots or, with --env, an exported SavedModel.
    """
    from coil_tf.runs.run import actor_and_run
    from coil_tf.verdict.comparison import compare_evaluated
    from coil_tf.verdict.gate import refuse_drift, require

    if fail_on_drift and options["on"] is None:
        raise CoilError("--fail-on-drift needs a newer log to compare; pass --on LOG too")
    if runs[1:] and options["video"]:
        raise CoilError("--video FILE holds one run's clip; leave out the file's name, or evaluate one run")
    names = list(dict.fromkeys(runs))
    sources: list[str | None] = [*names] or [None]  # the latest run
    loaded = [actor_and_run(source)[1] for source in sources]
    results = [_evaluate(run, source, **options) for run, source in zip(loaded, sources, strict=True)]
    if names[1:]:
        comparison = compare_evaluated(names, loaded, [result.new_log for result in results])
        lines = []
        for name, run, result in zip(names, loaded, results, strict=True):
            lines += [f"{name}:", *_lines(run, result), ""]
        content = {"runs": {name: result.to_json() for name, result in zip(names, results, strict=True)}}
        show(as_json, content | dataclasses.asdict(comparison), [*lines, *comparison.sentences])
    else:
        show(as_json, results[0].to_json(), _lines(loaded[0], results[0]))
    for run, result in zip(loaded, results, strict=True):
        require(least, run)
        if fail_on_drift:
            refuse_drift(result.new_log)


def _evaluate(run: coil_tf.Run | None, name: str | None, video: str | None, **options: Any) -> coil_tf.Evaluation:
    default_video = (run.path if run else Path()) / "video.mp4"
    return coil_tf.evaluate(run or name, video=default_video if video == "" else video, **options)


def _lines(run: coil_tf.Run | None, result: coil_tf.Evaluation) -> list[str]:
    from coil_tf.prediction.wording import new_log_lines
    from coil_tf.reports import wording

    beside = f" {wording.data_sentence(run)}" if run else ""
    outcome = run.outcome if run else Outcome(costs=False)
    lines = wording.verdict_lines(run) if run and not result.new_log else []
    if result.new_log:
        lines += [f"Verdict on the run's own log: {result.verdict['level']}."] if result.verdict else []
        lines += new_log_lines(result.new_log)
        lines.append(wording.estimate_sentence(result.estimate, result.no_estimate, outcome))
    lines += result.notes
    lines += [wording.returns_sentence(result.to_json(), outcome) + beside] if result.returns else []
    lines += wording.check_sentences(result.checks) if result.checks and not result.new_log else []
    if result.video:
        lines.append(f"Video: {result.video}")
    return lines
