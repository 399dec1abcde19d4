"""Where downloads and named datasets live, and which dataset was converted last."""

import logging
import os
from pathlib import Path

import platformdirs

from coil_tf.base.errors import CoilError
from coil_tf.base.files import write_bytes

logger = logging.getLogger(__name__)


def home() -> Path:
    return Path(os.environ.get("COIL_TF_HOME") or platformdirs.user_cache_dir("coil-tf")).expanduser()


def remember_latest(kind: str, path: Path) -> None:
    try:
        write_bytes(home() / f"latest-{kind}", os.fsencode(path.resolve()))
    except CoilError as error:
        logger.warning("%s; name the %s in later commands", error, kind)


def latest(kind: str) -> Path | None:
    try:
        return Path(os.fsdecode((home() / f"latest-{kind}").read_bytes()))
    except OSError:
        return None
