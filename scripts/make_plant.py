"""Write the bundled plant log: a simulated cold store, run by four operators of differing skill.

usage: python scripts/make_plant.py          writes the log, and the next day's readings
       python scripts/make_plant.py RUN      prints what a day costs under each operator, and under RUN's policy
"""

import csv
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import coil_tf
from coil_tf.data.convert import BUNDLED

FIRST_DAY, DAYS, STEP = datetime(2025, 5, 5), 140, timedelta(minutes=30)
STEPS_A_DAY = timedelta(days=1) // STEP
HOURS_A_STEP = STEP / timedelta(hours=1)
WARMEST = 4.0  # °C; above this, goods spoil
COLDEST = 1.0  # and below this, they freeze
COMPRESSOR_KW, BOOSTER_KW = 30.0, 22.0

Row = dict[str, Any]
Control = Callable[[Row], tuple[float, bool]]


@dataclass(frozen=True)
class Operator:
    aim: float  # °C
    gain: float  # % of the compressor for each degree off the aim
    booster_from: float  # °C
    reads_the_weather: bool
    jitter: float  # %

    def control(self, random: np.random.Generator) -> Control:
        def act(row: Row) -> tuple[float, bool]:
            room = row["Room [°C]"]
            steady = 100 * warming(row) / cooling(100, False) if self.reads_the_weather else 45
            speed = steady + self.gain * (room - self.aim) + random.normal(0, self.jitter)
            return float(np.clip(speed, 0, 100)), room > self.booster_from or (self.reads_the_weather and speed > 100)

        return act


OPERATORS = {
    "Ada": Operator(aim=3.3, gain=35, booster_from=4.2, reads_the_weather=True, jitter=2),
    "Ben": Operator(aim=1.8, gain=25, booster_from=2.8, reads_the_weather=False, jitter=5),
    "Cleo": Operator(aim=4.3, gain=20, booster_from=6.0, reads_the_weather=False, jitter=5),
    "Dev": Operator(aim=2.5, gain=70, booster_from=2.9, reads_the_weather=False, jitter=15),
}


def warming(row: Row) -> float:
    """Degrees a step, through the walls and the door."""
    return float((0.055 if row["Door"] == "Open" else 0.028) * (row["Outside [°C]"] - row["Room [°C]"]))


def cooling(speed: float, booster: bool) -> float:
    return 0.011 * speed + 0.5 * booster


def day(date: datetime, control: Control, weather: np.random.Generator) -> Iterator[Row]:
    room, mean_outside = weather.uniform(2.5, 3.8), weather.uniform(17, 23)
    for step in range(STEPS_A_DAY):
        hour = step * HOURS_A_STEP
        outside = mean_outside + 5 * np.sin((hour - 9) * np.pi / 12) + weather.normal(0, 0.3)
        row = {
            "Time": f"{date + step * STEP:%Y-%m-%d %H:%M}",
            "Room [°C]": round(room, 2),
            "Outside [°C]": round(float(outside), 1),
            "Price [ct/kWh]": round((28 if 7 <= hour < 20 else 18) + weather.normal(0, 1), 1),
            "Door": "Open" if weather.random() < (0.3 if 6 <= hour < 18 else 0.03) else "Closed",
        }
        speed, booster = control(row)
        room += warming(row) - cooling(speed, booster) + weather.normal(0, 0.04)
        kilowatts = COMPRESSOR_KW * (speed / 100) ** 1.5 + BOOSTER_KW * booster
        spoiled = 4 * (max(room - WARMEST, 0) + max(COLDEST - room, 0))
        cost = kilowatts * HOURS_A_STEP * row["Price [ct/kWh]"] / 100 + spoiled
        yield row | {"Compressor [%]": round(speed), "Booster": "On" if booster else "Off", "Cost [€]": round(cost, 2)}


def history(random: np.random.Generator) -> list[Row]:
    rows = []
    for index in range(DAYS):
        name = list(OPERATORS)[random.integers(len(OPERATORS))]
        date = FIRST_DAY + timedelta(days=index)
        rows += [row | {"Operator": name} for row in day(date, OPERATORS[name].control(random), random)]
    for column, word, count in (
        ("Room [°C]", "Bad", 14),
        ("Outside [°C]", "I/O Timeout", 9),
        ("Outside [°C]", -9999, 2),
    ):
        for place in random.choice(np.arange(1, len(rows)), count, replace=False):
            rows[place][column] = word
    outage = 60 * STEPS_A_DAY + 20
    return rows[:outage] + rows[outage + 9 :]


def tomorrow(random: np.random.Generator) -> list[Row]:
    rows = list(day(FIRST_DAY + timedelta(days=DAYS), OPERATORS["Ada"].control(random), random))
    rows[17]["Room [°C]"] = "Bad"
    rows[30]["Outside [°C]"] = round(rows[30]["Outside [°C]"] * 1.8 + 32, 1)  # a reading in °F
    return [{name: row[name] for name in list(row)[: list(row).index("Compressor [%]")]} for row in rows]


def write(path: Path, rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    print(f"{path.name}: {len(rows)} rows, {path.stat().st_size / 1e3:.0f} kB")


def daily_cost(control: Control, days: int = 50) -> float:
    """On days after the log's, with the same weather for every control."""
    weather, dates = np.random.default_rng(1), (FIRST_DAY + timedelta(days=DAYS + index) for index in range(days))
    return float(sum(row["Cost [€]"] for date in dates for row in day(date, control, weather)) / days)


def compare(run: str) -> None:
    actor = coil_tf.load_policy(run)

    def policy(row: Row) -> tuple[float, bool]:
        speed, booster = actor(row)
        return float(speed), bool(booster)

    controls = {name: operator.control(np.random.default_rng(2)) for name, operator in OPERATORS.items()}
    for name, control in (controls | {"the policy": policy}).items():
        print(f"{name}: {daily_cost(control):.1f} € a day")


def main() -> None:
    random = np.random.default_rng(0)
    write(BUNDLED["demo-plant"], history(random))
    write(BUNDLED["demo-plant-tomorrow"], tomorrow(random))


if __name__ == "__main__":
    if len(sys.argv) > 2:
        sys.exit(__doc__)
    compare(sys.argv[1]) if len(sys.argv) == 2 else main()
