"""A TFLite (LiteRT) file of built-in operators, with a free batch size."""

import contextlib
import functools
import io
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.files import Json, atomic_file
from coil_tf.base.process import quietly
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.signatures import Signatures
from coil_tf.deploy.verify import Arrays, verify
from coil_tf.engine.keras_encoder import refusing_misfits
from coil_tf.policies.actor import Actor
from coil_tf.policies.tensorflow_ops import LiteOps

logger = logging.getLogger(__name__)


def write(actor: Actor, card: Json, path: Path) -> Path:
    """A caller must name its signature where a file has two, so the further ones get files of their own."""
    litert = import_extra("ai_edge_litert.interpreter", "tflite")
    traced, interface, contents = Signatures(actor.design, actor.weights, LiteOps), Interface(actor.design), {}
    all_inputs, stepping, card_file = further_paths(path)
    functions = {path: [traced.action(plain=False)]}
    if interface.extras:
        functions[all_inputs] = [traced.all_inputs()]
    if interface.state_size:
        functions[stepping] = [traced.action(plain=False), traced.step()]
    for file, own in functions.items():
        with refusing_misfits(actor.design, "TFLite", file):
            contents[file] = _convert(own, file)
            run = functools.partial(_run, litert, contents[file], "step" if file == stepping else None)
            verify(actor, run, file, extras=file == all_inputs, state=file != path)
    if actor.design.limits:  # the format has no place for the card, which says what a call must pass to keep them
        contents[card_file] = json.dumps(card, indent=2).encode()
    with contextlib.ExitStack() as stack:  # no file is replaced before all are written
        for file, content in contents.items():
            opened = stack.enter_context(atomic_file(file))
            opened.write(content)
            opened.flush()
    if interface.extras:
        logger.info("Wrote %s too, which also takes the log's words, time and masks.", all_inputs)
    if interface.state_size:
        logger.info("Wrote %s too, whose signature `step` has the policy's memory.", stepping)
    return path


def further_paths(path: Path) -> list[Path]:
    models = [path.with_name(f"{path.stem}.{kind}{path.suffix}") for kind in ("all-inputs", "step")]
    return [*models, path.with_name(f"{path.stem}.card.json")]


def _convert(functions: list[Any], path: Path) -> bytes:
    """The converter works through the temporary folder, whose disk may be full."""
    try:
        with tf.device("CPU"), quietly(), contextlib.redirect_stdout(io.StringIO()):
            return bytes(tf.lite.TFLiteConverter.from_concrete_functions(functions, tf.Module()).convert())
    except (OSError, tf.errors.OpError) as error:
        cause = str(error.strerror if isinstance(error, OSError) else error.message).splitlines()[0]
        cure = "free some space for temporary files, or set TMPDIR to another folder"
        raise CoilError(f"cannot be converted ({cause}); {cure}", path) from error


def _run(litert: Any, content: bytes, signature: str | None, feeds: Arrays) -> Arrays:
    texts = {name: np.char.encode(feed.astype(str)) for name, feed in feeds.items() if feed.dtype == object}
    with quietly():
        return dict(litert.Interpreter(model_content=content).get_signature_runner(signature)(**feeds | texts))
