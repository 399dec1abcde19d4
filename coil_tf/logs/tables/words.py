"""Columns of words: choices among the actions, categories among the inputs, and who was in charge."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from coil_tf.base.text import counted, listed
from coil_tf.base.trees import natural
from coil_tf.logs.fields import UNKNOWN, Category, Label
from coil_tf.logs.tables.cells.kinds import STRAY_WORD_SHARE, Kind
from coil_tf.logs.tables.parse import Parsed
from coil_tf.schema import cell_text, hints
from coil_tf.schema.bridging import is_sentinel
from coil_tf.schema.matching import spelling_aside

STATUS_SHARE = 0.1  # a word that is more common is a label, even if it is `bad`
SHORTEST_SPELL = 8  # rows, on average, for which somebody is in charge
MOST_IN_CHARGE = 50
OPPOSITES = (("off", "on"), ("false", "true"), ("no", "yes"), ("nein", "ja"), ("falsch", "wahr"), ("non", "oui"))


@dataclass
class Choice:
    """An action column that was written in words."""

    values: np.ndarray  # for each code: a label's index or a flag's value, or NaN for a status word
    labels: tuple[Label, ...]  # none if the words turned out to stand among amounts
    spellings: tuple[str, str] | None = None


def choices(parsed: Parsed) -> dict[str, Choice]:
    found = {name: _choice(parsed, name) for name in parsed.worded}
    for name in parsed.roles.action:
        if pa.types.is_boolean(parsed.roles.sample[name].type):
            found[name] = Choice(np.arange(2.0), (0, 1), ("false", "true"))
    return found


def _choice(parsed: Parsed, name: str) -> Choice:
    counts = dict(zip(parsed.texts[name], parsed.choice_counts[name].tolist(), strict=True))
    words = _labels(parsed, counts)
    numbers = {word: cell_text.parse_number(word, parsed.decimal) for word in words if not cell_text.is_missing(word)}
    numbers = {word: value for word, value in numbers.items() if value is not None}
    strays = sum(counts[word] for word in words if word not in numbers)
    if parsed.roles.kind(name) is Kind.FLAGS and strays <= STRAY_WORD_SHARE * sum(counts.values()):
        values = np.array([numbers.get(text, np.nan) for text in counts], np.float64)
        is_flag = set(numbers.values()) <= {0, 1}
        choice = Choice(values, (0, 1), _spellings(counts)) if is_flag else Choice(values, ())
    else:
        labels, index = _merged(parsed, name, words, counts)
        choice = Choice(np.array([index.get(text, np.nan) for text in counts], np.float64), labels)
    for text, value in zip(counts, choice.values, strict=True):
        if np.isnan(value):
            parsed.statuses[name][text] = counts[text]
    return choice


def _merged(
    parsed: Parsed, name: str, words: list[str], counts: dict[str, int]
) -> tuple[tuple[str, ...], dict[str, int]]:
    """The labels, each in its commonest spelling, and every spelling's index among them."""
    usual: dict[str, str] = {}
    for word in sorted(words, key=lambda word: -counts[word]):
        usual.setdefault(spelling_aside(word), word)
    if others := [word for word in words if usual[spelling_aside(word)] != word]:
        more = f", and {counted(len(others) - 1, 'other spelling')} likewise" if others[1:] else ""
        parsed.notes.append(f"In {name}, read {others[0]!r:.60} as {usual[spelling_aside(others[0])]!r:.60}{more}.")
    places = {label: place for place, label in enumerate(sorted(usual.values(), key=natural))}
    return tuple(places), {word: places[usual[spelling_aside(word)]] for word in words}


def _labels(parsed: Parsed, counts: dict[str, int]) -> list[str]:
    """The texts that are no status words. What stands in for a number elsewhere in the log is one, in any language."""
    elsewhere = {text for name, seen in parsed.statuses.items() if name not in parsed.worded for text in seen}
    rare = STATUS_SHARE * sum(counts.values())

    def is_status(text: str) -> bool:
        if cell_text.SPREADSHEET_ERROR.fullmatch(text.lower()):
            return True
        if counts[text] > rare:
            return False
        number = cell_text.parse_number(text, ".")
        sentinel = number is not None and number < 0 and is_sentinel(np.array([number]))[0]
        return bool(sentinel or text in elsewhere or cell_text.is_known_status(text))

    return [text for text in counts if not is_status(text)]


