"""Folders in which a file is a thing of its own: a reader, a head or a method. Adding the file is all it takes."""

import importlib
import pkgutil
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).parents[1]


def names_in(folder: str) -> tuple[str, ...]:
    """The files of one of our folders, with dashes for underscores. None of them is imported."""
    return tuple(sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules([str(ROOT / folder)])))


def plugin(folder: str, name: str) -> ModuleType:
    """`name` may come from a stored file, so nothing but a file of that folder is ever imported."""
    if name not in names_in(folder):
        raise LookupError(f"this release has no {name!r} among its {Path(folder).name}")
    return importlib.import_module(f"{ROOT.name}.{folder.replace('/', '.')}.{name.replace('-', '_')}")
