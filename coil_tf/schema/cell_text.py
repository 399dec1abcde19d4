"""What one cell's text says: a number, a flag, a label or a gap."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

WORDS = dict.fromkeys(("true", "yes", "y", "t", "on", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0)
WORDS |= dict.fromkeys(("false", "no", "n", "f", "off", "falsch", "nein", "faux", "non", "falso"), 0.0)
MISSING = ("", "nan", "na", "n/a", "null", "none", "<na>")
GROUPED = {".": r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?", ",": r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"}
AFFIX = re.compile(r"(?<![^-+])[$€£¥] ?(?=[-+]?[\d.,])|(?<=\d) ?[$€£¥%]$")  # as a spreadsheet formats a cell
MEANT_AS_NUMBER = re.compile(r"^[-+(\[]?\s*[$€£¥]?\s*[-+]?[.,]?\d|\d[.,]\d")
SPREADSHEET_ERROR = re.compile(r"#[^\W\d].*[!?]|#¡.*|#n/[adv]|#n[vb]|#н/д|#+|err:\d+|-?1[.,]#\w+")
OUT_OF_RANGE = re.compile(r"[<>≤≥].*")
# Among numbers any word is a gap. Among words, only these can be told from a label.
STATUS = re.compile(
    r"bad([ _]?(input|value|data|quality))?|(comm|calc|sensor|scan)[ _]?(fail(ed|ure)?|error|off)|i/o timeout|no data"
    r"|not connect(ed)?|pt created|intf shut|invalid|uncertain|error|err|n/a|n\.a\.|<na>|null|\?+|-{2,}|\*+"
    r"|\[-\d+\] \D+|(no|bad|missing|invalid)[ _]?(good )?(data|results?|values?|samples?|reading)\b\D*"
    r"|(comms?|communications?|connection|link|signal|device|config\w*)[ _]?(lost|loss|fail(ed|ure)?|error|fault)"
    r"|(bad|uncertain)[ _:(-]*(no|comm|conf|dev|sens|out ?of|wait|last|init|sub)\D*|(scan|comms?) timeout"
    r"|(over|under|out of)[ _]?range|out of serv(ice)?|questionable|unreliable|stale|arc off-?line|unit down"
    r"|fehler|ungültig|störung|erreur|invalide|défaut|errore|erro|fout|sin datos|ошибка"
)
FAULTS = (
    "fault",
    "down",
    "fail",
    "failed",
    "offline",
    "suspect",
    "disabled",
)  # labels, unless they stand beside a number
GOOD_MARK = re.compile(r"(?<=\d) *[({\[](ok|good|overridden)[)}\]]( @ \w+)?$")  # the number stands
MARKED = re.compile(r"([^\d.,+-]*)[-+]?\d[\d.,]*(?:e[-+]?\d+)?(\D*)")  # a number, and what stands around it


def tidied(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(
            {0x2212: "-", 0x2013: "-", 0x2019: "'", 0x200B: "", 0xFEFF: ""}
        )
    return text.strip().strip("'\"").strip().lower()


def parse_number(text: str, decimal: str | None) -> float | None:
    """NaN for a missing value, None for what is no number. Without a known decimal mark, a comma is not guessed at."""
    text = GOOD_MARK.sub("", tidied(text))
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
    return bool(is_known_status(text) or OUT_OF_RANGE.fullmatch(tidy) or not MEANT_AS_NUMBER.search(tidy))


def is_known_status(text: str) -> bool:
    """Also a number with such a mark of poor quality before or after it, as in `??? 80.5` or `80.5 (Bad)`."""
    tidy = tidied(text[:200])
    if SPREADSHEET_ERROR.fullmatch(tidy) or STATUS.fullmatch(tidy):
        return True
    around = MARKED.fullmatch(tidy)
    mark = " ".join(around.groups()).strip(" ()[]{}:;@") if around else ""
    # `Error 3` may be a label, so a word counts only beside a fraction or in brackets.
    return bool(
        re.fullmatch(r"[?*!]+", mark) or (re.search(r"[.,(\[{]", tidy) and (STATUS.fullmatch(mark) or mark in FAULTS))
    )


def is_missing(text: str) -> bool:
    return tidied(text[:200]) in MISSING


def flag_value(text: str) -> float | None:
    return WORDS.get(tidied(text[:200]))


def label(text: str) -> str:
    text = text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip()
    return "" if text == "nan" else whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0+", text)) else text


def decimal_evidence(texts: Iterable[str]) -> tuple[Counter[str], dict[str, str]]:
    """Count the cells that prove each decimal mark, and give a cell with each that proves nothing, as 1,234."""
    proof, doubts = Counter[str](), {}
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(marks) == 1:
                proof[marks[0]] += 1
            elif marks:
                doubts["," if "," in text else "."] = text.strip()
    return proof, doubts


def proven_mark(proof: Counter[str]) -> str | None:
    return None if not proof.total() else "," if proof[","] > proof["."] else "."


def without_mark(value: float) -> str:
    """Write a number with an exponent, which no setting of the decimal mark can misread."""
    if not math.isfinite(value) or (value.is_integer() and abs(value) < 2**53):
        return str(int(value) if math.isfinite(value) else value)
    mantissa, _, exponent = repr(value).partition("e")
    whole, _, fraction = mantissa.partition(".")
    return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}"
