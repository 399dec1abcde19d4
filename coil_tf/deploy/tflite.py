"""A TFLite (LiteRT) file of built-in operators, with a free batch size."""

import contextlib
import io
from pathlib import Path

import numpy as np

from coil_tf.backend import quietly, tf
from coil_tf.deploy.verify import verify
from coil_tf.errors import import_extra
from coil_tf.files import Json, write_bytes
from coil_tf.policies import network
from coil_tf.policies.actor import Actor


def write(actor: Actor, card: Json, path: Path) -> Path:
    litert = import_extra("ai_edge_litert.interpreter", "tflite")

    def act(observation: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"action": network.decide(actor, network.last_layer(actor, actor.weights, observation))}

    module = tf.Module()
    module.act = tf.function(
        act, [tf.TensorSpec([None, actor.spec.observation_size], name="observation")], autograph=False
    )
    with quietly(), contextlib.redirect_stdout(io.StringIO()):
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
