"""The module in `--env MODULE:ID`, and telling such names from other text."""

import importlib
import importlib.machinery
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Mapping
from typing import Any

from coil_tf.base.errors import CoilError

NAME_AND_COLON = re.compile(r"\s*[\w.-]+:")
DRIVE_TIME_OR_DEVICE = re.compile(r"[A-Za-z]:[\\/]|[\d-]+T?\d*:\d|(cpu|cuda|gpu):\d+$")


def names_code(value: Any) -> bool:
    """Whether an argument holds a MODULE:NAME, which its environment might import."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(names_code, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, str) and bool(NAME_AND_COLON.match(value)) and not DRIVE_TIME_OR_DEVICE.match(value)


def import_typed(env_id: str) -> None:
    """Import an installed module, or else one in the working folder, which a console script does not search."""
    module = env_id.rpartition(":")[0]
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", module) or module.endswith(".py"):
        raise CoilError(
            f"{env_id} does not start with a module's name; for a file myenv.py in the working folder, "
            f"pass --env myenv:{env_id.rpartition(':')[2]}"
        )
    package = module.partition(".")[0]
    if package not in sys.modules and importlib.util.find_spec(package) is None:
        importlib.invalidate_caches()
        if importlib.machinery.PathFinder.find_spec(package, [os.getcwd()]):
            # It stays, for what the environment imports later. Coming last, it hides nothing that is installed.
            sys.path.append(os.getcwd())
    try:
        importlib.import_module(module)
    except ImportError:
        raise
    except Exception as error:  # the user's own code can raise anything
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        raise CoilError(f"importing {module} fails{place} ({type(error).__name__}: {error}); correct it") from error


def is_absent(module: str, error: Exception) -> bool:
    """Whether `error` is about the module itself, and not about one that it imports."""
    return isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
