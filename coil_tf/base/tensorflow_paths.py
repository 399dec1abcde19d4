"""Paths for TensorFlow's own file access, which on Windows takes fewer than Python does.

There it cannot open a network path as it is usually written, and cannot make folders in a path that is not ASCII.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

from coil_tf.base import shell
from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing

NETWORK, EXTENDED = "\\\\", "\\\\?\\"
SHARED_FOLDERS = ("PUBLIC", "PROGRAMDATA")  # the usual temporary folder has the user's name in it


def path_to_read(file: PurePath) -> str:
    """Return an absolute path in a form that TensorFlow can open."""
    text = str(file)
    if shell.on_windows() and text.startswith(NETWORK) and not text.startswith(EXTENDED):
        return f"{EXTENDED}UNC\\{text.removeprefix(NETWORK)}"
    return text


@contextmanager
def folder_to_write(target: Path) -> Iterator[Path]:
    """Yield `target` if TensorFlow can write there, or else a scratch folder that is copied to it afterwards."""
    if _can_write(target):
        yield target
        return
    with _scratch_folder(target) as scratch:
        try:
            yield Path(scratch)
        finally:
            with writing(target):
                shutil.copytree(scratch, target, copy_function=shutil.copyfile, dirs_exist_ok=True)


def _can_write(folder: Path) -> bool:
    text = str(folder.absolute())
    if any(sign in text for sign in "[*?"):  # on every system, it takes the path of a model's variables for a pattern
        return False
    return not shell.on_windows() or (text.isascii() and not text.startswith(NETWORK))


def _scratch_folder(target: Path) -> tempfile.TemporaryDirectory[str]:
    for place in (tempfile.gettempdir(), *map(os.environ.get, SHARED_FOLDERS)):
        if place and _can_write(Path(place)):
            with suppress(OSError):
                return tempfile.TemporaryDirectory(prefix="coil-tf-", dir=place, ignore_cleanup_errors=True)
    raise CoilError("TensorFlow cannot write to this path; set TMP to a local folder with an ASCII name", target)
