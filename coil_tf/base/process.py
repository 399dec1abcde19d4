"""Passing changes to the process: its standard error, and its environment variables."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

_LOG_LEVEL_GIVEN = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") != "3"
USER_WANTS_LOGS = _LOG_LEVEL_GIVEN and "tensorflow" not in sys.modules  # TensorFlow's import sets a level too


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back what C++ code writes to standard error, unless the block fails or the user set a log level."""
    if USER_WANTS_LOGS or sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    with tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as original:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            original.write(held.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(original.fileno(), 2)


@contextmanager
def variable_set(name: str, value: str) -> Iterator[None]:
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before
