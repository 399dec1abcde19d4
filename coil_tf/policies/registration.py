"""Makes `import coil_tf` enough for `keras.saving.load_model`, without importing Keras, which takes seconds.

Keras finds a model's class only in its registry. So a stand-in is put there: now, or as soon as Keras is imported.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any


class _StandIn:
    @staticmethod
    def from_config(config: dict[str, Any]) -> Any:
        from coil_tf.policies.model import Policy

        return Policy.from_config(config)


def _register(keras: ModuleType) -> None:
    if hasattr(keras, "saving"):
        keras.saving.get_custom_objects().setdefault("coil_tf>Policy", _StandIn)


class _AfterKeras:
    """An import finder that finds nothing of its own, and only adds a last step to Keras' import."""

    _looking = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "keras" or self._looking:
            return None
        self._looking = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._looking = False
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _RegisteringLoader(spec.loader.name, spec.loader.path)
        return spec


class _RegisteringLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _register(module)


def register_with_keras() -> None:
    if keras := sys.modules.get("keras"):
        _register(keras)
    else:
        sys.meta_path.insert(0, _AfterKeras())
