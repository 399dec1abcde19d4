"""What one cell's text says: a number, a flag, a label or a gap."""

import math
import re
import unicodedata

WORDS = dict.fromkeys(("true", "yes", "y", "t", "on", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0)
WORDS |= dict.fromkeys(("false", "no", "n", "f", "off", "falsch", "nein", "faux", "non", "falso"), 0.0)
MISSING = ("", "nan", "na", "n/a", "null", "none", "<na>")
GROUPED = {".": r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?", ",": r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"}
AFFIX = re.compile(r"(?<![^-+])[$€£¥] ?(?=[-+]?[\d.,])|(?<=\d) ?[$€£¥%]$")  # as a spreadsheet formats a cell
MEANT_AS_NUMBER = re.compile(r"^[-+(\[]?\s*[$€£¥]?\s*[-+]?[.,]?\d|\d[.,]\d")
SPREADSHEET_ERROR = re.compile(r"#[^\W\d].*[!?]|#¡.*|#n/[adv]|#n[vb]|#н/д|#+|err:\d+|-?1[.,]#\w+")
OUT_OF_RANGE = re.compile(r"[<>≤≥].*|\[-\d+\] \D+")  # or a historian's code with its text
# Among numbers any word is a gap. Among words, only these can be told from a label.
STATUS = re.compile(
    r"bad([ _]?(input|value|data|quality))?|(comm|calc|sensor|scan)[ _]?(fail(ed|ure)?|error|off)|i/o timeout|no data"
    r"|not connect(ed)?|pt created|intf shut|invalid|uncertain|error|err|n/a|n\.a\.|<na>|null|\?+|-{2,}|\*+"
    r"|fehler|ungültig|störung|erreur|invalide|défaut|errore|erro|fout|sin datos|ошибка"
)


def tidied(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(
            {0x2212: "-", 0x2013: "-", 0x2019: "'", 0x200B: "", 0xFEFF: ""}
        )
    return text.strip().strip("'\"").strip().lower()


def parse_number(text: str, decimal: str | None) -> float | None:
    """NaN for a missing value, None for what is no number. Without a known decimal mark, a comma is not guessed at."""
    text = tidied(text)
    if text in MISSING or text in WORDS:
        return WORDS.get(text, math.nan)
    if len(text) > 1 and len(AFFIX.findall(text)) == 1:
        text = AFFIX.sub("", text)
    if negative := re.fullmatch(r"\(([\d.,']*\d)\)|([\d.,' ]+)-", text):  # as accountants write them
        text = "-" + (negative[1] or negative[2])
    if re.fullmatch(GROUPED[decimal or "."], text) and (decimal or "," not in text):
        text = re.sub("[. ']" if decimal == "," else "[, ']", "", text)
    elif decimal == "," and "." in text:
        return None
    try:
        return None if "_" in text else float(text.replace(",", ".") if decimal == "," else text)
    except ValueError:
        return None


def is_status(text: str) -> bool:
    """Whether a cell that is no number stands in for one, as `Bad` and `#N/A` do. `1,5` and `3 m` are misread ones."""
    tidy = tidied(text[:200])
    return bool(SPREADSHEET_ERROR.fullmatch(tidy) or OUT_OF_RANGE.fullmatch(tidy) or not MEANT_AS_NUMBER.search(tidy))


def is_known_status(text: str) -> bool:
    tidy = tidied(text[:200])
    return bool(SPREADSHEET_ERROR.fullmatch(tidy) or STATUS.fullmatch(tidy))


def is_missing(text: str) -> bool:
    return tidied(text[:200]) in MISSING


def flag_value(text: str) -> float | None:
    return WORDS.get(tidied(text[:200]))


def label(text: str) -> str:
    text = text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip()
    return "" if text == "nan" else whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0+", text)) else text
