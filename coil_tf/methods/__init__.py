"""One file a method. Each declares its needs and its defaults, and none imports TensorFlow until it trains."""

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import flag
from coil_tf.base.plugins import plugin
from coil_tf.data.dataset import Dataset
from coil_tf.engine.method import Method
from coil_tf.runs.settings import Request

FOR_ALL = (
    "method",
    "recipe",
    "seed",
    "init",
    "holdout",
    "learn_from",
    "clock",
    "max_change",
    "min_hold",
    "rule",
    "device",
    "xla",
    "memory_budget",
    "eval_every",
    "tensorboard",
)


def method_for(options: Json) -> Method:
    """Refuses an option that is not valid, or does not apply to the method. It needs no data."""
    request = Request.checked(options)
    method: Method = plugin("methods", request.method).METHOD(request)
    if foreign := [name for name in request.given if name not in applicable(method)]:
        cure = "leave it out" if "method" in request.given else "leave it out, or name a --method that takes it"
        raise CoilError(f"{flag(foreign[0])} does not apply to --method {request.method}; {cure}")
    return method


def method_on(dataset: Dataset, options: Json) -> Method:
    method = method_for(options)
    other = method.instead(dataset)
    return method_for(options | other) if other else method


def applicable(method: Method) -> set[str]:
    return {*FOR_ALL, *method.defaults()}
