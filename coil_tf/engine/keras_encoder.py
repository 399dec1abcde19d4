"""From a user's Keras model or layer to a layer of a policy. Their object is copied, and never built or called."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import logging
import random
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coil_tf.base import keras_files
from coil_tf.base.backend import keras
from coil_tf.base.errors import CoilError
from coil_tf.engine.keras_parts import scales_inputs
from coil_tf.policies.design import Design
from coil_tf.policies.layers import KerasModel, sublayers
from coil_tf.policies.vision import Vision

logger = logging.getLogger(__name__)

Shape = tuple[int | None, ...]  # of one row


def declared_shape(encoder: keras.layers.Layer) -> Shape | None:
    """Return the shape of the row that an encoder was built for, or None if it is not built for a single array."""
    shape = getattr(encoder, "input_shape", None) if encoder.built else None
    if shape is None and encoder.built:
        shape = (encoder.get_build_config() or {}).get("input_shape")
    is_one = isinstance(shape, tuple | list) and all(side is None or isinstance(side, int) for side in shape)
    return tuple(shape[1:]) if shape and is_one else None


def takes_numbers(encoder: keras.layers.Layer, has_cameras: bool) -> bool:
    """With cameras an encoder is for their pictures, unless it was built for vectors."""
    return not has_cameras or len(declared_shape(encoder) or ()) == 1


def for_numbers(encoder: keras.layers.Layer, size: int, described: str, seed: int) -> KerasModel:
    return _wrap(encoder, "encoder", (size,), f"{size} numbers ({described})", seed)


def for_cameras(encoder: keras.layers.Layer, vision: Vision, seed: int) -> Vision:
    """Return `vision` with a copy of the encoder for each camera. One that scales its inputs gets raw pixels."""
    models = []
    for index, camera in enumerate(vision.cameras):
        name = f"encoder_{index}" if len(vision.cameras) > 1 else "encoder"
        enlarged = camera.shape[:2] if declared_shape(encoder) == camera.shape != camera.reduced_shape else None
        models.append(
            _wrap(encoder, name, camera.reduced_shape, f"the pictures of {camera.name}", seed + index, enlarged)
        )
    if scales_inputs(encoder):
        means, spreads = (tuple((value,) * camera.channels for camera in vision.cameras) for value in (0.0, 1.0))
        vision = dataclasses.replace(vision, means=means, spreads=spreads)
    if vision.frames > 1:
        logger.warning("A Keras encoder sees only the newest picture, and so no motion in them.")
    return dataclasses.replace(vision, models=tuple(models), frames=1)


def _wrap(
    encoder: keras.layers.Layer,
    name: str,
    shape: Shape,
    described: str,
    seed: int,
    enlarged: tuple[int, int] | None = None,
) -> KerasModel:
    with _seeded(seed):
        own, inputs = _copy(encoder), keras.Input(shape)
        try:
            outputs = own(keras.layers.Resizing(*enlarged)(inputs) if enlarged else inputs)
        except Exception as error:  # the user's layers may raise anything
            raise _misfit(encoder, shape, described, error) from error
    if not isinstance(outputs, keras.KerasTensor):
        raise CoilError("the encoder gives several outputs, but must give one; join them with Concatenate")
    if len(outputs.shape) != 2 or outputs.shape[0] is not None or not outputs.shape[1]:
        raise CoilError(
            f"the encoder gives the shape {tuple(outputs.shape)} for {described}, but must give (None, features); "
            "end it with Flatten or a global pooling"
        )
    model = keras.Model(inputs, outputs, name=name)
    frozen = tuple(place for place, layer in enumerate(sublayers(model)) if not layer.trainable)
    with _copying():
        layer = KerasModel(name, keras_files.save_model(model), frozen)
        weights = [variable.numpy() for variable in layer.variables]
    try:
        layer.trace(weights)
    except Exception as error:
        raise _misfit(encoder, shape, described, error) from error
    return layer


def _copy(encoder: keras.layers.Layer) -> keras.layers.Layer:
    with _copying(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a lambda, which is refused here
        keras_files.check_loadable(keras.saving.serialize_keras_object(encoder), "the encoder")
        is_model = isinstance(encoder, keras.Model)  # a copy of one would be compiled as it is
        own = (
            keras_files.load_model(keras_files.save_model(encoder), "the encoder")
            if is_model
            else copy.deepcopy(encoder)
        )
        for theirs, ours in zip(sublayers(encoder), sublayers(own), strict=True):
            ours.trainable = theirs.trainable
            _check_arguments(theirs, ours)
    return own


def _check_arguments(original: keras.layers.Layer, copied: keras.layers.Layer) -> None:
    """Keras copies a subclass of `Model` that has no `get_config` with its default arguments, and says nothing."""
    for name in inspect.signature(type(original).__init__).parameters.keys() - {"name", "dtype"}:
        then, now = (getattr(layer, name, None) for layer in (original, copied))
        is_plain = isinstance(then, int | float | str) or inspect.isfunction(then)
        if is_plain and getattr(then, "__name__", then) != getattr(now, "__name__", now):
            raise ValueError(f"a {type(original).__name__} in it comes back with another {name}")


@contextmanager
def refusing_misfits(design: Design, runtime: str, path: Path) -> Iterator[None]:
    """Report whatever a runtime's converter raises on a policy with a Keras encoder as that encoder's fault."""
    try:
        yield
    except Exception as error:
        if isinstance(error, CoilError) or not has_keras_encoder(design):
            raise
        operation = re.search(r"'(tf\.\w+)' op", str(error))
        cause = f"it has no {operation[1]} of this kind" if operation else keras_files.cause_of(error)
        cure = "export it as savedmodel, or use plain float32 layers without loops"
        raise CoilError(f"{runtime} cannot run this Keras encoder ({cause}); {cure}", path) from error


def has_keras_encoder(design: Design) -> bool:
    return any(isinstance(layer, KerasModel) for layer in design.layers)


@contextmanager
def _copying() -> Iterator[None]:
    try:
        yield
    except CoilError:
        raise
    except Exception as error:
        cure = "give its own classes a get_config, and a build that makes all of their weights"
        raise CoilError(
            f"the encoder does not survive a .keras file ({keras_files.cause_of(error)}); {cure}"
        ) from error


def _misfit(encoder: keras.layers.Layer, shape: Shape, described: str, error: Exception) -> CoilError:
    declared, cure = declared_shape(encoder), f"build it on keras.Input({shape})"
    if declared is not None and declared != shape:
        return CoilError(f"the encoder takes the shape {declared}, but gets {shape}: {described}; {cure}")
    return CoilError(f"the encoder fails on the shape {shape}, {described}: {keras_files.cause_of(error)}; {cure}")


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Keras takes the seeds of first weights from Python's generator, which is put back afterwards."""
    state = random.getstate()
    random.seed(seed)
    try:
        yield
    finally:
        random.setstate(state)
