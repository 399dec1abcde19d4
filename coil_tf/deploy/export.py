"""`export`: one entry for every format."""

import importlib
import logging
import os
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError, shell_command
from coil_tf.base.files import StrPath
from coil_tf.base.options import checked
from coil_tf.deploy.card import card, notes_on_limits
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.tflite import further_paths
from coil_tf.runs.run import Run, actor_and_run

logger = logging.getLogger(__name__)

# Each format's module, and its place in a run's folder.
FORMATS = {
    "savedmodel": ("saved_model", "saved_model"),
    "onnx": ("onnx", "policy.onnx"),
    "tflite": ("tflite", "policy.tflite"),
}


def export(
    policy: Any = None, format: str = "savedmodel", out: StrPath | None = None, *, overwrite: bool = False
) -> Path:
    """Write a policy for another runtime, and return the path.

    Scaling and bounds are inside every format, and the result is checked against the policy before it gets its name.

    Args:
        policy: A run or its folder (default: the latest), a `Policy` or an `Actor`.
        format: `savedmodel`, `onnx` or `tflite`.
        out: The file or folder (default: in the run's). A SavedModel becomes the next numbered version under it.
        overwrite: Replace a file at `out`.

    Raises:
        CoilError: If the format's extra is missing, it cannot hold this policy, or `out` is taken.

    Example:
        >>> coil_tf.export("runs/quick", "onnx").name
        'policy.onnx'
    """
    checked("format", format, str, choices=tuple(FORMATS))
    actor, run = actor_and_run(policy)
    module, name = FORMATS[format]
    if out is None and run is None:
        raise CoilError("a policy that is not a run has no folder of its own; pass out")
    path = run.path / name if run and out is None else Path(str(out)).expanduser()
    if format != "savedmodel":
        path = path / name if path.is_dir() or str(out).endswith(("/", os.sep)) else path
        for file in (path, *further_paths(path)):
            if file.exists() and out is not None and not overwrite:
                raise CoilError("already exists; pass --overwrite or choose another --out", file)
    written = Path(importlib.import_module(f"coil_tf.deploy.{module}").write(actor, card(actor, run), path))
    for note in notes_on_limits(Interface(actor.design)):
        logger.info("%s", note)
    return written


def ensure_exported(run: Run) -> str | None:
    """The SavedModel that training ends with. Returns what went wrong."""
    return None if (run.path / "saved_model" / "1").exists() else try_export(run, "savedmodel")


def try_export(run: Run, format: str) -> str | None:
    """Returns what went wrong: that must not cost the rest of the run."""
    try:
        export(run, format)
    except CoilError as error:
        return str(error)
    except Exception as error:  # TensorFlow's converters raise anything
        command = shell_command("export", run.path, *(() if format == "savedmodel" else ("--format", format)))
        return f"{type(error).__name__}: {str(error)[:200]}; try again with {command}"
    return None
