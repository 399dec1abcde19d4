"""JSON Lines, or a JSON file, with an object a step or an object an episode."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.logs import keys
from coil_tf.logs.tables.formats.table import BATCH_ROWS, Batch, Table
from coil_tf.schema import names

NOT_JSON = ("#", "//", "```")  # comments, and the fences of a pasted snippet


def recognises(start: bytes) -> bool:
    """Objects, perhaps in lists; or brackets past the limit of nesting, so that the refusal names that limit."""
    opening = rb'(\[\s*)*\{\s*["\'}]|(\[\s*){%d}' % (limits.NESTING + 1)
    return bool(re.match(rb"(\s*(#|//|```)[^\n]*\n)*[\s\x1e]*(" + opening + rb")", start))


def json_values(path: Path) -> Iterator[tuple[int, Any]]:
    """Each value with its line, whether values take a line each or are spread over many."""
    with path.open(encoding="utf-8") as file:
        for number, line in enumerate(iter(lambda: file.readline(limits.LINE_BYTES), ""), 1):
            if len(line) == limits.LINE_BYTES:
                raise CoilError(f"line {number} is longer than {limits.LINE_BYTES:,} characters, the limit; split it")
            if not (text := line.strip("\x1e\x1a \t\n")) or text.startswith(NOT_JSON):
                continue
            try:
                value = json.loads(text.removesuffix(","))
            except (ValueError, RecursionError):
                yield from _spread_values(line + file.read(limits.LINE_BYTES), number)
                return
            yield number, value


def _spread_values(text: str, line: int) -> Iterator[tuple[int, Any]]:
    decoder, gap, end = json.JSONDecoder(), re.compile(r"([\s,\x1e]|(#|//|```).*)*"), 0
    first_line = line
    while (match := gap.match(text, end)) and (start := match.end()) < len(text):
        line += text.count("\n", end, start)
        try:
            value, end = decoder.raw_decode(text, start)
        except RecursionError:
            limits.check_nesting(limits.NESTING + 1)
        except json.JSONDecodeError as error:
            where = f"line {first_line + error.lineno - 1} is not valid JSON ({error.msg})"
            raise CoilError(f"{where}; correct it, remove it if it is cut short, or pass --encoding") from error
        yield line, value
        line += text.count("\n", start, end)


def _objects(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, value in json_values(path):
        if isinstance(value, dict) and not names.called(value, names.ACTION) and len(value) < 10:
            wrapped = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
            value = wrapped[0] if len(wrapped) == 1 and not names.called(value, ("steps", "transitions")) else value
        for item in value if isinstance(value, list) else [value]:
            item = {"steps": item} if isinstance(item, list) and item and isinstance(item[0], dict) else item
            if not isinstance(item, dict):
                limits.check_nesting(_depth(item) + 1)
                raise CoilError(f"line {line} holds a value that is not an object; write one object a step")
            yield line, item


def _depth(value: Any) -> int:
    """How many lists open before the first value."""
    depth = 0
    while isinstance(value, list):
        depth, value = depth + 1, next(iter(value), None)
    return depth


def _steps(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Flat objects. An object that lists its `steps` gives one for each, under its own number as the episode."""
    for index, (line, item) in enumerate(_objects(path)):
        key = next((key for key in ("steps", "transitions") if isinstance(item.get(key), list)), None)
        if key is None:
            yield line, _flat(item)
            continue
        shared = _flat({name: value for name, value in item.items() if name != key})
        for step in map(_flat, item[key]):
            yield line, ({} if names.called([*shared, *step], names.EPISODE) else {"episode": index}) | shared | step


def _flat(item: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    limits.check_nesting(depth)
    flat: dict[str, Any] = {}
    for key, value in item.items():
        flat |= _flat(value, f"{prefix}{key}.", depth + 1) if isinstance(value, dict) else {prefix + key: value}
    return flat


def open_table(path: Path) -> Table:
    steps = _steps(path)
    sample = list(itertools.islice(steps, BATCH_ROWS))
    if not sample:
        raise CoilError("holds no rows; check that the log was written")
    if holds_episodes(sample[0][1]):
        return Table([], iter(()), objects=lambda: (item for _, item in _objects(path)))
    columns = list(dict.fromkeys(key for _, step in sample for key in step))
    limits.check_width(len(columns))
    return Table(columns, _batches(itertools.chain(sample, steps), columns))


def holds_episodes(row: dict[str, Any]) -> bool:
    """Whether a row's rewards are a list over steps or, without rewards, its observations and actions are."""
    reward, observation, action = (
        next((row[name] for name in names.called(row, usual)), None)
        for usual in (names.REWARD, names.OBSERVATION, names.ACTION)
    )
    over_steps = isinstance(observation, list) and bool(observation) and isinstance(observation[0], list | dict)
    cost = next((row[name] for name in names.called(row, keys.COST)), None)
    if reward is None and isinstance(cost, list) and isinstance(action, list) and isinstance(observation, dict):
        return len(cost) == len(action) > 1
    if reward is not None:
        return isinstance(reward, list) and (len(reward) > 1 or over_steps)
    return over_steps and isinstance(action, list) and len(observation or ()) - len(action) in (0, 1)


def _batches(steps: Iterator[tuple[int, dict[str, Any]]], columns: list[str]) -> Iterator[Batch]:
    while chunk := list(itertools.islice(steps, BATCH_ROWS)):
        arrays = [column_of([step.get(name) for _, step in chunk]) for name in columns]
        yield Batch(arrays, np.array([line for line, _ in chunk]))


def column_of(values: list[Any]) -> pa.Array:
    """A typed column, or text where the types are mixed."""
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError):
        texts = (None if value is None else _text(value) for value in values)
        return pa.array([text and text.encode(errors="replace").decode() for text in texts], pa.string())


def _text(value: Any) -> str:
    """A float such as 4.669 gets a closing zero, so that no decimal mark takes it for thousands."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return f"{value}0" if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d*\.\d{3}", str(value)) else str(value)
