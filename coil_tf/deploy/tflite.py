"""A TFLite (LiteRT) file of built-in operators, with a free batch size."""

import contextlib
import io
from pathlib import Path

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import import_extra
from coil_tf.base.files import Json, write_bytes
from coil_tf.base.process import quietly
from coil_tf.deploy.verify import verify
from coil_tf.policies.actor import Actor
from coil_tf.policies.tensorflow_ops import TensorFlowOps


def write(actor: Actor, card: Json, path: Path) -> Path:
    litert = import_extra("ai_edge_litert.interpreter", "tflite")

    def act(observation: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"action": actor.design.act(actor.design.bind(TensorFlowOps(), actor.weights), observation)}

    module = tf.Module()
    module.act = tf.function(
        act, [tf.TensorSpec([None, actor.spec.observation_size], name="observation")], autograph=False
    )
    with tf.device("CPU"), quietly(), contextlib.redirect_stdout(io.StringIO()):
        content = tf.lite.TFLiteConverter.from_concrete_functions(
            [module.act.get_concrete_function()], module
        ).convert()

    def run(observations: np.ndarray) -> np.ndarray:
        with quietly():
            runner = litert.Interpreter(model_content=content).get_signature_runner()
            return np.asarray(runner(observation=observations)["action"])

    verify(actor, run, path)
    write_bytes(path, content)
    return path
