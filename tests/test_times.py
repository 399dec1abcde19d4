import datetime
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError
from coil_tf.logs.log import End
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import times
from coil_tf.logs.tables.cells import CellError
from coil_tf.logs.tables.episodes import clock
from coil_tf.logs.tables.formats import long, readings
from coil_tf.logs.tables.formats.table import Table, batches_of_rows
from coil_tf.schema.clock import Clock, week_hours


def read(*columns, size=7, known=None):
    arrays = [column if isinstance(column, pa.Array) else pa.array(column) for column in columns]
    column = times.TimeColumn(["Date", "Time"][: len(arrays)], known)
    for start in range(0, len(arrays[0]), size):
        column.add([array[start : start + size] for array in arrays])
    return column.finish()


def iso(micros):
    return micros.astype("datetime64[us]").astype("datetime64[s]").astype(str).tolist()


def every(minutes, count, start="2025-10-01"):
    return np.datetime64(start, "s") + np.arange(count) * np.timedelta64(60 * minutes, "s")


def cut(stamps, period=None, series=None):
    column = read([str(stamp) for stamp in stamps], size=1000)
    series = np.zeros(len(stamps), int) if series is None else np.array(series)
    return clock.cut(column, series, period, lambda rows, before: rows != before + 1)  # neighbours differ in values


@pytest.mark.parametrize(
    "cell",
    [
        "2025-10-13 14:30", "2025-10-13T14:30:00.000", " 2025/10/13 14:30:00 ", "2025-10-13 14:30:00,0000000",
        "13.10.2025 14:30", "13.10.25, 14:30 Uhr", "13/10/2025 14h30", "10/13/2025 2:30 PM", "10/13/25 02:30:00 p.m.",
        "13-Oct-25 14:30:00", "13OCT2025:14:30:00", "October 13th, 2025 at 2:30pm", "Mon Oct 13 14:30:00 2025",
        "Montag, 13. Oktober 2025 14:30", "13 octobre 2025 14:30", "13 de octubre de 2025 14:30", "13 ott 2025 14:30",
        "13 października 2025 14:30", "13 октября 2025 г. 14:30", "2025年10月13日 14:30", "14:30 13.10.2025",
        "20251013T143000", "20251013 1430", "202510131430", "20251013143000", "2025-10-13_14-30-00", "13.10.2025 14.30",
        "45943.604167", "45943,604167", 45943.604167, "1760365800", 1760365800000, 1760365800 * 10**6,
        1760365800 * 10**9, datetime.datetime(2025, 10, 13, 14, 30),
    ],
)  # fmt: skip
def test_a_time_in_any_usual_spelling(cell):
    assert iso(read([cell]).wall) == ["2025-10-13T14:30:00"]


@pytest.mark.parametrize(
    "cell",
    [
        "2025-10-13T14:30:00+02:00", "2025-10-13 14:30+0200", "2025-10-13 14:30:00+02", "13.10.2025 14:30 MESZ",
        "Mon, 13 Oct 2025 14:30:00 +0200", "2025-10-13T14:30:00+02:00[Europe/Berlin]", "10/13/2025 2:30 PM UTC+2",
        pa.array([1760358600], pa.timestamp("s", "+02:00")), pa.array([1760358600], pa.timestamp("s", "Europe/Berlin")),
    ],
)  # fmt: skip
def test_a_zone_moves_the_instant_and_not_the_wall_clock(cell):
    found = read(cell if isinstance(cell, pa.Array) else [cell])
    assert (iso(found.wall), iso(found.instants)) == (["2025-10-13T14:30:00"], ["2025-10-13T12:30:00"])
    assert week_hours(found.wall).tolist() == [14.5]


@given(
    st.datetimes(datetime.datetime(1995, 1, 1), datetime.datetime(2060, 1, 1)),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%y %H:%M:%S", "%d-%b-%y %H:%M", "%y-%m-%d %H:%M"]),
    st.randoms(use_true_random=False),
)
def test_the_order_of_day_and_month_is_settled_from_the_whole_column(start, spelling, random):
    stamps = [start.replace(second=0, microsecond=0) + datetime.timedelta(hours=7 * step) for step in range(20)]
    random.shuffle(stamps)
    assert iso(read([stamp.strftime(spelling) for stamp in stamps]).wall) == [stamp.isoformat() for stamp in stamps]


