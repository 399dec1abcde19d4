"""One file a format. Each has:

- `FORMATS`: its names for `convert`. The first is recorded.
- `TURN`: where `auto` tries it. The most particular come first.
- `recognises(path)`, which looks at the content.
- `read(path, options, stack)`, which returns a `Log`, and puts what must stay open meanwhile on the `ExitStack`.

It may also have:

- `REVISION`: raise it when the same file and options come to be read differently, and cached datasets are converted
  anew. Where only some files are, it is a function of the path and the options, which gives 0 for the rest.
- `UNUSED_OPTIONS`: those that the format has no use for, which are then refused.
- `linked_pictures(path, options)`: the picture and video files that a conversion reads, or None without cameras.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

from coil_tf.base.errors import CoilError
from coil_tf.base.plugins import names_in, plugin
from coil_tf.logs.keys import refuse_options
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


def revision(path: Path, format: str, options: ReadOptions) -> int:
    declared = getattr(formats()[format], "REVISION", 0)
    return int(declared(path, options) if callable(declared) else declared)


def linked_pictures(path: Path, format: str, options: ReadOptions) -> list[Path] | None:
    find = getattr(formats()[format], "linked_pictures", None)
    return find(path, options) if find else None


@contextmanager
def opened(path: Path, format: str, options: ReadOptions) -> Iterator[Log]:
    with ExitStack() as stack:
        with reading(path):
            refuse_options(options, getattr(formats()[format], "UNUSED_OPTIONS", ()), f"the format {format}")
            log = formats()[format].read(path, options, stack)
        try:
            yield guarded(log, path)
        except CoilError as error:
            error.path = error.path or path
            raise
