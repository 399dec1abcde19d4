"""One module a format. Each has `recognises(path)`, which looks at the content, and `read(path, options, stack)`.

`read` returns a `Log`, and registers what must stay open while it is consumed on the `ExitStack`.
"""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

from coil_tf.data.log import Block, Log
from coil_tf.data.options import ReadOptions
from coil_tf.data.trees import natural
from coil_tf.errors import CoilError
from coil_tf.files import stays_inside
from coil_tf.formats import DAMAGE

# In the order that `auto` tries them: the most particular first.
READERS = (
    "minari", "rlds", "lerobot", "imitation", "robomimic", "d3rlpy", "d4rl", "npz", "pickles", "tf_agents", "rllib",
    "tables",
)  # fmt: skip
FORMATS = {name.replace("_", "-"): name for name in READERS if name not in ("pickles", "tables")}
FORMATS |= {"stable-baselines": "npz", "pickle": "pickles"}
FORMATS |= dict.fromkeys(("table", "csv", "tsv", "excel", "jsonl", "parquet"), "tables")


def check_format(format: str) -> None:
    if format != "auto" and format not in FORMATS:
        raise CoilError(f"there is no format {format!r}; choose from auto, {', '.join(FORMATS)}")


def module(format: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{FORMATS[format]}")


def recognise(path: Path) -> str:
    if path.is_file() and path.stat().st_size == 0:
        raise CoilError("is empty; check that the log was written")
    for reader in READERS:
        format = next(format for format, name in FORMATS.items() if name == reader)
        if module(format).recognises(path):
            return format
    raise CoilError(f"is in no format that can be read; save it as one of {', '.join(FORMATS)}")


@contextmanager
def reading(path: Path | None) -> Iterator[None]:
    """Whatever a parser raises becomes one line that names the source."""
    try:
        yield
    except CoilError as error:
        error.path = error.path or path
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise CoilError(f"cannot be opened ({error.strerror}); check the path", error.filename or path) from error
    except (*DAMAGE, MemoryError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200] or type(error).__name__
        if path is None:
            raise CoilError(f"the data cannot be read ({cause}); check its shapes and types") from error
        raise CoilError(f"is damaged, or not in the format expected ({cause}); get a whole copy", path) from error


def guarded(log: Log, path: Path | None) -> Log:
    source = log.blocks

    def blocks() -> Iterator[Block]:
        with reading(path):
            yield from source()

    log.blocks = blocks
    return log


@contextmanager
def opened(path: Path, format: str, options: ReadOptions) -> Iterator[Log]:
    with ExitStack() as stack:
        with reading(path):
            log = module(format).read(path, options, stack)
        try:
            yield guarded(log, path)
        except CoilError as error:
            error.path = error.path or path
            raise


def files_in(folder: Path, pattern: str = "**/*") -> list[Path]:
    """A folder's visible files, in the order of the numbers in their names."""
    found = (file for file in folder.glob(pattern) if file.is_file())
    visible = [file for file in found if not any(part[0] in "._~" for part in file.relative_to(folder).parts)]
    return [stays_inside(file, folder) for file in sorted(visible, key=natural)]


def head(path: Path, size: int = 8) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(size)
