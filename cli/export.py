import click

import coil_tf

from .common import json_option, show


@click.command("export")
@click.argument("run", required=False)
@click.option(
    "--format",
    type=click.Choice(["savedmodel", "onnx", "tflite"]),
    default="savedmodel",
    show_default=True,
    help="The runtime to write for.",
)
@click.option("--out", metavar="PATH", help="A file, or a SavedModel's base folder (default: in the run's folder).")
@click.option("--overwrite", is_flag=True, help="Replace a file that is there.")
@json_option
def command(run: str | None, format: str, out: str | None, overwrite: bool, as_json: bool) -> None:
    """Write a run's policy for another runtime, and check it there."""
    loaded = coil_tf.load_run(run)
    path = coil_tf.export(loaded, format, out, overwrite=overwrite)
    lines = [f"Wrote {path}, and checked that it acts as the policy does."]
    if format == "savedmodel":
        from coil_tf.deploy.saved_model import serving_commands
        from coil_tf.policies.memory import state_size

        serve, request = serving_commands(loaded.actor, path)
        lines += ["Serve it:", f"  {serve}", "Ask it:", f"  {request}"]
        if state_size(loaded.actor.design):
            lines.append("Start each episode with this `state` of zeros, and then send the one of the last answer.")
    show(as_json, {"path": str(path), "format": format}, lines)
