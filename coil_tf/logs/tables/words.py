"""Columns of words: choices among the actions, and categories among the inputs."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from coil_tf.base.text import counted, listed
from coil_tf.base.trees import natural
from coil_tf.logs.fields import UNKNOWN, Category, Label
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import cell_text
from coil_tf.schema.imputer import is_sentinel
from coil_tf.schema.matching import spelling_aside

STATUS_SHARE = 0.1  # a word that is more common is a label, even if it is `bad`
OPPOSITES = (("off", "on"), ("false", "true"), ("no", "yes"), ("nein", "ja"), ("falsch", "wahr"), ("non", "oui"))


@dataclass(frozen=True)
class Choice:
    """An action column that was written in words."""

    values: np.ndarray  # for each code: a label's index or a flag's value, or NaN for a status word
    labels: tuple[Label, ...]  # none if the words turned out to stand among amounts
    spellings: tuple[str, str] | None = None
    statuses: Mapping[str, int] = field(default_factory=dict)  # how often each occurs
    remarks: Remarks = Remarks()


def choices(parsed: Parsed, rows: np.ndarray | None) -> dict[str, Choice]:
    """Return the actions in words, with the labels that occur in `rows`, or else in the whole table."""
    found = {}
    for name, counts in parsed.choice_counts.items():
        if rows is not None:
            codes = parsed.read(rows, [name])
            counts = np.bincount(codes[~np.isnan(codes)].astype(np.int64), minlength=len(counts))
        found[name] = read_choice(parsed, name, counts)
    for name in parsed.roles.action:
        if pa.types.is_boolean(parsed.roles.sample[name].type):
            found[name] = Choice(np.arange(2.0), (0, 1), ("false", "true"))
    return found


def read_choice(parsed: Parsed, name: str, occurrences: np.ndarray, meant: Collection[str] = ()) -> Choice:
    """Read a column's texts, given how often each occurs. The `meant` words are labels, even if they say `Bad`."""
    counts = dict(zip(parsed.texts[name], occurrences.tolist(), strict=True))
    words = _labels(parsed, counts, meant)
    numbers = {word: cell_text.parse_number(word, parsed.decimal) for word in words if not cell_text.is_missing(word)}
    numbers = {word: value for word, value in numbers.items() if value is not None}
    strays = [counts[word] for word in words if word not in numbers]
    has_third = any(spelling_aside(word) in meant for word in words if word not in numbers)
    if parsed.roles.kind(name) is Kind.FLAGS and kinds.are_strays(strays, sum(counts.values())) and not has_third:
        values = np.array([numbers.get(text, np.nan) for text in counts], np.float64)
        is_flag = set(numbers.values()) <= {0, 1}
        choice = Choice(values, (0, 1), _spellings(counts)) if is_flag else Choice(values, ())
    else:
        labels, index, remarks = _merged(name, words, counts)
        choice = Choice(np.array([index.get(text, np.nan) for text in counts], np.float64), labels, remarks=remarks)
    statuses = {text: counts[text] for text, value in zip(counts, choice.values, strict=True) if np.isnan(value)}
    return dataclasses.replace(choice, statuses=statuses)


def _merged(name: str, words: list[str], counts: dict[str, int]) -> tuple[tuple[str, ...], dict[str, int], Remarks]:
    """The labels, each in its commonest spelling, and every spelling's index among them."""
    usual: dict[str, str] = {}
    for word in sorted(words, key=lambda word: -counts[word]):
        usual.setdefault(spelling_aside(word), word)
    remarks = Remarks()
    if others := [word for word in words if usual[spelling_aside(word)] != word]:
        more = f", and {counted(len(others) - 1, 'other spelling')} likewise" if others[1:] else ""
        remarks = note(f"In {name}, read {others[0]!r:.60} as {usual[spelling_aside(others[0])]!r:.60}{more}.")
    places = {label: place for place, label in enumerate(sorted(usual.values(), key=natural))}
    return tuple(places), {word: places[usual[spelling_aside(word)]] for word in words}, remarks


def _labels(parsed: Parsed, counts: dict[str, int], meant: Collection[str] = ()) -> list[str]:
    """The texts that are no status words. What stands in for a number elsewhere in the log is one, in any language."""
    elsewhere = {text for seen in parsed.statuses.values() for text in seen}
    rare = STATUS_SHARE * sum(counts.values())

    def is_status(text: str) -> bool:
        if cell_text.SPREADSHEET_ERROR.fullmatch(text.lower()):
            return True
        if counts[text] > rare:
            return False
        number = cell_text.parse_number(text, ".")
        sentinel = number is not None and number < 0 and is_sentinel(np.array([number]))[0]
        return bool(sentinel or text in elsewhere or cell_text.is_known_status(text))

    return [text for text in counts if counts[text] and (not is_status(text) or spelling_aside(text) in meant)]


def _spellings(counts: dict[str, int]) -> tuple[str, str]:
    """The commonest words for 0 and 1. One that never occurs is the other's opposite, in its case."""
    seen = {cell_text.flag_value(word): word for word in sorted(counts, key=counts.__getitem__)}
    known = seen.get(0) or seen[1]
    pair = next((pair for pair in OPPOSITES if known.lower() in pair), ("0", "1"))
    case = str.upper if known.isupper() else str.title if known.istitle() else str.lower
    return seen.get(0, case(pair[0])), seen.get(1, case(pair[1]))


def categories(parsed: Parsed, roles: Roles, rows: np.ndarray | None) -> tuple[Roles, dict[Category, np.ndarray]]:
    """Return the inputs in words, each with its label's index for each code, and last for the code -1."""
    found, known = {}, roles.options.fitted.named("observation") if roles.options.fitted else ()
    for name in roles.categories:
        codes = parsed.codes[name] if rows is None else parsed.codes[name][rows]
        totals = np.bincount(codes + 1, minlength=len(parsed.texts[name]) + 1)
        counts = dict(zip(parsed.texts[name], totals[1:].tolist(), strict=True))
        labels, index, remarks = _merged(name, _labels(parsed, counts), counts)
        if len(labels) < (1 if name in known else 2):
            marks = [text for text, count in counts.items() if count and text not in index]
            roles = roles.without({name: "marks of quality" if marks and labels else "the same word throughout"})
            if marks and labels:
                said = f"{name} says {listed(marks, 3)} in {counted(sum(map(counts.__getitem__, marks)), 'row')}"
                cure = f"if their values are wrong, pass --where with `{name}` == {labels[0]!r}"
                roles = roles.saying(warning(f"{said}, which are read like the others; {cure}."))
            continue
        found[Category(name, labels)] = np.array([*(index.get(t, UNKNOWN) for t in counts), UNKNOWN], np.float32)
        missing = int(totals.sum()) - sum(map(counts.__getitem__, index))
        gaps = f"; it is unknown in {counted(missing, 'row')}" if missing else ""
        roles = roles.saying(remarks + note(f"{name} is an input in words: {listed(labels, 6)}{gaps}."))
    return roles, found
