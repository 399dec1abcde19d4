"""Text files in any encoding, as UTF-8."""

import codecs
import collections
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import ZIP_MAGIC, scratch_folder, unpacked
from coil_tf.logs.sources import head

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_utf8(path: Path, options: ReadOptions, stack: ExitStack, notes: list[str]) -> Path:
    """The file itself if it is plain UTF-8, else a temporary copy that is."""
    path = unpacked(path, stack)
    start = head(path, 4096)
    encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), options.encoding)
    if not encoding and start.startswith(ZIP_MAGIC):
        raise CoilError("is an archive of several files; unpack it and pass the folder")
    if not encoding and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    elif not encoding and sum(byte < 9 or 13 < byte < 26 for byte in start) > len(start) / 100 + 1:
        raise CoilError("is in no format that can be read; `coil-tf convert --help` lists those that can")
    if not encoding and _is_utf8(path):
        return path
    guess = "utf-8" if not encoding and _is_mostly_utf8(path) else "cp1252"
    if guess == "utf-8":
        notes.append("Some bytes of the text are not UTF-8, and were kept as escapes such as \\xe9.")
    elif not encoding:
        notes.append("The text is not UTF-8, and was read as Windows-1252; if names look wrong, pass --encoding.")
    copy = scratch_folder(stack) / "utf-8"
    try:
        # Escapes keep two different labels different, even under the wrong code page.
        errors = "strict" if encoding else "backslashreplace"
        with path.open(encoding=encoding or guess, errors=errors, newline="") as source, copy.open("wb") as target:
            while text := source.read(2**22):
                target.write(text.encode())
    except LookupError as error:
        raise CoilError(f"there is no encoding {encoding!r}; give --encoding a name such as cp1252") from error
    except UnicodeError as error:
        raise CoilError(f"is not valid {encoding} text; pass the right --encoding") from error
    return copy


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(lambda: file.read(2**22), b"")


def _is_mostly_utf8(path: Path) -> bool:
    """A few stray bytes must not garble every other name and word."""
    valid = stray = 0
    for chunk in _chunks(path):
        text = chunk.decode(errors="replace")
        stray += text.count("\ufffd")
        valid += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    return valid > stray


def _is_utf8(path: Path) -> bool:
    try:
        if not all(map(bytes.isascii, _chunks(path))):
            collections.deque(codecs.iterdecode(_chunks(path), "utf-8"), 0)
    except UnicodeError:
        return False
    return True
