from typing import Any

import click

import coil_tf

from .common import json_option, show


@click.command("collect")
@click.argument("env")
@click.option("--steps", type=int, help="Stop at the episode past this many (default: by the task's sizes).")
@click.option("--seed", type=int, help="Seed of the starts and the learner (default: 0).")
@click.option("--policy", metavar="RUN", help="Roll out this run's policy, or a snapshot, in place of training SAC.")
@click.option("--deterministic", is_flag=True, default=None, help="With --policy: act without noise.")
@click.option("--snapshots", type=int, help="Policies to keep on the way (default: 20).")
@click.option("--out", metavar="DIR", help="Its folder (default: a new one under ./runs/).")
@click.option("--resume", is_flag=True, help="Go on with the collection at --out, or with the latest.")
@json_option
def command(env: str, as_json: bool, **options: Any) -> None:
    """Make a dataset on a Gymnasium environment: train SAC and keep every step, or roll out a policy."""
    from coil_tf.data.summary import describe_dataset, summarise

    dataset = coil_tf.collect(env, **options)
    last = None if dataset.returns is None else float(dataset.returns[-10:].mean())
    lines = [*describe_dataset(dataset), f"The last episodes' mean return is {last:,.1f}.", f"Dataset: {dataset.path}"]
    show(as_json, summarise(dataset) | {"final_return": last}, lines)
