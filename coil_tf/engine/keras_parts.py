"""The user's own Keras parts of a run: checking them, recording them, and having them again when it is resumed."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import json
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from coil_tf.base import keras_files
from coil_tf.base.backend import keras
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.policies.layers import sublayers

RECORD_KEY = "keras_parts"  # in run.json
NO_DECAY = "_exclude_from_weight_decay"  # an optimiser's config leaves out what it holds under this name


@dataclass(frozen=True)
class KerasParts:
    """The user's objects themselves. Training works on copies of the encoder and the optimiser."""

    encoder: Any = None
    loss: Any = None
    optimizer: Any = None
    callbacks: tuple[Any, ...] = ()

    @property
    def names(self) -> list[str]:
        """Those of the parts that are there."""
        parts = {name: getattr(self, name) is not None for name in ("encoder", "loss", "optimizer")}
        return [name for name, there in (parts | {"callbacks": bool(self.callbacks)}).items() if there]

    @property
    def has_schedule(self) -> bool:
        return self.optimizer is not None and not isinstance(self.optimizer.learning_rate, keras.Variable)

    def implied_options(self) -> Json:
        """Return the options that follow from the parts, where the user gives no others."""
        options: Json = {} if self.loss is None else {"loss": "action"}
        if self.optimizer is not None and not self.has_schedule:
            options["learning_rate"] = float(f"{self.optimizer.learning_rate.numpy():.6g}")
        return options

    def new_optimizer(self) -> keras.optimizers.Optimizer:
        """Return an optimiser like the user's that has taken no step."""
        optimizer = type(self.optimizer).from_config(copy.deepcopy(self.optimizer.get_config()))
        if pattern := _spared_from_decay(self.optimizer):
            optimizer.exclude_from_weight_decay(var_names=pattern)
        return optimizer

    def to_json(self) -> Json:
        """Return the record of the parts that shape what is learned. A `config` is None where it would need code."""
        record: Json = {} if self.encoder is None else {"encoder": {"name": type(self.encoder).__name__}}
        if self.loss is not None:
            record["loss"] = _describe(self.loss)
        if self.optimizer is not None:
            record["optimizer"] = _describe(self.optimizer) | {"no_decay": _spared_from_decay(self.optimizer)}
        return record

    def resume(self, recorded: Json) -> KerasParts:
        """Return these parts with the run's own loss and optimiser. Those that are passed again must be the same."""
        now, restored = self.to_json(), {}
        for name, part in now.items():
            if name not in recorded or (name != "encoder" and not _same(part, recorded[name])):
                started = f"with another {name} ({recorded[name]['name']})" if name in recorded else f"without {name}="
                raise CoilError(f"was started {started}; leave it out to resume, or start a new run")
        for name in sorted(recorded.keys() - {"encoder", *now}):  # the policy's file has the encoder
            if recorded[name]["config"] is None:
                cure = f"resume it in Python, with coil_tf.train(resume=True, {name}=...)"
                raise CoilError(f"has the {name} {recorded[name]['name']}, whose code a run does not store; {cure}")
            restored[name] = keras_files.from_config(recorded[name]["config"], f"the {name}")
            if names := recorded[name].get("no_decay"):
                restored[name].exclude_from_weight_decay(var_names=names)
        return dataclasses.replace(self, **restored)


NO_PARTS = KerasParts()


def sort_parts(encoder: Any, loss: Any, optimizer: Any, callbacks: Any) -> tuple[KerasParts, list[Callable[..., None]]]:
    """Return the checked Keras parts, and the callbacks that are plain functions. A `loss` in words is no part."""
    callbacks = list(callbacks) if isinstance(callbacks, Iterable) else [] if callbacks is None else [callbacks]
    functions = [own for own in callbacks if callable(own) and not isinstance(own, type)]
    parts = KerasParts(
        encoder, loss if callable(loss) else None, optimizer, tuple(c for c in callbacks if c not in functions)
    )
    if not parts.names:
        return parts, functions
    keras_files.check_backend(f"{parts.names[0]}=")
    if isinstance(optimizer, str):
        parts = dataclasses.replace(parts, optimizer=_optimizer_named(optimizer))
    _check_kind("encoder", parts.encoder, keras.layers.Layer, "a Keras 3 model or layer")
    _check_kind("loss", parts.loss, object, "a Keras loss or a function")
    _check_kind("optimizer", parts.optimizer, keras.optimizers.Optimizer, "a Keras 3 optimiser")
    for callback in parts.callbacks:
        _check_kind("each of callbacks", callback, keras.callbacks.Callback, "a Keras 3 callback or a function")
    if parts.optimizer is not None:
        _check_optimizer(parts)
    return parts, functions


def scales_inputs(encoder: keras.layers.Layer) -> bool:
    """Return whether an encoder has a layer that expects raw values."""
    return any(isinstance(layer, keras.layers.Rescaling | keras.layers.Normalization) for layer in sublayers(encoder))


def _check_kind(name: str, part: Any, kind: type, wanted: str) -> None:
    if isinstance(part, type):
        raise CoilError(f"{name} must be {wanted}, not the class {part.__name__}; pass {part.__name__}(...)")
    if part is not None and not isinstance(part, kind):
        raise CoilError(
            f"{name} must be {wanted}, not a {type(part).__module__.partition('.')[0]}.{type(part).__name__}"
        )


def _optimizer_named(name: str) -> keras.optimizers.Optimizer:
    try:
        return keras.optimizers.get(name)
    except ValueError:
        raise CoilError(f"Keras has no optimiser {name!r}; pass one such as keras.optimizers.AdamW()") from None


def _check_optimizer(parts: KerasParts) -> None:
    if parts.optimizer.use_ema:
        raise CoilError("the optimizer has use_ema, but training keeps its own average of the weights; set average=")
    if getattr(parts.optimizer, NO_DECAY, None):
        raise CoilError("the optimizer excludes variables from decay, but copies are trained; exclude by var_names")
    try:
        parts.new_optimizer()
    except Exception as error:  # the user's `get_config` may raise anything
        cure = f"give it, and any schedule, a get_config and {keras_files.REGISTER}"
        raise CoilError(f"the optimizer cannot be copied ({keras_files.cause_of(error)}); {cure}") from error


def _spared_from_decay(optimizer: keras.optimizers.Optimizer) -> list[str]:
    pattern = getattr(optimizer, f"{NO_DECAY}_pattern", None)
    return sorted(pattern.pattern.split("|")) if pattern else []


def _describe(part: Any) -> Json:
    name = getattr(part, "__name__", type(part).__name__)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a lambda, which is not kept
            config = json.loads(json.dumps(keras.saving.serialize_keras_object(part)))
        for key, value in getattr(part, "_fn_kwargs", {}).items():  # Keras 3.13 leaves Huber's delta out
            if isinstance(value, int | float) and key in inspect.signature(type(part)).parameters:
                config["config"].setdefault(key, value)
        keras_files.check_loadable(config, name)
    except (CoilError, TypeError, NotImplementedError):
        config = None
    return {"name": name, "config": config}


def _same(first: Json, second: Json) -> bool:
    if first["config"] is None or second["config"] is None:
        return bool(first["name"] == second["name"])
    return bool(_without_names(first) == _without_names(second))


def _without_names(config: Any) -> Any:
    """Keras numbers the names of its objects as it makes them."""
    if not isinstance(config, dict):
        return config
    return {key: _without_names(value) for key, value in config.items() if key not in ("name", "shared_object_id")}
