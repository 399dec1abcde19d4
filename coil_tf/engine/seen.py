"""A dataset's rows as a policy is asked about them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.engine.windows import past_of, pictures_of
from coil_tf.policies.actor import Actor


class Seen(NamedTuple):
    """All that a policy sees at some rows."""

    rows: np.ndarray
    past: np.ndarray | None
    pictures: Sequence[np.ndarray]

    @classmethod
    def at(cls, actor: Actor, dataset: Dataset, rows: np.ndarray) -> "Seen":
        return cls(
            dataset.rows.read(rows)[:, : dataset.spec.input_size],
            past_of(dataset, rows, actor.design.inputs.history, dataset.rows.read),
            pictures_of(dataset, rows, actor.design.vision.frames),
        )
