"""`tf`, `keras` and `tfp`, each imported when it is first used.

That takes seconds, which `--help`, `inspect`, a mistyped option and acting in NumPy must not cost. So a file may import
these names freely, as long as it does not use them, or subclass what they hold, at its top level.
"""

import functools
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import ModuleType
from typing import TYPE_CHECKING, Any

from coil_tf.base.process import quietly

__all__ = ["keras", "own_keras", "tf", "tfp"]


class _OnFirstUse:
    def __init__(self, load: Callable[[], ModuleType]) -> None:
        self._load = load

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":  # a tool is looking around, not using it
            raise AttributeError(name)
        return getattr(self._load(), name)


def _set_up() -> Any:
    return importlib.import_module("coil_tf.base.tensorflow_setup")


def own_keras() -> AbstractContextManager[None]:
    """Our Keras models work inside this, whatever back end the user's Keras has."""
    return _set_up().own_keras()


@functools.cache
def _probability() -> ModuleType:
    _set_up()
    with quietly():
        module = importlib.import_module("tensorflow_probability")
        dir(module.distributions)  # TFP loads itself on first use too, and is noisy about it
    return module


if TYPE_CHECKING:
    import keras
    import tensorflow as tf
    import tensorflow_probability as tfp
else:
    tf = _OnFirstUse(lambda: _set_up().tf)
    keras = _OnFirstUse(lambda: _set_up().keras)
    tfp = _OnFirstUse(_probability)
