"""The limits over rows that follow each other, as a controller would apply them one at a time."""

import numpy as np

from coil_tf.policies.limits.limiter import Limited, Limiter, Readings
from coil_tf.policies.numpy_ops import NumpyOps

PARALLEL_ROUNDS = 32


def limit_in_sequence(
    limiter: Limiter, codes: np.ndarray, readings: Readings, restarts: np.ndarray, memory: np.ndarray | None = None
) -> Limited:
    """Return the limited codes of all rows, and the memory after the last, which the next call may start from.

    `restarts` flags the rows that start from no memory. All rows are computed at once from a guess of their memory,
    and then again only those whose memory has turned out otherwise. A limit seldom acts for long, so that ends soon.
    """
    ops, count = NumpyOps(), len(codes)
    if not limiter.memory_size:
        return limiter.apply(ops, codes, readings)
    memories = np.zeros((count + 1, limiter.memory_size), np.float32)  # before each row, and after the last
    memories[0] = 0 if memory is None else memory
    actions, changed = np.empty((2, *codes.shape), np.float32)
    is_stale, rounds = np.ones(count + 1, bool), 0
    while len(rows := np.flatnonzero(is_stale[:count])):
        if (rounds := rounds + 1) > PARALLEL_ROUNDS:  # in a long chain, only the first row's work would last
            rows = rows[(np.diff(rows, prepend=-2) > 1) | restarts[rows]]
        own = Readings(*(None if part is None else part[rows] for part in readings))
        step = limiter.apply(ops, codes[rows], own, memories[rows] * ~restarts[rows, None])
        actions[rows], changed[rows], is_stale[rows] = step.action, step.changed, False
        is_stale[rows[(step.memory != memories[rows + 1]).any(1)] + 1] = True
        memories[rows + 1] = step.memory
    return Limited(actions, changed, memories[-1])
