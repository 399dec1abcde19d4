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
    """A caller must name its signature where a file has two, so the further ones get files of their own."""
    litert = import_extra("ai_edge_litert.interpreter", "tflite")
    traced, interface, contents = Signatures(actor.design, actor.weights), Interface(actor.design), {}
    all_inputs, stepping = further_paths(path)
    functions = {path: [traced.action(probabilities=True)]}
    if interface.extras:
        functions[all_inputs] = [traced.all_inputs()]
    if interface.state_size:
        functions[stepping] = [traced.action(probabilities=True), traced.step()]
    for file, own in functions.items():
        with tf.device("CPU"), quietly(), contextlib.redirect_stdout(io.StringIO()):
            contents[file] = tf.lite.TFLiteConverter.from_concrete_functions(own, tf.Module()).convert()
        run = functools.partial(_run, litert, contents[file], "step" if file == stepping else None)
        verify(actor, run, file, extras=file == all_inputs, state=file != path)
    for file, content in contents.items():
        write_bytes(file, content)
    if interface.extras:
        logger.info("Wrote %s too, which also takes the log's words, time and masks.", all_inputs)
    if interface.state_size:
        logger.info("Wrote %s too, whose signature `step` has the policy's memory.", stepping)
    return path


def further_paths(path: Path) -> list[Path]:
    return [path.with_name(f"{path.stem}.{kind}{path.suffix}") for kind in ("all-inputs", "step")]


def _run(litert: Any, content: bytes, signature: str | None, feeds: Arrays) -> Arrays:
    texts = {name: np.char.encode(feed.astype(str)) for name, feed in feeds.items() if feed.dtype == object}
    with quietly():
        return dict(litert.Interpreter(model_content=content).get_signature_runner(signature)(**feeds | texts))
