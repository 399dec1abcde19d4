"""Several columns with choices among them: a Gaussian for the amounts, and a categorical for each choice."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.data.spec import Spec
from coil_tf.policies.head import Head, Output
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.tensorflow_ops import TensorFlowOps


@dataclass(frozen=True)
class Mixed(Head):
    log_std: tuple[float, ...] = ()  # of the amounts, as in `Gaussian`
    learned_std: bool = False

    def outputs(self) -> list[Output]:
        logits = [Output(name, label) for name in self.spec.choice_names for label in self.spec.choices[name]]
        return self._gaussian.outputs() + logits

    def act(self, ops: Ops, parameters: Array) -> Array:
        own, logits = self._split(ops, parameters)
        return self._joined(ops, self._gaussian.act(ops, own) if self._amounts else None, logits)

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        own, logits = self._split(ops, parameters)
        noisy = {name: scores + ops.gumbel_like(scores) for name, scores in logits.items()}
        return self._joined(ops, self._gaussian.sample(ops, own) if self._amounts else None, noisy)

    def probabilities(self, ops: Ops, parameters: Array) -> dict[str, Array]:
        return {name: ops.softmax(scores) for name, scores in self._split(ops, parameters)[1].items()}

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        """Over a vector with a value a column. A word stands as its index, and with `unit` so does a number."""
        from coil_tf.policies.distributions import Columns

        own, logits = self._split(TensorFlowOps(), parameters)
        choices, columns = [], list(self._amounts)
        for name, scores in logits.items():
            labels = self.spec.choices[name]
            values = np.arange(len(labels)) if unit or name in self.spec.worded else np.array(labels)
            choices.append((tfp.distributions.Categorical(scores), values.astype(np.float32)))
            columns.append(self.spec.action_names.index(name))
        return Columns(self._gaussian.distribution(own, unit) if self._amounts else None, choices, columns)

    def closeness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        own, logits = self._split(TensorFlowOps(), parameters)
        terms = [self._gaussian.closeness(own, tf.gather(actions, self._amounts, axis=1))] if self._amounts else []
        for name, scores in logits.items():
            chosen = tf.cast(actions[:, self.spec.action_names.index(name)], tf.int32)
            terms.append(tfp.distributions.Categorical(scores).log_prob(chosen))
        return tf.add_n(terms)

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        measured = self._gaussian.with_spread(parameters[:, : len(self._amounts)], actions[:, self._amounts])
        return dataclasses.replace(self, log_std=measured.log_std)

    @cached_property
    def _amounts(self) -> list[int]:
        return [index for index, name in enumerate(self.spec.action_names) if name not in self.spec.choices]

    @cached_property
    def _gaussian(self) -> Gaussian:
        spec = self.spec
        names = tuple(spec.action_names[index] for index in self._amounts)
        low, high = (tuple(bound[index] for index in self._amounts) for bound in (spec.low, spec.high))
        return Gaussian(Spec(spec.fields, names, low, high), self.log_std, self.learned_std)

    def _split(self, ops: Ops, parameters: Array) -> tuple[Array, dict[str, Array]]:
        """The Gaussian's parameters, and each choice's logits."""
        start = len(self._gaussian.outputs())
        own, logits = ops.columns(parameters, 0, start) if start else None, {}
        for name in self.spec.choice_names:
            stop = start + len(self.spec.choices[name])
            logits[name], start = ops.columns(parameters, start, stop), stop
        return own, logits

    def _joined(self, ops: Ops, amounts: Array, scores: Mapping[str, Array]) -> Array:
        spec, parts = self.spec, {}
        for index, name in enumerate(spec.action_names):
            if name in scores:
                labels = spec.choices[name]
                parts[name] = ops.best(scores[name], labels if spec.worded else [float(label) for label in labels])
            else:
                place = self._amounts.index(index)
                parts[name] = ops.reshape(ops.columns(amounts, place, place + 1))
        return parts if spec.worded else ops.concat([ops.reshape(part, 1) for part in parts.values()])


HEAD = Mixed