def test_one_ambiguous_day_is_refused_unless_the_log_settled_it():
    with pytest.raises(CoilError, match="2025-10-01 or 2025-01-10.*--date-order"):
        read(["01/10/2025 08:00", "01/10/2025 09:00"])
    assert iso(read(["01/10/2025 08:00"], known=Clock(order="mdy")).wall) == ["2025-01-10T08:00:00"]


@pytest.mark.parametrize("bad", ["", None, "Bad", "31/02/2025 10:00", "13/10/2025 25:00", "10/14/2025 10:00"])
def test_a_bad_cell_is_found_by_its_row(bad):
    with pytest.raises(CellError) as caught:
        read(["13/10/2025 10:00"] * 9 + [bad])
    assert caught.value.row == 9


@given(st.lists(st.text("0123456789 -/.:+TZapmOct\n", max_size=25), min_size=1, max_size=3))
def test_any_text_is_a_time_or_a_clear_refusal(texts):
    assert times.find_columns({"Time": pa.array(texts)}, None) in ([], ["Time"])
    try:
        assert len(read(texts).wall) == len(texts)
    except (CellError, CoilError) as error:
        assert "write" in str(error)


@pytest.mark.parametrize(
    "days, hours",
    [
        (["13.10.2025", "", "14.10.2025"], ["12:15 AM", "24:00", "1:00 pm"]),
        (["45943", "45943", "45944"], ["00:15:00", "1 day, 0:00:00", "1899-12-30 13:00:00"]),
        (pa.array([20374, 20375, 20375], pa.date32()), pa.array([900, 0, 46800], pa.time32("s"))),
        ([20251013, 20251013, 20251014], ["0:15", "24:00:00", "13:00"]),
    ],
)
def test_a_column_of_dates_and_one_of_times(days, hours):
    assert times.find_columns({"Datum": pa.array(days), "Uhrzeit": pa.array(hours)}, None) == ["Datum", "Uhrzeit"]
    assert iso(read(days, hours, size=1).wall) == ["2025-10-13T00:15:00", "2025-10-14T00:00:00", "2025-10-14T13:00:00"]


def test_times_are_found_by_names_and_values_together():
    sample = {
        "time": ["45000", "45001", "45002"],
        "counter": ["1760365800", "1760365860", "1760365920"],
        "firmware": ["1.2.10", "1.2.11", "1.2.12"],
        "obs": ["[1, 2, 2000]", "[1, 3, 2000]", "[1, 4, 2000]"],
        "Installed": ["2020-01-01"] * 3,
        "Aika": ["2025-10-13 10:00", "2025-10-13 10:15", "2025-10-13 10:30"],
    }
    sample = {name: pa.array(cells) for name, cells in sample.items()}
    assert times.find_columns(sample, None) == ["Aika"]
    assert times.find_columns(sample, "Counter") == ["counter"]
    assert times.find_columns({name: sample[name] for name in list(sample)[:4]}, None) == []


def test_days_by_the_clock_in_any_order_of_rows():
    stamps = every(60, 60, "2025-10-01T12:00")
    shuffle = np.random.default_rng(0).permutation(60)
    found = cut(stamps[shuffle])
    assert shuffle[found.rows].tolist() == list(range(60))
    assert (found.lengths.tolist(), found.labels) == ([12, 24, 24], ["2025-10-01", "2025-10-02", "2025-10-03"])
    assert found.ends.tolist() == [End.CUT_SHORT, End.TRUNCATED, End.TRUNCATED]
    assert found.continues.tolist() == [False, True, True]


def test_other_periods():
    assert cut(every(60, 24), "8h").labels == ["2025-10-01T00:00", "2025-10-01T08:00", "2025-10-01T16:00"]
    assert cut(every(10, 6), "30min").lengths.tolist() == [3, 3]
    assert cut(every(60, 24 * 12), "1w").labels == ["2025-09-29", "2025-10-06"]
    daily = cut(every(24 * 60, 14, "2025-10-06"))
    assert daily.lengths.tolist() == [7, 7] and "a day is too short" in daily.remarks.notes[0]
    for wrong in ("soon", "0d", "1M", "5min"):
        with pytest.raises(CoilError, match="--episode-every"):
            cut(every(60, 24), wrong)


