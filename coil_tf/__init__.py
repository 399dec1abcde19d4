"""Curriculum Offline Imitation Learning: from a log of mixed quality to a policy as good as its best episodes.

Names are imported when first used, so `import coil_tf` does not import TensorFlow. Only `__all__` is public.
"""

import importlib
from typing import TYPE_CHECKING, Any

from coil_tf.policies.registration import register_with_keras as _register_with_keras
from coil_tf.version import VERSION as __version__

if TYPE_CHECKING:
    from coil_tf.base.errors import CoilError
    from coil_tf.curriculum.pool import Pool
    from coil_tf.curriculum.scoring import score_episodes
    from coil_tf.data.convert import convert, load_dataset
    from coil_tf.data.dataset import Dataset
    from coil_tf.deploy.export import export
    from coil_tf.deploy.tf_agents import to_tf_agents
    from coil_tf.engine.session import Progress
    from coil_tf.evaluation.evaluate import Evaluation
    from coil_tf.experiments.collect import collect
    from coil_tf.experiments.studies import study
    from coil_tf.experiments.sweep import Sweep, sweep
    from coil_tf.policies.actor import Actor
    from coil_tf.policies.model import Policy
    from coil_tf.prediction.evaluate import evaluate
    from coil_tf.prediction.predict import predict
    from coil_tf.reports.page import report
    from coil_tf.reports.plots import plots
    from coil_tf.runs.run import Run, load_policy, load_run
    from coil_tf.training import train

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
