"""Logs that are Python objects already."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.logs.keys import refuse_options
from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_columns, log_from_episodes
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers import minari
from coil_tf.logs.sources import guarded, reading


@contextmanager
def opened(kind: str, content: Any, scores: Any, options: ReadOptions) -> Iterator[Log]:
    with ExitStack() as stack:
        with reading(None):
            log = _read(kind, content, options, stack)
            if scores is not None:
                log.scores, log.costs = np.ravel(scores).astype(np.float64), False
        yield guarded(log, None)


def _read(kind: str, content: Any, options: ReadOptions, stack: ExitStack) -> Log:
    if kind != "dataframe":
        refuse_options(options, minari.UNUSED_OPTIONS if kind == "minari" else ("encoding", "split"), "data in memory")
    if kind == "arrays":
        return log_from_columns({name: array for name, array in content.items() if array is not None}, options)
    if kind == "minari":
        return minari.log_from_dataset(content, options)
    if kind == "dataframe":
        from coil_tf.logs.tables.assemble import log_from_tables
        from coil_tf.logs.tables.formats.arrow import table_of_frame

        return log_from_tables([table_of_frame(content)], options, stack)
    episodes = list(content)
    if not all(isinstance(episode, Mapping) for episode in episodes):
        raise CoilError("each episode must be a dict of observations, actions and rewards")
    return log_from_episodes(lambda: episodes, options)
