"""When two spellings are one column, unit or word."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from coil_tf.base.errors import CoilError
from coil_tf.base.trees import UNIT, matching
from coil_tf.schema import cell_text, names

UNKNOWN = -1.0  # a category or a time that is missing, unseen or hidden
UNSEEN = -2.0  # marks a word that a policy does not know, until it is counted and made UNKNOWN
FRAMES = ("{}", "{} ", " {}", " {} ", "{}  ", "{}.", "{}. ", "{}\r", "{}\n", "{}.0")
INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b\ufeff]")


def picked_by(patterns: Iterable[str], columns: list[str]) -> list[str]:
    """Return the columns that an option would pick, or none where it would be refused."""
    try:
        return matching(columns, patterns, "")
    except CoilError:
        return []


def columns_like(name: str, columns: list[str]) -> list[str]:
    """Those that could be `name`. Case, punctuation and units do not matter, but the closest spelling wins."""
    return picked_by([re.sub(r"[*?]", " ", name)], columns) or names.called(columns, (names.plain(name),))


def units_differ(first: str, second: str) -> bool:
    """Case counts, since mW are not MW, except in a header that is written all in one case."""
    units = [_unit(name) for name in (first, second)]
    if any(name in (name.lower(), name.upper()) for name in (first, second)):
        units = [unit.lower() for unit in units]
    return all(units) and units[0] != units[1]


def _unit(name: str) -> str:
    found = UNIT.search(name.strip())
    unit = unicodedata.normalize("NFKC", found[1].replace("º", "°")) if found and not found[1].isdecimal() else ""
    unit = re.sub(r"(?i)\s|°|deg(rees?)?_?(?=\s*[cfk]$)", "", unit).replace("€", "EUR") or unit
    return unit.upper() if len(unit) == 1 else unit


def spelling_aside(word: str) -> str:
    """A single letter keeps its case, which may be all that tells two codes apart."""
    text = " ".join(INVISIBLE.sub("", unicodedata.normalize("NFKC", word)).split())
    return text if len(text) < 2 else text.casefold().removesuffix(".")


def word_index(labels: tuple[str, ...], word: str) -> float:
    """Its place among the labels, or else UNKNOWN for a gap or a status word, and UNSEEN for any other."""
    places = _places(labels)
    if word in places:
        return places[word]
    text = cell_text.label(word)
    for spelling in (text, spelling_aside(text)):
        if spelling in places:
            return places[spelling]
    return UNKNOWN if cell_text.is_missing(text) or cell_text.is_known_status(text) else UNSEEN


@functools.lru_cache(maxsize=256)
def _places(labels: tuple[str, ...]) -> dict[str, int]:
    loose = {spelling_aside(label): place for place, label in enumerate(labels)}
    return loose | {label: place for place, label in enumerate(labels)}


def find(wanted: Iterable[str], columns: Iterable[str], taken: Iterable[str] = ()) -> dict[str, list[str]]:
    """For each wanted name, the columns that could be it. `T [K]` does not stand in for `T [°C]` as well as itself."""
    offered, wanted = dict.fromkeys(columns), list(wanted)
    exact = {*wanted, *taken}
    loose = [name for name in offered if name not in exact]
    return {name: [name] if name in offered else columns_like(name, loose) for name in wanted}


def usual_spellings(labels: Sequence[str]) -> dict[str, float]:
    """Each label's index by the ways that it is often typed, for runtimes that can only compare text as it is."""
    cased = (case(label) for label in labels for case in (str, str.lower, str.upper, str.title, str.capitalize))
    forms = (unicodedata.normalize(form, text) for text in cased for form in ("NFC", "NFD"))
    texts = (frame.format(text) for text in dict.fromkeys((*labels, *forms)) for frame in FRAMES)
    return {text: float(index) for text in texts if (index := word_index(tuple(labels), text)) >= 0}
