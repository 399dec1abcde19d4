"""What stands around a time of day: a date in any usual spelling, AM or PM, and a zone."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
NO_DAY = -(2**31)
# English, German, French, Spanish, Italian, Portuguese, Dutch, Nordic, Polish and Russian. Any start of a name will do.
MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari stycznia styczen январь января",
    "february februar fevrier febrero febbraio fevereiro februari lutego luty февраль февраля",
    "march marz maerz mrz mars marzo marco maart mrt marts marca marzec марта",
    "april avril abril aprile kwietnia kwiecien апрель апреля",
    "may mai mayo maggio maio mei maja маи мая",
    "june juni juin junio giugno junho czerwca czerwiec июнь июня",
    "july juli juillet julio luglio julho lipca lipiec июль июля",
    "august aout agosto augustus augusti sierpnia sierpien августа",
    "september septembre septiembre settembre setembro wrzesnia wrzesien сентябрь сентября",
    "october oktober octobre octubre ottobre outubro pazdziernika октябрь октября",
    "november novembre noviembre novembro listopada ноябрь ноября",
    "december dezember decembre diciembre dicembre dezembro desember grudnia grudzien декабрь декабря",
)
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2,
    "eest": 3, "msk": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4, "cst": -6,
    "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
MERIDIEM = re.compile(r"(?<![^\W\d])([ap])\.? ?m\b\.?")
OFFSET = re.compile(r"\s*(?:utc|gmt)?\s*([+-])(\d\d?)(?::?(\d\d))?(?![\d./-])")
ZONE_NAME = re.compile(r"\[.*\]|\(.*\)|\b[a-z]+/[a-z_/]+")
MOST_WORDS = 5  # a weekday, a month, a zone and the likes of "de" or "Uhr"; more is a sentence


class Spelling(NamedTuple):
    days: tuple[int, ...]  # since 1970, as read in each of ORDERS; NO_DAY where that makes no date
    half: int  # 0 for AM, 1 for PM, and -1 on a 24-hour clock
    offset: int | None  # minutes ahead of UTC


@functools.lru_cache(maxsize=4096)
def read(before: str, after: str) -> Spelling:
    """`before` and `after` are the cell's text on either side of its time of day."""
    before, after = _folded(before), ZONE_NAME.sub(" ", _folded(after))
    half, offset = -1, None
    if meridiem := MERIDIEM.search(after):
        half, after = "ap".index(meridiem[1]), MERIDIEM.sub(" ", after)
    if shift := OFFSET.match(after):
        offset = (int(shift[2]) * 60 + int(shift[3] or 0)) * (-1 if shift[1] == "-" else 1)
        after = after[shift.end() :]
    text = f"{before} {after}"
    if offset is None:
        offset = next((60 * ZONE_HOURS[word] for word in re.findall("[a-z]+", after) if word in ZONE_HOURS), None)
    return Spelling(tuple(_day(text, order) for order in ORDERS), half, offset)


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text[:100].lower().replace("\u2212", "-"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@functools.lru_cache(maxsize=256)
def _month(word: str) -> int | None:
    found = [number for number, names in enumerate(MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def _day(text: str, order: str) -> int:
    numbers, words = re.findall("[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    months = list(filter(None, map(_month, words)))
    if len(words) > MOST_WORDS:
        return NO_DAY
    if len(numbers) == 1 and len(numbers[0]) == 8 and not set(words) - {"t", *ZONE_HOURS}:
        year, month, day = numbers[0][:4], numbers[0][4:6], numbers[0][6:]
    elif len(numbers) == 2 and months:
        month = str(months[-1])  # the last, since "mar" may be a Tuesday
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[1]) != 4)
        year, day = numbers if year_first else numbers[::-1]
    elif len(numbers) == 3 and len(numbers[0]) == 4:
        year, month, day = numbers
    elif len(numbers) == 3 and not (order == "mdy" and re.search(r"\d\. ?\d", text)):  # dots never follow a month
        year, month, day = (numbers[order.index(part)] for part in "ymd")
    else:
        return NO_DAY
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return NO_DAY
    century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
    try:
        date = datetime.date(century + int(year), int(month), int(day))
    except ValueError:
        return NO_DAY
    return (date - datetime.date(1970, 1, 1)).days if 1800 <= date.year <= 2200 else NO_DAY