def _spellings(counts: dict[str, int]) -> tuple[str, str]:
    """The commonest words for 0 and 1. One that never occurs is the other's opposite, in its case."""
    seen = {cell_text.flag_value(word): word for word in sorted(counts, key=counts.__getitem__)}
    known = seen.get(0) or seen[1]
    pair = next((pair for pair in OPPOSITES if known.lower() in pair), ("0", "1"))
    case = str.upper if known.isupper() else str.title if known.istitle() else str.lower
    return seen.get(0, case(pair[0])), seen.get(1, case(pair[1]))


def leave_out_in_charge(parsed: Parsed, rows: np.ndarray, numbers_too: bool) -> list[str]:
    """Tomorrow's rows will not say who is in charge, and a policy that knew would imitate the poor operators too."""
    roles = parsed.roles
    if parsed.options.observation:
        return []
    inputs = roles.categories + [name for name in roles.watched if name in roles.observation]
    found = []
    for name in (name for name in inputs if name in parsed.codes and _says_who(parsed, name, rows)):
        if name in roles.categories or (numbers_too and len(roles.observation) > 1):
            roles.leave_out(
                name, "only says who was in charge, which a policy must not need; --observation can name it"
            )
            found.append(name)
        else:
            parsed.notes.append(
                f"{name} is an input. If it only says who was in charge, pick others with --observation."
            )
    return found


def _says_who(parsed: Parsed, name: str, rows: np.ndarray) -> bool:
    labels = [hints.key(text) for text in parsed.texts[name]]
    by_hand = any(map(hints.AUTOMATIC.fullmatch, labels)) and any(map(hints.MANUAL.fullmatch, labels))
    is_mode = hints.says(hints.MODE, name) and not any(map(hints.PROCESS.fullmatch, labels))
    if not (by_hand or is_mode or hints.says(hints.PERSON, name)):
        return False
    if name in parsed.roles.observation and len(labels) > MOST_IN_CHARGE:
        return False
    codes = parsed.codes[name][rows]
    return bool(np.count_nonzero(np.diff(codes[codes >= 0])) * SHORTEST_SPELL <= len(rows))


def commonest(parsed: Parsed, name: str, rows: np.ndarray, lengths: np.ndarray) -> list[str]:
    """Each episode's most frequent text in a column, or "" if it has none."""
    texts, codes = [*parsed.texts[name], ""], parsed.codes[name][rows]
    pairs = np.repeat(np.arange(len(lengths)), lengths) * len(texts) + codes
    pairs, counts = np.unique(pairs[codes >= 0], return_counts=True)
    episodes, seen = np.divmod(pairs[np.argsort(-counts, kind="stable")], len(texts))
    episodes, first = np.unique(episodes, return_index=True)
    winners = np.full(len(lengths), -1)
    winners[episodes] = seen[first]
    return [texts[code] for code in winners]


def categories(parsed: Parsed) -> dict[Category, np.ndarray]:
    """Each with the index of the label for each code, and last for the code -1."""
    found = {}
    for name in list(parsed.roles.categories):
        totals = np.bincount(parsed.codes[name] + 1, minlength=len(parsed.texts[name]) + 1)
        counts = dict(zip(parsed.texts[name], totals[1:].tolist(), strict=True))
        labels, index = _merged(parsed, name, _labels(parsed, counts), counts)
        if len(labels) < 2:
            parsed.roles.leave_out(name, "the same word throughout")
            continue
        found[Category(name, labels)] = np.array([*(index.get(t, UNKNOWN) for t in counts), UNKNOWN], np.float32)
        missing = int(totals.sum()) - sum(map(counts.__getitem__, index))
        gaps = f"; it is unknown in {counted(missing, 'row')}" if missing else ""
        parsed.notes.append(f"{name} is an input in words: {listed(labels, 6)}{gaps}.")
    return found