def test_a_hole_ends_a_stretch_but_jitter_and_a_missed_sample_do_not():
    stamps = every(15, 96 * 3) + np.random.default_rng(0).integers(0, 60, 96 * 3)
    found = cut(np.delete(stamps, [10, 30, 31, 96, *range(120, 130)]))
    assert found.lengths.tolist() == [93, 23, 62, 96]
    assert found.ends.tolist() == [End.TRUNCATED, End.CUT_SHORT, End.CUT_SHORT, End.TRUNCATED]
    assert found.continues.tolist() == [False, True, False, True]


def test_a_plant_that_rests_at_night_has_whole_days():
    stamps = np.concatenate([every(30, 18 if day != 3 else 5, f"2025-10-0{day}T08:00") for day in range(1, 6)])
    assert (cut(stamps).ends == End.CUT_SHORT).tolist() == [False, False, True, False, False]


def test_dates_alone_with_many_rows_each_give_days():
    assert cut(np.repeat(every(24 * 60, 9).astype("datetime64[D]"), 24)).lengths.tolist() == [24] * 9


def test_a_column_of_hours_can_be_named_beside_the_dates():
    sample = {"Hour": pa.array([1, 24]), "Date": pa.array(["2025-10-13"] * 2)}
    assert times.find_columns(sample, "hour,date") == ["Date", "Hour"]
    assert iso(read(sample["Date"], sample["Hour"]).wall) == ["2025-10-13T01:00:00", "2025-10-14T00:00:00"]


def test_midnight_written_as_24_closes_its_day():
    assert cut([f"2025-10-0{day} {hour:02}:00" for day in (1, 2) for hour in range(1, 25)]).lengths.tolist() == [24, 24]


