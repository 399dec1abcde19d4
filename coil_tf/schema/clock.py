"""A log's clock: its zone, its sampling step, and what counts as a hole in time. Times are in microseconds."""

from dataclasses import dataclass

import numpy as np

from coil_tf.base.text import number

SECOND = 10**6
MINUTE, HOUR, DAY, WEEK = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND, 604_800 * SECOND
FIRST_MONDAY = 4 * DAY
UNITS = {
    WEEK: ("w", "wk", "week", "weeks"),
    DAY: ("d", "day", "days"),
    HOUR: ("h", "hr", "hour", "hours"),
    MINUTE: ("min", "m", "mins", "minute", "minutes"),
    SECOND: ("s", "sec", "second", "seconds"),
}
HOLE_STEPS = 4.5  # so three missed samples in a row are no hole, and four are one
HOLE_SHARE = 1 / 200  # of the period, or of a day at most: in a day of seconds, a minute's pause is no hole
STEP_SAMPLE = 2**16
OTHER_STEP = 1.4  # times longer or shorter; anything less is jitter
MONTHS = (3, 4, 9, 10, 11)  # in which the clocks change
FIRST_NIGHT, NIGHT = 3 * DAY - 2 * HOUR, 7 * HOUR  # Saturday 22:00 to Sunday 05:00


@dataclass(frozen=True)
class Clock:
    columns: tuple[str, ...] = ()
    order: str | None = None  # of day, month and year, where the spelling leaves a choice
    offset: int | None = None  # minutes ahead of UTC at the log's end, if it names a zone
    offsets: tuple[int, ...] = ()  # all that it names
    step: int | None = None  # between rows, if they keep a steady rate
    pause: int | None = None  # the longest between rows that is no hole. Older policies have none
    elapsed: bool = False  # it counts hours since a start, and has no dates
    every: str | None = None  # the period of an episode, if the clock cut them

    def shift(self, offset: int) -> int:
        """Return what moves a time at this offset to the log's wall clock. An hour's difference is summer time."""
        if self.offset is None or offset in self.offsets:
            return 0
        same_place = (offset == 0) == (self.offset == 0) and abs(offset - self.offset) <= 60
        return 0 if same_place else (self.offset - offset) * MINUTE

    def off_step(self, gaps: np.ndarray, earlier: np.ndarray, remembers: bool) -> np.ndarray:
        """Flag rows that come at another rate than the log's, by the time since the last row and the time before that.

        One odd gap matters only to a policy that remembers, and not if it is a hole, after which that starts anew.
        """
        if not self.step:
            return np.zeros(len(gaps), bool)
        odd = (gaps > 0) & ((gaps > OTHER_STEP * self.step) | (gaps * OTHER_STEP < self.step))
        return np.asarray(odd & ((np.abs(gaps - earlier) <= gaps / 10) | (remembers & (gaps <= (self.pause or 0)))))


def week_hours(wall: np.ndarray) -> np.ndarray:
    """Hours since Monday 00:00."""
    return np.asarray((wall - FIRST_MONDAY) % WEEK / HOUR, np.float32)


def duration(micros: float) -> str:
    """As --episode-every takes it."""
    whole = (unit for unit in UNITS if micros >= unit and (micros % unit == 0 or micros >= 10 * unit))
    unit = next(whole, SECOND)
    return f"{number(micros / unit)}{UNITS[unit][0]}"


def usual_step(instants: np.ndarray) -> float:
    """For sorted times: the gap that three in four do not exceed. 0 if there is none."""
    stride = max(1, len(instants) // STEP_SAMPLE) | 1
    gaps = instants[1::stride] - instants[:-1:stride]
    gaps = gaps[gaps > 0] if (gaps > 0).sum() > 100 else np.diff(np.unique(instants))
    return float(np.sort(gaps)[3 * (len(gaps) - 1) // 4]) if len(gaps) else 0.0


def on_a_night_of_change(wall: np.ndarray) -> np.ndarray:
    found = (wall - FIRST_NIGHT) % WEEK <= NIGHT
    months = wall[found].astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    found[found] = np.isin(months, MONTHS)
    return np.asarray(found)


def elapsed(gaps: np.ndarray, wall_before: np.ndarray) -> np.ndarray:
    """Return the gaps between times without a zone, less an hour that the clocks may have skipped."""
    return np.asarray(gaps - HOUR * (on_a_night_of_change(wall_before) & (gaps > HOUR)))
