"""A trained policy as plain arrays. It acts with NumPy alone, and is what a run stores."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.data.spec import Spec
from coil_tf.data.trees import leaves
from coil_tf.errors import CoilError
from coil_tf.formats import read_arrays, stored, write_arrays
from coil_tf.text import counted

FORMAT, VERSION = "coil-tf policy", 1
LARGEST_INPUT = 1e12  # keeps every layer finite, whatever is sent
LOG_STD_RANGE = (-10.0, 2.0)


@dataclass(frozen=True, eq=False)
class Actor:
    """Maps one observation, or a batch, to actions in the user's units or labels: `actor(observation)`.

    An observation is a vector, or a dict with the names in `observation_names`.
    """

    spec: Spec
    shift: np.ndarray  # the network's input is (observation - shift) * gain
    gain: np.ndarray
    weights: tuple[np.ndarray, ...]  # kernel, bias, kernel, bias, ...; ReLU between
    log_std: np.ndarray  # added to the network's own, if its last layer is twice as wide as the action
    squash: bool = True  # tanh, or else a plain clip

    @property
    def observation_names(self) -> list[str]:
        return [field.name for field in self.spec.fields]

    def __repr__(self) -> str:
        return f"<Actor: {self.spec.describe()}>"

    def __call__(self, observation: Any) -> Any:
        outputs = last_layer(self._vector(observation), self)
        if self.spec.discrete:
            return self._labels[outputs.argmax(-1)]
        return self._in_units(outputs[..., : self.spec.action_size])

    def sample(self, observation: Any, random: np.random.Generator | None = None) -> Any:
        """An action drawn from the policy's distribution."""
        outputs, random = last_layer(self._vector(observation), self), random or np.random.default_rng()
        if self.spec.discrete:
            return self._labels[(outputs + random.gumbel(size=outputs.shape)).argmax(-1)]
        mean, own = outputs[..., : self.spec.action_size], outputs[..., self.spec.action_size :]
        std = np.exp(np.clip(self.log_std + (own if own.size else 0), *LOG_STD_RANGE))
        return self._in_units(mean + std * random.standard_normal(mean.shape, np.float32))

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

    @cached_property
    def _labels(self) -> np.ndarray:
        return np.array(self.spec.labels)

    @cached_property
    def _scale(self) -> tuple[np.ndarray, ...]:
        return self.spec.action_centre, self.spec.action_radius, *self.spec.float32_bounds()

    def _in_units(self, means: np.ndarray) -> np.ndarray:
        centre, radius, low, high = self._scale
        return np.asarray(
            np.minimum(np.maximum(centre + radius * (np.tanh(means) if self.squash else means), low), high)
        )


def scaled(observations: np.ndarray, actor: Actor) -> np.ndarray:
    """The network's input."""
    return np.asarray(np.minimum(np.maximum((observations - actor.shift) * actor.gain, -LARGEST_INPUT), LARGEST_INPUT))


def last_layer(observations: np.ndarray, actor: Actor) -> np.ndarray:
    """Means before the tanh, or logits."""
    hidden = scaled(observations, actor)
    for kernel, bias in zip(actor.weights[:-2:2], actor.weights[1:-2:2], strict=True):
        hidden = np.maximum(hidden @ kernel + bias, 0)
    return np.asarray(hidden @ actor.weights[-2] + actor.weights[-1])


def save_actor(actor: Actor, path: Path) -> None:
    header = {"format": FORMAT, "version": VERSION, "spec": actor.spec.to_json(), "squash": actor.squash}
    weights = {f"weight_{index}": weight for index, weight in enumerate(actor.weights)}
    write_arrays(path, header, {"shift": actor.shift, "gain": actor.gain, "log_std": actor.log_std, **weights})


def load_actor(path: Path) -> Actor:
    with stored(path, "restore the file, or train again"):
        header, arrays = read_arrays(path, FORMAT, VERSION)
        shift, gain, log_std = (arrays.pop(name) for name in ("shift", "gain", "log_std"))
        weights = tuple(arrays[f"weight_{index}"] for index in range(len(arrays)))
        actor = Actor(Spec.from_json(header["spec"]), shift, gain, weights, log_std, bool(header["squash"]))
        actor(np.zeros(actor.spec.observation_size))  # fails if the shapes do not fit
        return actor


def initial_weights(
    sizes: list[int], random: np.random.Generator, hidden_bound: float | None = None
) -> list[np.ndarray]:
    """Uniform kernels within 1/sqrt(inputs) or `hidden_bound`, hidden biases of 0.1, and a last layer near zero."""
    weights = []
    for inputs, outputs in pairwise(sizes[:-1]):
        bound = hidden_bound or inputs**-0.5
        weights += [random.uniform(-bound, bound, (inputs, outputs)), np.full(outputs, 0.1)]
    weights += [random.uniform(-1e-3, 1e-3, sizes[-2:]), random.uniform(-1e-3, 1e-3, sizes[-1])]
    return [weight.astype(np.float32) for weight in weights]
