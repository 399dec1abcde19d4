"""A policy's file: its design in JSON, and its weights as plain arrays."""

import itertools
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, write_bytes
from coil_tf.base.formats import read_arrays, stored, write_arrays
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.layers import KerasModel

FORMAT, VERSION = "coil-tf policy", 3


def save_actor(actor: Actor, path: Path) -> None:
    header = {"format": FORMAT, "version": VERSION, **actor.design.to_json()}
    write_arrays(path, header, {f"weight_{index}": weight for index, weight in enumerate(actor.weights)})


def save_encoders(actor: Actor, folder: Path) -> None:
    """Write each of the user's Keras models with its trained weights, for use elsewhere. The policy has its own."""
    weights = iter(actor.weights)
    for layer in actor.design.layers:
        own = list(itertools.islice(weights, len(layer.shapes)))
        if isinstance(layer, KerasModel):
            write_bytes(folder / f"{layer.name}.keras", layer.save(own))


def load_actor(path: Path) -> Actor:
    try:
        return _load_actor(path)
    except CoilError as error:
        error.path = error.path or path
        raise


def _load_actor(path: Path) -> Actor:
    with stored(path, "restore the file, or train again"):
        header, arrays = read_arrays(path, FORMAT, VERSION)
        count = sum(name.startswith("weight_") for name in arrays)
        weights = tuple(arrays[f"weight_{index}"] for index in range(count))
        design = Design.from_json(_from_version_1(header, arrays, weights) if header["version"] == 1 else header)
        if [weight.shape for weight in weights] != [shape for layer in design.layers for shape in layer.shapes]:
            raise ValueError("its weights do not fit its layers")
        actor = Actor(design, weights)
        pictures = [np.zeros((1, *c.reduced_shape[:2], c.channels * design.vision.frames)) for c in design.spec.cameras]
        actor.answers(
            np.zeros((1, design.spec.input_size), np.float32), None, pictures
        )  # fails if the scaling or the bounds do not fit
        return actor


def _from_version_1(header: Json, arrays: dict[str, np.ndarray], weights: tuple[np.ndarray, ...]) -> Json:
    """It had one kind of network, whose sizes were those of its weights."""
    *hidden, outputs = (len(bias) for bias in weights[1::2])
    head: Json = {"kind": "categorical"}
    if not header["spec"]["labels"]:
        log_std = arrays["log_std"].tolist()
        head = {
            "kind": "gaussian",
            "log_std": log_std,
            "learned_std": outputs > len(log_std),
            "squash": header["squash"],
        }
    inputs = {"shift": arrays["shift"], "gain": arrays["gain"]}
    return {"spec": header["spec"], "inputs": inputs, "encoder": {"hidden": hidden}, "head": head}
