"""Users' Keras objects as `.keras` files and configs. They are always read in safe mode, which runs no stored code."""

from __future__ import annotations

import io
import json
import re
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from coil_tf.base.backend import keras
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json

KERAS_PACKAGES = ("keras", "keras_hub", "keras_cv", "keras_nlp")  # the only ones that Keras imports by itself
FOREIGN_PROGRAMS = ("TFSMLayer", "TorchModuleWrapper")  # the safe mode of some Keras versions lets these through
REGISTER = "@keras.saving.register_keras_serializable()"


def check_backend(what: str) -> None:
    """Refuse where the user's Keras runs on JAX or PyTorch."""
    if keras.Model is not sys.modules["keras"].Model:
        raise CoilError(f"{what} needs Keras on TensorFlow; set KERAS_BACKEND=tensorflow")


def save_model(model: keras.Model) -> bytes:
    """Return the content of a model's `.keras` file."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it is not built yet
        model.save(path := Path(folder) / "model.keras")
        return path.read_bytes()


def load_model(content: bytes, what: str) -> keras.Model:
    """Return the model in a `.keras` file. `what` names it in errors."""
    check_backend(what)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_loadable(json.loads(archive.read("config.json")), what)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the state of its optimiser is skipped
        (path := Path(folder) / "model.keras").write_bytes(content)
        return keras.saving.load_model(path, compile=False, safe_mode=True)


def from_config(config: Json, what: str) -> Any:
    """Return a new object from what `keras.saving.serialize_keras_object` gave."""
    check_loadable(config, what)
    return keras.saving.deserialize_keras_object(config, safe_mode=True)


def check_loadable(config: Json, what: str) -> None:
    """Refuse a config that holds code, or names a class or a function that this process has not registered."""
    for entry in _entries(config):
        kind, module = entry["class_name"], str(entry.get("module"))
        if kind == "__lambda__":
            raise CoilError(f"{what} holds a lambda, and a run stores no code; write a function under {REGISTER}")
        if kind in FOREIGN_PROGRAMS:
            raise CoilError(f"{what} holds a {kind}, which loads a program, and a run stores no code; use Keras layers")
        if "registered_name" not in entry or module.partition(".")[0] in KERAS_PACKAGES:
            continue
        name = str(entry["config"] if kind == "function" else entry["registered_name"] or kind)
        if keras.saving.get_registered_object(name) is None:
            cure = f"define or import it first, under {REGISTER}"
            raise CoilError(f"{what} uses {name}, which is not registered with Keras, and a run stores no code; {cure}")


def _entries(config: Any) -> Iterator[Json]:
    """Yield every serialised object in a config, but for those that a model was compiled with."""
    if isinstance(config, dict):
        if "class_name" in config and "config" in config:
            yield config
        config = [value for key, value in config.items() if key != "compile_config"]
    for item in config if isinstance(config, list | tuple) else ():
        yield from _entries(item)


def cause_of(error: Exception) -> str:
    """Return the line of a Keras error that says what went wrong."""
    text = str(error)
    marked = re.findall(r"\x1b\[1m([^\x1b]+)\x1b\[0m", text)  # Keras prints the cause in bold, inside a longer text
    cause = marked[-1] if marked else text.rpartition("Exception encountered: ")[2]
    return (cause.strip().splitlines() or [type(error).__name__])[0][:240].rstrip(". ")
