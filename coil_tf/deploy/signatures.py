"""The TensorFlow functions of an export, by their signatures' names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from coil_tf.base.backend import tf
from coil_tf.deploy.interface import Interface, safe_names
from coil_tf.policies.design import Design
from coil_tf.policies.tensorflow_ops import ExportOps

Tensors = dict[str, "tf.Tensor"]


class Signatures:
    """Each method traces one. `weights` are variables or arrays."""

    def __init__(self, design: Design, weights: Sequence[Any], ops: type[ExportOps] = ExportOps) -> None:
        self._design, self._interface = design, Interface(design)
        self._ops = design.bind(ops(seed=0 if _needs_seeds() else None), weights)
        self._observation = {name: ((None, *shape), dtype) for name, (shape, dtype) in self._interface.required.items()}
        size = self._interface.state_size
        self._state = {"state": ((None, size), "float32")} if size else {}

    def action(self, plain: bool = True) -> Any:
        return _traced(lambda inputs: self._outputs(inputs, plain), self._observation)

    def all_inputs(self) -> Any:
        extras = {name: ((None, *extra.row_shape), extra.dtype) for name, extra in self._interface.extras.items()}
        return _traced(lambda inputs: self._outputs(inputs, plain=False), self._observation | extras | self._state)

    def step(self) -> Any:
        return _traced(lambda inputs: self._outputs(inputs, plain=True), self._observation | self._state, "step")

    def sample(self) -> Any:
        def sample(inputs: Tensors) -> Tensors:
            design, readings = self._design, self._interface.readings(self._ops, inputs)
            parameters = design.parameters(self._ops, readings.rows, None, self._interface.pictures(self._ops, inputs))
            limited = design.limiter.act(self._ops, lambda ops: design.head.sample(ops, parameters), readings)
            return self._interface.named(limited.action)

        return _traced(sample, self._observation)

    def by_name(self) -> Any:
        """An input a field. A single value may come as [batch] or as [batch, 1]."""
        fields = self._design.spec.fields
        names = safe_names(field.name for field in fields)

        def by_name(inputs: Tensors) -> Tensors:
            observation = tf.concat([tf.reshape(inputs[names[field.name]], [-1, field.size]) for field in fields], 1)
            return self._outputs({"observation": observation}, plain=True)

        return _traced(by_name, {names[f.name]: ((None, f.size) if f.size > 1 else None, "float32") for f in fields})

    def _outputs(self, inputs: Tensors, plain: bool) -> Tensors:
        return self._interface.outputs(self._ops, self._interface.readings(self._ops, inputs), inputs, plain)


def _traced(function: Callable[[Tensors], Tensors], inputs: dict[str, Any], name: str = "serving_default") -> Any:
    specs = [tf.TensorSpec(shape, dtype, name=key) for key, (shape, dtype) in inputs.items()]

    def by_position(*tensors: tf.Tensor) -> Tensors:
        return function(dict(zip(inputs, tensors, strict=True)))

    by_position.__name__ = name  # TFLite names a signature after its function
    return tf.function(by_position, autograph=False).get_concrete_function(*specs)


def _needs_seeds() -> bool:
    """With TF_DETERMINISTIC_OPS, a random op must have one. Without, it should not: replicas would draw alike."""
    with tf.Graph().as_default():
        try:
            tf.random.normal([])
        except RuntimeError:
            return True
    return False
