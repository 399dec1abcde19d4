"""Looking into a source's files, and naming it when that fails."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.base.formats import DAMAGE
from coil_tf.base.trees import natural
from coil_tf.logs.log import Block, Log, Shot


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

    def shots(pictures: Iterable[Shot]) -> Iterator[Shot]:
        with reading(path):
            yield from pictures

    def blocks() -> Iterator[Block]:
        with reading(path):
            for block in source():
                block.pictures = None if block.pictures is None else shots(block.pictures)
                yield block

    log.blocks = blocks
    return log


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