@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize("rows", ["as logged", "newest first", "sorted as text", "with offsets"])
@pytest.mark.parametrize("day, before, after", [("2025-03-29", 1, 2), ("2025-10-25", 2, 1)])
def test_a_change_of_the_clocks_makes_no_hole_and_loses_no_row(day, before, after, rows, minutes):
    hours = [24, 24 + before - after, 24]
    utc = every(minutes, sum(hours) * 60 // minutes, day) - np.timedelta64(before, "h")
    offsets = np.where(utc < np.datetime64(day) + np.timedelta64(25, "h"), before, after)
    local = utc + offsets.astype("timedelta64[h]")
    order = {"newest first": np.arange(len(utc))[::-1], "sorted as text": np.argsort(local, kind="stable")}.get(
        rows, np.arange(len(utc))
    )
    found = cut([f"{local[row]}+0{offsets[row]}:00" if rows == "with offsets" else local[row] for row in order])
    assert order[found.rows].tolist() == list(range(len(utc)))
    assert found.lengths.tolist() == [count * 60 // minutes for count in hours]
    assert (found.ends == End.TRUNCATED).all()


def test_series_are_cut_apart_and_repeats_dropped():
    stamps = every(60, 48)
    found = cut(np.repeat(stamps, 2), series=[0, 1] * 48)
    assert found.rows.tolist() == [*range(0, 96, 2), *range(1, 96, 2)]
    assert found.continues.tolist() == [False, True, False, True]
    overlapping = cut(np.concatenate([stamps[:30], stamps[24:]]))
    assert overlapping.lengths.tolist() == [24, 24] and "Dropped 6 rows" in overlapping.remarks.notes[0]
    coarse = cut(np.repeat(stamps, 4))
    assert coarse.rows.tolist() == list(range(192)) and "--episode" in coarse.remarks.warnings[0]


def widened(header, rows, **options):
    table = Table(header, batches_of_rows(enumerate([list(map(str, row)) for row in rows], 2), len(header)))
    with ExitStack() as stack:
        (wide,) = long.widened(iter([table]), ReadOptions(**options), stack)
        batches = [pa.record_batch(batch.columns, names=wide.names) for batch in wide.batches]
    return pa.Table.from_batches(batches).to_pydict()


@given(st.randoms(use_true_random=False))
def test_a_long_table_gives_the_cells_of_its_wide_one(random):
    wide = {
        "Zeit": [str(stamp) for stamp in every(15, 30)],
        "T": [random.choice(["20,5", "Bad", "7"]) for _ in range(30)],
        "Valve": [str(step) for step in range(30)],
        "Boost": [random.choice(["ON", "OFF"]) for _ in range(30)],
    }
    wide[random.choice(["T", "Valve"])][random.randrange(30)] = ""
    rows = [
        (time, tag, wide[tag][at]) for at, time in enumerate(wide["Zeit"]) for tag in list(wide)[1:] if wide[tag][at]
    ]
    random.shuffle(rows)
    assert widened(["Zeit", "Größe", "Betrag"], rows, action=("valve", "boost")) == wide


def test_a_long_file_gives_the_episodes_of_its_wide_one():
    random = np.random.default_rng(0)
    wide = pd.DataFrame(random.uniform(0, 9, (72, 3)).round(2), columns=["Room [°C]", "Valve [%]", "Cost [€]"])
    wide = wide.assign(Timestamp=every(60, 72), Boost=random.choice(["ON", "OFF"], 72))
    wide.to_csv("wide.csv", index=False)
    wide.melt("Timestamp", var_name="Tag", value_name="Value").to_csv("long.csv", index=False)
    first, second = (coil_tf.load_dataset(name, action="Valve,Boost") for name in ("wide.csv", "long.csv"))
    assert first.spec == second.spec
    for index in range(3):
        np.testing.assert_equal(*(dataset.episode(index) for dataset in (first, second)))


def test_tags_sampled_at_other_times_give_their_latest_earlier_value():
    steps = every(10, 12)
    rows = [(time, "Valve", at) for at, time in enumerate(steps)]
    rows += [(time + 2, "Boost", at) for at, time in enumerate(steps)]
    rows += [(time + 2, "T", at) for at, time in enumerate(every(5, 8))]
    rows += [(steps[0], "Setpoint", 19), (steps[5] + 1, "Setpoint", 21)]
    wide = widened(["time", "tag", "value"], rows, action=("Valve", "Boost"))
    assert wide["Valve"] == wide["Boost"] == [str(at) for at in range(12)]
    assert wide["T"] == ["", "1", "3", "5", "7", "7", *[""] * 6]  # the sensor falls silent
    assert wide["Setpoint"] == ["19"] * 6 + ["21"] * 6


def test_quality_units_and_sites_of_a_long_table():
    rows = [
        (time, site, tag, f"{site}{at}", "Bad" if (at, tag) == (1, "T") else "Good", unit, f"about {tag}")
        for site in "ab"
        for at, time in enumerate(every(10, 2))
        for tag, unit in (("T", "°C"), ("action", ""))
    ]
    wide = widened(["Timestamp", "Where", "TagName", "Value", "Quality", "Unit", "Description"], rows)
    del wide["Timestamp"]
    assert wide == {"Where": list("aabb"), "T [°C]": ["a0", "", "b0", ""], "action": ["a0", "a1", "b0", "b1"]}


def test_a_repeated_hour_of_a_long_table_keeps_both_runs():
    stamps = [*every(30, 6, "2025-10-26"), *every(30, 6, "2025-10-26T02:00")]
    rows = [(time, tag, at) for at, time in enumerate(stamps) for tag in ("T", "action")]
    assert widened(["time", "tag", "value"], rows)["T"] == [str(at) for at in range(12)]


def test_a_wide_table_with_such_names_passes_through():
    rows = [(time, "pump", 1, 2) for time in every(10, 3)]
    assert list(widened(["time", "name", "value", "action"], rows)) == ["time", "name", "value", "action"]
    assert list(widened(["time", "name", "value", "Valve"], rows, action=("valve",)))[3] == "Valve"


def test_too_many_tags_are_refused():
    rows = [("2025-10-01", f"tag {tag}", 1) for tag in range(readings.MOST_TAGS + 1)]
    with pytest.raises(CoilError, match="more than 2,000 different tags"):
        widened(["time", "tag", "value"], rows)
