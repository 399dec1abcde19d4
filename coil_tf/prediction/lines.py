"""The lines of a stream, as CSV or JSON. Each is one row, so a broken one cannot spoil the next."""

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Iterator
from typing import IO, Any

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.base.trees import leaves
from coil_tf.logs.options import ReadOptions
from coil_tf.prediction.writing import FORMULA, NEEDS_QUOTES, NUMBER

LONGEST_LINE = 2**24  # characters
SEPARATORS = ",;\t|"
Row = dict[str, Any]


def read_lines(source: IO[bytes], encoding: str | None) -> Iterator[tuple[int, str]]:
    """Yield each line that is not blank with its number, as soon as it has ended. One that is too long is cut short."""
    buffered = source if isinstance(source, io.BufferedReader) else io.BufferedReader(source)  # type: ignore[type-var]
    if not encoding and buffered.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    try:
        text = io.TextIOWrapper(buffered, encoding or "utf-8", "replace" if encoding else "surrogateescape")
    except LookupError:
        raise CoilError(f"there is no encoding {encoding!r}; give --encoding a name such as cp1252") from None
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        rest = line
        while len(rest) == LONGEST_LINE and not rest.endswith("\n"):
            rest = text.readline(LONGEST_LINE)
        if not line.isascii():
            line = _mended(line).lstrip("\ufeff")
        if not line.isspace():
            yield number, line.rstrip("\n")


def _mended(line: str) -> str:
    """Read a line that is not UTF-8 as Windows-1252, as a file would be."""
    try:
        line.encode()
    except UnicodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "backslashreplace")
    return line


def _check_length(line: str) -> None:
    if len(line) >= LONGEST_LINE:
        raise CoilError(f"is past the limit of {LONGEST_LINE:,} characters")


class JsonLines:
    def __init__(self) -> None:
        self._encoder = json.JSONEncoder(ensure_ascii=False, allow_nan=False)

    def read(self, line: str) -> Row | None:
        _check_length(line)
        try:
            row = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise CoilError(f"is not valid JSON ({str(error).replace('line 1 ', '')})") from None
        if not isinstance(row, dict):
            raise CoilError("is not an object with the policy's inputs by name")
        return leaves(row) if any(isinstance(value, dict) for value in row.values()) else row

    def write(self, record: Row) -> str:
        return self._encoder.encode({key: None if _is_gap(value) else value for key, value in record.items()})


class CsvLines:
    """Answers have commas and decimal points, as the files of `predict` do."""

    def __init__(self, first: str, options: ReadOptions) -> None:
        unquoted = re.sub(r'"[^"]*"', "", first)
        given = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.separator or "", options.separator)
        if given and (len(given) != 1 or given in '"\r\n'):
            raise CoilError(f"--separator must be one character, 'tab' or 'space', not {options.separator!r}")
        # A name may have a comma in it, and seldom has any of the others.
        self.separator = given or max(SEPARATORS, key=lambda own: unquoted.count(own) * (1 if own == "," else 2))
        names = options.columns or self._split(first)
        self.header = tuple(name.strip() for name in names)
        if twice := [name for index, name in enumerate(self.header) if name and name in self.header[:index]]:
            raise CoilError(f"has two columns called {twice[0]}; rename one")
        self._header_line = None if options.columns else first
        self._outputs: list[str] = []

    def start(self, outputs: list[str]) -> str:
        """Return the header of the answers."""
        self._outputs = outputs
        return ",".join(map(_cell, outputs))

    def read(self, line: str) -> Row | None:
        """Return None for the header, which comes again where several files are sent in turn."""
        if line == self._header_line:
            return None
        cells = self._split(line)
        if not any(cell.strip() for cell in cells):
            raise CoilError("has only empty cells")
        if len(cells) != len(self.header):
            raise CoilError(f"has {counted(len(cells), 'cell')}, but the header has {len(self.header)}")
        return dict(zip(self.header, cells, strict=True))

    def write(self, record: Row) -> str:
        return ",".join([_cell(record.get(name)) for name in self._outputs])

    def _split(self, line: str) -> list[str]:
        _check_length(line)
        if '"' not in line:
            return line.split(None if self.separator == " " else self.separator)
        try:
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise CoilError(f"is not valid CSV ({error})") from None


def form_of(first: str, options: ReadOptions) -> JsonLines | CsvLines:
    """Tell the form of a stream by its first line."""
    return JsonLines() if first.lstrip().startswith("{") else CsvLines(first, options)


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, float) and not math.isfinite(value))


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if _is_gap(value) else str(value).lower()
    if re.search(FORMULA, value) and not re.search(NUMBER, value):
        value = f"'{value}"
    return '"' + value.replace('"', '""') + '"' if re.search(NEEDS_QUOTES, value) else value
