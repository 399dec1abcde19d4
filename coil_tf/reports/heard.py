"""The warnings that a run gives, for its report to repeat."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Listener(logging.Handler):
    def __init__(self, alone: bool) -> None:
        super().__init__(logging.WARNING)
        self.heard: list[str] = []
        self._alone, self._thread = alone, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:  # another thread's are another run's
            self.heard.append(record.getMessage())
        # Python prints a warning itself only while there is no handler at all.
        if self._alone and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Yields a list that grows by each warning. They are still shown as before."""
    logger = logging.getLogger("coil_tf")
    listener = _Listener(alone=not logger.hasHandlers())
    logger.addHandler(listener)
    try:
        yield listener.heard
    finally:
        logger.removeHandler(listener)
