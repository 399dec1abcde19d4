"""Curriculum Offline Imitation Learning: from a log of mixed quality to a policy as good as its best episodes.

Names are imported when first used, so `import coil_tf` does not import TensorFlow. Only `__all__` is public.
Editors and type checkers read `__init__.pyi`, which `scripts/make_reference.py` writes.
"""

import importlib
from typing import Any

from coil_tf.policies.registration import register_with_keras as _register_with_keras
from coil_tf.version import VERSION as __version__

__all__ = [
    "Actor", "CoilError", "Dataset", "Evaluation", "Policy", "Pool", "Progress", "Run", "Sweep", "__version__",
    "collect", "convert", "evaluate", "export", "load_dataset", "load_policy", "load_run", "plots", "predict", "report",
    "score_episodes", "study", "sweep", "to_tf_agents", "train",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "runs.config": ("convert", "load_dataset"),
    "curriculum.pool": ("Pool",),
    "curriculum.scoring": ("score_episodes",),
    "data.dataset": ("Dataset",),
    "deploy.export": ("export",),
    "deploy.tf_agents": ("to_tf_agents",),
    "base.errors": ("CoilError",),
    "evaluation.evaluate": ("Evaluation",),
    "experiments.collect": ("collect",),
    "experiments.studies": ("study",),
    "experiments.sweep": ("Sweep", "sweep"),
    "policies.actor": ("Actor",),
    "policies.model": ("Policy",),
    "prediction.evaluate": ("evaluate",),
    "prediction.predict": ("predict",),
    "reports.page": ("report",),
    "reports.plots": ("plots",),
    "runs.run": ("Run", "load_policy", "load_run"),
    "engine.session": ("Progress",),
    "training": ("train",),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_register_with_keras()
