"""What is never guessed, and that the advice in each refusal gives the right value."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from profile_files import DAY, HOUR, NOON, advice, read, save

from voltpursuit.federates.profiles.clock import Span
from voltpursuit.solver.errors import InputError

FIRST = dt.datetime(2024, 6, 13)
NEW_YORK = ZoneInfo("America/New_York")
WHOLE_DAY = Span(0, DAY - 60)


def hourly(headings, row, hours=range(24), first=FIRST):
    """`v` is 10 for each hour since `first`."""
    lines = (row.format(t=first + dt.timedelta(hours=k), v=10 * k, k=k) + "\n" for k in hours)
    return f"{headings}\n" + "".join(lines)


def case(text, cause, right=120, span=NOON, offer=0, **keys):
    return pytest.param(text, cause, right, span, offer, keys, id=cause)


SUN = hourly("time,ghi", "{t},{v}")
LOAD = {"quantity": "load", "scale": 1}
RISING = "time,value\n" + "".join(
    f"{FIRST + dt.timedelta(hours=k)},{5 * k * k}\n" for k in range(25)
)
MARCH = hourly("time,ghi", "{t},{k}", range(96), dt.datetime(2024, 3, 9))
MARCH_11 = Span(12 * HOUR, 13 * HOUR, dt.date(2024, 3, 11), NEW_YORK)
FOLLOWED = [
    case(hourly("time,GHI 1,Clearsky GHI,GHI 2", "{t},{v},900,7"), "several columns"),
    case(hourly("time,ghi,ghi", "{t},{v},7"), "could be the irradiance: 'ghi', 'ghi'"),
    case(hourly("time,x,x", "{t},{v},7"), "are all headed", column="x"),
    case("month,year\n6,2024\n" + hourly("time,T,G(h)", "{t},7,{v}"), "no column", column="2024"),
    case(hourly("time,ghi", "{t},0.{v:03}"), "looks like kW/m²"),
    case(hourly("time,ghi", "{t},0.{v:03}"), "peaks at 0.23", 0.12, offer=1),
    case(SUN, "which is no sun", 12000 / 23, peak=1),
    case(hourly("time,ghi", "{t},{v}00"), "more than the sun gives", 12000 / 23),
    case(hourly("time,PV (kW)", "{t},{v}"), "is a power, not W", 12000 / 23),
    case(hourly("time,MW", "{t},{v}"), "not a multiplier", 12 / 23, quantity="load"),
    case(hourly("time,load", "{t},{v}"), "kW or percent", 1.2, offer=1, quantity="load"),
    case(SUN.replace(",120", ",32767").replace(",50\n", ",4444\n"), "32767 W/m² is more"),
    case(SUN.replace(",120", ',"off, ""wet"""').replace(",50\n", ",x\n"), "number", missing="x"),
    case(hourly("time;ghi", "{t};1,{k:03}"), "could be a decimal", 1012),
    case("time,ghi\n43200,120\n46800,130\n", "numbers without a unit"),
    case(hourly("ghi", "{v}"), "has no times"),
    case(hourly("time,ghi", "01/02/2024 {t:%R},{v}"), "ambiguous", date=dt.date(2024, 2, 1)),
    case(hourly("time,ghi", "{t},{v}", range(1, 25)), "01:00 to", 125, WHOLE_DAY),
    case(hourly("time,ghi", "{t},{v}", range(18, 60)), "has 2024-06-13 18:00", 360),
    case(SUN, "needs 2025-01-01", span=Span(12 * HOUR, 13 * HOUR, dt.date(2025, 1, 1))),
    case(SUN, "no end", span=Span(12 * HOUR, None)),
    case(hourly("time,ghi", "{t},{v}", range(6, 20)), "whole days", repeat=True),
    case(
        hourly("time,ghi", "{t},{v}", [*range(5), *range(9, 11), *range(17, 48)]),
        "a gap",
        span=WHOLE_DAY,
    ),
    case(MARCH, "skip 2024-03-10 02:00", 59, MARCH_11),
    case(MARCH, "for daylight saving", 60, MARCH_11, offer=1),
    case(
        hourly("time,ghi", "{t},{v}", first=dt.datetime(2024, 10, 27)) + "2024-10-27 02:00:00,25\n",
        "another value",
        110,
        WHOLE_DAY,
    ),
    case(RISING, "running total", **LOAD),
    case(RISING, "hardly ever falls", 720, offer=1, **LOAD),
    case(hourly("id,time,kW", "a,{t},{v}\nb,{t},7"), "by 'id': a, b", **LOAD),
    case(hourly("id,time,kW", "a,{t},{v}\nb,{t:%F %R}:07,7"), "several series", **LOAD),
    case(hourly("no,time,Load", "1,{t},{v}\n2,{t},7"), "by 'no': 1, 2", offer=None, **LOAD),
    case(
        hourly("meter,time,flow,kW", "a,{t},Export,7\na,{t},Import,{v}\nb,{t},Import,7"),
        "by 'flow'",
        meter="A",
        **LOAD,
    ),
]


@pytest.mark.parametrize(("text", "cause", "right", "span", "offer", "keys"), FOLLOWED)
def test_advice_works(tmp_path, text, cause, right, span, offer, keys):
    path = save(tmp_path, text)
    offers = advice(lambda: read(path, span, **keys), cause)
    for taken in offers if offer is None else [offers[offer]]:
        keys = keys | taken
    assert read(path, span, **keys).at(12 * HOUR) == pytest.approx(right)


