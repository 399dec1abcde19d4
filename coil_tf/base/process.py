"""Passing changes to the process: its standard error, its imports and its environment variables."""

import gc
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

_LOG_LEVEL_GIVEN = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") != "3"
USER_WANTS_LOGS = _LOG_LEVEL_GIVEN and "tensorflow" not in sys.modules  # TensorFlow's import sets a level too
# TensorFlow and Keras require none of these.
UNUSED_BY_OUR_KERAS = ("IPython", "cv2", "huggingface_hub", "jax", "matplotlib", "pandas", "scipy", "sklearn")
_claimed = False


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


def claim() -> None:
    """Say that this process runs no program of a user's, so that `hastily` may cut corners."""
    global _claimed
    _claimed = True


@contextmanager
def hastily() -> Iterator[None]:
    """For TensorFlow's import, which makes no garbage, and loads what it finds for helpers that we never call."""
    if not _claimed:
        yield
        return
    hidden = [name for name in UNUSED_BY_OUR_KERAS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]  # None makes an import fail
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]
