"""One file a format. Each has:

- `FORMATS`: its names for `convert`. The first is recorded.
- `TURN`: where `auto` tries it. The most particular come first.
- `recognises(path)`, which looks at the content.
- `read(path, options, stack)`, which returns a `Log`, and puts what must stay open meanwhile on the `ExitStack`.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

from coil_tf.base.errors import CoilError
from coil_tf.base.plugins import names_in, plugin
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import guarded, reading


def _readers() -> list[ModuleType]:
    readers = (plugin("logs/readers", name) for name in names_in("logs/readers"))
    return sorted(readers, key=lambda reader: reader.TURN)


def formats() -> dict[str, ModuleType]:
    return {name: reader for reader in _readers() for name in reader.FORMATS}


def check_format(format: str) -> None:
    if format != "auto" and format not in formats():
        raise CoilError(f"there is no format {format!r}; choose from auto, {', '.join(formats())}")


def recognise(path: Path) -> str:
    if path.is_file() and path.stat().st_size == 0:
        raise CoilError("is empty; check that the log was written")
    for reader in _readers():
        if reader.recognises(path):
            return str(reader.FORMATS[0])
    raise CoilError(f"is in no format that can be read; save it as one of {', '.join(formats())}")


@contextmanager
def opened(path: Path, format: str, options: ReadOptions) -> Iterator[Log]:
    with ExitStack() as stack:
        with reading(path):
            log = formats()[format].read(path, options, stack)
        try:
            yield guarded(log, path)
        except CoilError as error:
            error.path = error.path or path
            raise
