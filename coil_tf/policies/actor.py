"""A trained policy as plain arrays. It acts with NumPy alone, and is what a run stores."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.base.trees import leaves
from coil_tf.data.spec import Spec
from coil_tf.policies.design import Design
from coil_tf.policies.head import Head
from coil_tf.policies.numpy_ops import NumpyOps


@dataclass(frozen=True, eq=False)
class Actor:
    """Maps one observation, or a batch, to actions in the user's units or labels: `actor(observation)`.

    An observation is a vector, or a dict with the names in `observation_names`.
    """

    design: Design
    weights: tuple[np.ndarray, ...]  # of the design's layers, in their order

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @property
    def observation_names(self) -> list[str]:
        return [field.name for field in self.spec.fields]

    def __repr__(self) -> str:
        return f"<Actor: {self.spec.describe()}>"

    def __call__(self, observation: Any) -> Any:
        return self.design.act(self._ops, self._vector(observation))

    def sample(self, observation: Any, random: np.random.Generator | None = None) -> Any:
        """An action drawn from the policy's distribution."""
        return self.design.head.sample(NumpyOps(random), self.parameters(observation))

    def parameters(self, observation: Any) -> np.ndarray:
        """What the head makes its actions from: means before the tanh, or logits."""
        return np.asarray(self.design.parameters(self._ops, self._vector(observation)))

    def with_head(self, head: Head) -> "Actor":
        return Actor(dataclasses.replace(self.design, head=head), self.weights)

    @cached_property
    def _ops(self) -> NumpyOps:
        return self.design.bind(NumpyOps(), self.weights)

    def _vector(self, observation: Any) -> np.ndarray:
        """Float32 [size] or [batch, size], with a dict's values joined in the recorded order."""
        size = self.spec.observation_size
        named = isinstance(observation, tuple) and self.observation_names[0].split("/")[0] == "0"
        try:
            joined = self._joined(observation) if named or isinstance(observation, Mapping) else observation
            vector = np.asarray(joined, np.float32)
        except (TypeError, ValueError) as error:
            raise CoilError(f"an observation must be {counted(size, 'number')} ({error})") from error
        vector = vector.reshape(1) if vector.ndim == 0 else vector
        if vector.shape[-1] != size:
            raise CoilError(f"an observation must have {counted(size, 'value')}, but the shape given is {vector.shape}")
        if not np.isfinite(vector).all():
            raise CoilError("an observation holds NaN or infinity; no action follows from it")
        return vector

    def _joined(self, observation: Any) -> np.ndarray:
        parts = leaves(observation)
        if missing := [name for name in self.observation_names if name not in parts]:
            raise CoilError(f"the observation lacks {missing[0]!r}; give {', '.join(self.observation_names)}")
        arrays = [(np.asarray(parts[field.name], np.float32), field.size) for field in self.spec.fields]
        single = all(array.size == size and (array.ndim < 2 or len(array) > 1) for array, size in arrays)
        return np.concatenate([array.reshape(size if single else (-1, size)) for array, size in arrays], axis=-1)
