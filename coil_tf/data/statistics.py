"""Per-column figures, gathered a block at a time."""

import numpy as np

from coil_tf.base.files import Json


class ColumnStatistics:
    def __init__(self, width: int) -> None:
        self.count = 0
        self.mean, self._squares = np.zeros(width), np.zeros(width)
        self.min, self.max = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, block: np.ndarray) -> None:
        columns = np.ascontiguousarray(block.T)  # reductions along rows are several times faster
        self.min, self.max = np.minimum(self.min, columns.min(1)), np.maximum(self.max, columns.max(1))
        # Merging centred sums (Chan et al.) keeps the spread of a column near 1e9.
        mean = columns.mean(1, dtype=np.float64)
        centred, shift, total = columns - mean[:, None], mean - self.mean, self.count + len(block)
        self._squares += np.einsum("ij,ij->i", centred, centred) + shift**2 * self.count * len(block) / total
        self.mean += shift * len(block) / total
        self.count = total

    def to_json(self) -> Json:
        std = np.where(self.min == self.max, 0.0, np.sqrt(self._squares / self.count))
        figures = {"mean": self.mean, "std": std, "min": self.min, "max": self.max}
        return {name: values.tolist() for name, values in figures.items()}
