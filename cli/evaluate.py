from typing import Any

import click

import coil_tf

from .common import json_option, show


@click.command("evaluate")
@click.argument("run", required=False)
@click.option("--env", metavar="ID", help="Gymnasium environment (default: the dataset's).")
@click.option("--episodes", type=int, default=20, show_default=True, help="Episodes to roll out.")
@click.option("--seed", type=int, default=0, show_default=True, help="Seed of their starts.")
@click.option("--video", metavar="[FILE]", is_flag=False, flag_value="", help="Write a clip (default: RUN/video.mp4).")
@json_option
def command(run: str | None, video: str | None, as_json: bool, **options: Any) -> None:
    """Roll out a run's policy or, without a simulator, report its checks on held-out episodes."""
    from coil_tf.reports.wording import check_sentences, data_sentence, returns_sentence

    loaded = coil_tf.load_run(run)
    result = coil_tf.evaluate(loaded, video=loaded.path / "video.mp4" if video == "" else video, **options)
    lines = [f"{returns_sentence(result.to_json())} {data_sentence(loaded)}"] if result.returns else []
    lines += check_sentences(result.checks) if result.checks else []
    show(as_json, result.to_json(), [*result.notes, *lines, *[f"Video: {result.video}"] * bool(result.video)])