@pytest.mark.parametrize(
    ("headings", "quantity"),
    [
        ("H_sun,T2m", "irradiance"),
        ("DNI,Ozone", "irradiance"),
        ("Solar Zenith Angle,Solar noon", "irradiance"),
        ("Clearsky GHI,Pyranometer", "irradiance"),
        ("Longwave (W/m2),Battery", "irradiance"),
        ("Download speed,Feeder 7", "load"),
        ("Gas demand,Reactive load", "load"),
        ("Consumption day,Consumption night", "load"),
    ],
)
def test_a_weak_likeness_is_neither_taken_nor_suggested(tmp_path, headings, quantity):
    path = save(tmp_path, hourly(f"time,{headings}", "{t},{k},{v}"))
    assert advice(lambda: read(path, NOON, quantity, scale=1), "column") == []
    assert read(path, NOON, quantity, scale=1, column=3).at(12 * HOUR) == 120


@pytest.mark.parametrize(
    ("headings", "quantity"),
    [
        ("Clearsky GHI,GHI", "irradiance"),
        ("H_sun,G(i)", "irradiance"),
        ("load,sun", "irradiance"),
        ("Temperature,Sensor 2 (W/m2)", "irradiance"),
        ("Quality flag,Pyranometer", "irradiance"),
        ("Load forecast,Load", "load"),
        ("Export kW,Import kW", "load"),
        ("Voltage,Feeder 7 (kW)", "load"),
    ],
)
def test_a_heading_that_leaves_no_doubt_is_taken(tmp_path, headings, quantity):
    path = save(tmp_path, hourly(f"time,{headings}", "{t},{k},{v}"))
    assert read(path, NOON, quantity, scale=1).at(12 * HOUR) == 120


def test_a_code_stored_in_single_precision_is_matched(tmp_path):
    values = np.array([500, 5432.1098, 700], np.float32)
    pq.write_table(pa.table({"time": ["12:00", "12:30", "13:00"], "ghi": values}), tmp_path / "p")
    (offer,) = advice(lambda: read(tmp_path / "p"), "more than the sun")
    for keys in (offer, {"missing": 5432.11}):
        assert read(tmp_path / "p", **keys).at(12.5 * HOUR) == 600


def test_a_skipped_hour_matters_only_if_it_puts_the_run_in_doubt(tmp_path):
    winter = Span(12 * HOUR, 13 * HOUR, dt.date(2024, 3, 9), NEW_YORK)
    assert read(save(tmp_path, MARCH), winter).at(12 * HOUR) == 12
    hour_ending = MARCH.replace("2024-03-10 03:00:00,27\n", "")
    assert read(save(tmp_path, hour_ending), MARCH_11).at(12 * HOUR) == 60


def totals(tmp_path, values, heading="Import (kWh)", **keys):
    rows = (f"{FIRST + dt.timedelta(minutes=30 * k)},{v}\n" for k, v in enumerate(values))
    path = save(tmp_path, f"time,{heading}\n" + "".join(rows))
    return read(path, Span(0, 1800 * (len(values) - 2)), "load", scale=1, **keys)


def test_a_running_total_survives_dropouts_and_restarts(tmp_path):
    register = [4000 + k for k in range(96)]
    register[20:22], register[50] = [0, 0], ""
    register[70:] = range(26)  # a new meter
    daily = [k % 48 for k in range(1, 144)]
    for values in (register, daily):
        profile = totals(tmp_path, values)
        assert set(profile.values) == {2}
        assert "a running total" in profile.origin


@pytest.mark.parametrize(
    "values", [[1] * 40 + [2] * 8, [0, 0, 3, 3] * 12, [*range(1, 25), *range(24, 0, -1)]]
)
def test_energy_in_each_step_is_no_running_total(tmp_path, values):
    assert totals(tmp_path, values).values.tolist() == values[:-1]


def test_an_energy_that_never_changes_is_pointed_out(tmp_path):
    assert "add cumulative = true" in totals(tmp_path, [32.1] * 9).notices[0]
    assert set(totals(tmp_path, [32.1] * 9, cumulative=True).values) == {0}


def test_the_hour_that_comes_twice_in_rows_sorted_by_their_stamps(tmp_path):
    day = dt.date(2024, 11, 3)
    first = dt.datetime.combine(day, dt.time(), NEW_YORK).astimezone(dt.UTC)
    times = [(first + dt.timedelta(minutes=15 * k)).astimezone(NEW_YORK) for k in range(20)]
    rows = sorted(f"{t:%F %R},{k + 10}\n" for k, t in enumerate(times))
    profile = read(save(tmp_path, "".join(rows)), Span(0, 19 * 900, day, NEW_YORK))
    assert profile.values.tolist() == list(range(10, 30))


def test_whole_numbers_under_the_heading_of_a_meter_are_no_names(tmp_path):
    watts = np.random.default_rng(0).integers(1, 5, 24)
    text = "time,house,shop\n" + "".join(f"{k}:00,{w},{k}\n" for k, w in enumerate(watts))
    assert read(save(tmp_path, text), NOON, "load", column="shop", scale=1).at(12 * HOUR) == 12


def test_two_series_with_nothing_to_tell_them_apart_are_named(tmp_path):
    with pytest.raises(InputError, match=r"so have many times\. Save each series"):
        read(save(tmp_path, hourly("time,ghi", "{t},{v}\n{t},{k}")))


def test_what_was_read_is_told(tmp_path):
    text = hourly("End time (MST),Temp,Demand [kW]", "{t},20,{v}", range(1, 25))
    assert read(save(tmp_path, text), NOON, "load", peak=0.8).origin == (
        "p.csv (delimited text): 'Demand [kW]' in kW, peak 240 kW, played as 0.8 pu, at"
        " 2024-06-13 23:30; 2024-06-13 00:00 to 2024-06-14 00:00, means over 1 h stamped at their"
        " end, stamps in UTC-07:00, played from 2024-06-13 12:00"
    )
