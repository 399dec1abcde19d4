"""A TFLite (LiteRT) file of built-in operators, with a free batch size."""

import contextlib
import functools
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import import_extra
from coil_tf.base.files import Json, write_bytes
from coil_tf.base.process import quietly
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.signatures import Signatures
from coil_tf.deploy.verify import Arrays, verify
from coil_tf.policies.actor import Actor

logger = logging.getLogger(__name__)


def write(actor: Actor, card: Json, path: Path) -> Path:
    """A caller must name its signature where a file has two, so the one with all inputs gets a file of its own."""
    litert = import_extra("ai_edge_litert.interpreter", "tflite")
    traced, contents = Signatures(actor.design, actor.weights), {}
    functions = {path: traced.action(probabilities=True)}
    if Interface(actor.design).extras:
        functions[all_inputs_path(path)] = traced.all_inputs()
    for file, function in functions.items():
        with tf.device("CPU"), quietly(), contextlib.redirect_stdout(io.StringIO()):
            contents[file] = tf.lite.TFLiteConverter.from_concrete_functions([function], tf.Module()).convert()
        verify(actor, functools.partial(_run, litert, contents[file]), file, extras=file != path)
    for file, content in contents.items():
        write_bytes(file, content)
        if file != path:
            logger.info("Wrote %s too, which also takes the log's words, time and masks.", file)
    return path


def all_inputs_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.all-inputs{path.suffix}")


def _run(litert: Any, content: bytes, feeds: Arrays) -> Arrays:
    texts = {name: np.char.encode(feed.astype(str)) for name, feed in feeds.items() if feed.dtype == object}
    with quietly():
        return dict(litert.Interpreter(model_content=content).get_signature_runner()(**feeds | texts))
