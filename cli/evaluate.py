from pathlib import Path
from typing import Any

import click

import coil_tf
from coil_tf.base.text import Outcome

from .common import json_option, show


@click.command("evaluate")
@click.argument("run", required=False)
@click.option("--env", metavar="ID", help="Gymnasium environment (default: the dataset's).")
@click.option("--episodes", type=int, default=20, show_default=True, help="Episodes to roll out.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of their starts.")
@click.option("--video", metavar="[FILE]", is_flag=False, flag_value="", help="Write a clip (default: RUN/video.mp4).")
@json_option
def command(run: str | None, video: str | None, as_json: bool, **options: Any) -> None:
    """Roll out a run's policy or, without a simulator, report its checks on held-out episodes.

    With --env, RUN may also be a collection, one of its snapshots, or an exported SavedModel.
    """
    from coil_tf.reports.wording import check_sentences, data_sentence, returns_sentence
    from coil_tf.runs.run import actor_and_run

    actor, loaded = actor_and_run(run)
    default_video = (loaded.path if loaded else Path()) / "video.mp4"
    result = coil_tf.evaluate(loaded or actor, video=default_video if video == "" else video, **options)
    beside = f" {data_sentence(loaded)}" if loaded else ""
    outcome = loaded.outcome if loaded else Outcome(costs=False)
    lines = [returns_sentence(result.to_json(), outcome) + beside] if result.returns else []
    lines += check_sentences(result.checks) if result.checks else []
    if result.video:
        lines.append(f"Video: {result.video}")
    show(as_json, result.to_json(), [*result.notes, *lines])
