from pathlib import Path
from typing import Any

import click

import coil_tf
from coil_tf.base.errors import CoilError
from coil_tf.base.text import Outcome, counted

from .common import config_option, json_option, require_option, show


@click.command("evaluate")
@click.argument("run", required=False)
@click.option("--on", metavar="LOG", help="A newer log to hold the policy against. Rollouts then need --env.")
@click.option("--fail-on-drift", is_flag=True, help="Exit with an error if the log of --on has drifted.")
@click.option("--env", metavar="ID", help="Gymnasium environment (default: the dataset's).")
@click.option("--episodes", type=int, default=20, show_default=True, help="Episodes to roll out.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of their starts.")
@click.option("--video", metavar="[FILE]", is_flag=False, flag_value="", help="Write a clip (default: RUN/video.mp4).")
@require_option
@config_option
@json_option
def command(
    run: str | None, video: str | None, least: str | None, fail_on_drift: bool, as_json: bool, **options: Any
) -> None:
    """Give a run's verdict and estimate, and roll out its policy where there is a simulator.

    With --on, say how a newer log has drifted, where the policy and its operators differ, and what to expect under its
    conditions. RUN may also be a collection, one of its snapshots or, with --env, an exported SavedModel.
    """
    from coil_tf.prediction.wording import new_log_lines
    from coil_tf.reports import wording
    from coil_tf.runs.run import actor_and_run
    from coil_tf.verdict.gate import require

    if fail_on_drift and options["on"] is None:
        raise CoilError("--fail-on-drift needs a newer log to compare; pass --on LOG too")
    loaded = actor_and_run(run)[1]
    default_video = (loaded.path if loaded else Path()) / "video.mp4"
    result = coil_tf.evaluate(loaded or run, video=default_video if video == "" else video, **options)
    beside = f" {wording.data_sentence(loaded)}" if loaded else ""
    outcome = loaded.outcome if loaded else Outcome(costs=False)
    lines = wording.verdict_lines(loaded) if loaded and not result.new_log else []
    if result.new_log:
        lines += [f"Verdict on the run's own log: {result.verdict['level']}."] if result.verdict else []
        lines += [
            *new_log_lines(result.new_log),
            wording.estimate_sentence(result.estimate, result.no_estimate, outcome),
        ]
    lines += result.notes
    lines += [wording.returns_sentence(result.to_json(), outcome) + beside] if result.returns else []
    lines += wording.check_sentences(result.checks) if result.checks and not result.new_log else []
    if result.video:
        lines.append(f"Video: {result.video}")
    show(as_json, result.to_json(), lines)
    require(least, loaded)
    if fail_on_drift and result.new_log and (drift := result.new_log["drift"]):
        others = f" ({counted(len(drift), 'reason')} in all)" if drift[1:] else ""
        raise CoilError(f"has drifted from the run's own log{others}: {drift[0].rstrip('.')}", result.new_log["path"])
