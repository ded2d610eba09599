import datetime as dt
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from profile_files import DAY, HOUR, read

from voltpursuit.federates.profiles.clock import Span
from voltpursuit.federates.profiles.formats import table
from voltpursuit.solver.errors import InputError

DENVER = ZoneInfo("America/Denver")
TIMES = [dt.datetime(2024, 6, 13, 12) + dt.timedelta(minutes=30 * k) for k in range(3)]
VALUES = [987.5, 1012.25, 640.0]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("profiles")

    def save(text, name="sun.csv", encoding="utf-8"):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return folder / name

    return save


def rows(row, values=VALUES):
    return "".join(row.format(t=t, v=v) + "\n" for t, v in zip(TIMES, values, strict=True))


def minutes(values, first=dt.datetime(2024, 6, 13), form="%H:%M", step=1):
    """A row for each value; None leaves the row out."""
    times = (first + dt.timedelta(minutes=k * step) for k in range(len(values)))
    pairs = zip(times, values, strict=True)
    return "time,value\n" + "".join(f"{t:{form}},{v}\n" for t, v in pairs if v is not None)


CLEAN = rows("{t:%H:%M},{v}")
COMMAS = ["987,5", "1012,25", "640"]
SAME = {
    "no heading": CLEAN,
    "titles": "Site 7, roof\nExported: 2024-06-14 08:00\n\ntime,ghi\n" + CLEAN,
    "date as a title": "2024-06-13\ntime,ghi\n" + CLEAN,
    "metadata": "Station,Mesa\nLatitude,39.7\nExported,2024-06-14\ntime,ghi\n" + CLEAN,
    "metadata with a unit": "Site,Wind farm\nCapacity,5 kW\ntime,value\n" + CLEAN,
    "logger": "TOA5,roof\nTIMESTAMP,RECORD,Solar,Battery\nTS,RN,W/m^2,Volts\n,,Avg,Smp\n"
    + rows('"{t}",7,{v},12.5'),
    "comments and fences": "```csv\n# from the roof\ntime,ghi\n" + CLEAN + "```\n",
    "units row": "time,ghi\nhh:mm,kW/m²\n" + rows("{t:%H:%M},{v}", [0.9875, 1.01225, 0.64]),
    "blank rows": "time,ghi\n\n" + CLEAN.replace("\n", "\n  \n,\n"),
    "totals": "time,ghi\n" + CLEAN + "Total,2639.75\nSource: the roof\n",
    "trailing separators": "time,ghi,\n" + rows("{t:%H:%M},{v},,"),
    "ragged remarks": 'time,ghi,note\n12:00,987.5\n12:30,1012.25,"wet,\ndome"\n13:00,640,5" snow\n',
    "quoted": '"time", "ghi"\n' + rows('"{t:%H:%M}", "{v:,}"'),
    "unsorted, one row twice": "13:00,640\n12:00,987.5\n12:30,1012.25\n12:00,987.5\n",
    "value first": "ghi,time\n" + rows("{v},{t:%H:%M}"),
    "index column": ",time,value\n" + rows("{t:%M},{t:%H:%M},{v}"),
    "other readings": "time,DNI (W/m2),GHI (W/m2),Temp,GHI flag\n" + rows("{t:%H:%M},7,{v},21,1"),
    "tabs": "time\tglobal, horizontal\n" + rows("{t:%H:%M}\t{v}", COMMAS),
    "spaces": "date time ghi\n" + rows("{t:%Y-%m-%d   %I:%M %p}  {v}"),
    "spaces, decimal commas": rows("{t:%H:%M} {v}", ["987,5", "1012,25", "640,0"]),
    "bars": rows("{t:%H:%M} | {v}"),
    "semicolons": "sep=;\nZeit;Wert\n" + rows("{t:%d.%m.%Y %H:%M};{v}", COMMAS),
    "thousands points": rows("{t:%H:%M};{v}", ["987,5", "1.012,25", "640"]),
    "thousands spaces": rows("{t:%H:%M};{v}", ["987,5", "1\u00a0012,25", "640"]),
    "exponents": rows("{t:%H:%M},{v:+.6E}"),
    "iso": rows("{t:%Y-%m-%dT%H:%M:%S.000},{v}"),
    "compact": rows("{t:%Y%m%d:%H%M},{v}"),
    "offset": rows("{t:%Y-%m-%dT%H:%M}-06:00,{v}"),
    "american": rows("{t:%m/%d/%y %I:%M:%S %p},{v}"),
    "day first": rows("{t:%d/%m/%Y %H:%M},{v}"),
    "month name": rows("{t:%d-%b-%Y %H:%M},{v}"),
    "long date": rows('"{t:%A, %B %d, %Y %H:%M}",{v}'),
    "split": "Date,Time,GHI\n" + rows("{t:%m/%d/%Y},{t:%H:%M},{v}"),
    "split, compact date": "Date,Time,GHI\n" + rows("{t:%Y%m%d},{t:%H:%M},{v}"),
    "calendar columns": "Source,Latitude\nmodel,39.7\nYear,Month,Day,Hour,Minute,GHI\n"
    + rows("{t:%Y,%m,%d,%H,%M},{v}"),
    "split, hhmm": "Date,Time,GHI\n" + rows("{t:%F},{t:%H%M},{v}") + "2024-06-13,2300,0\n",
    "split, hours": "Date,Time,GHI\n"
    + "".join(f"2024-06-13,{12 + k / 2},{VALUES[k]}\n" for k in range(3)),
    "nordic": rows("{t:%d.%m.%Y %H.%M};{v}", COMMAS),
    "two clocks": "time_utc,local_time,ghi\n" + rows("{t:%F 18:%M},{t:%F %R},{v}"),
    "day of year": "Year,DOY,MST,Global [W/m^2]\n" + rows("{t:%Y,%j,%H%M},{v}"),
    "seconds": "time_s,ghi\n43200,987.5\n45000,1012.25\n46800,640\n",
    "hours": "Time (h),ghi\n12,987.5\n12.5,1012.25\n13,640\n",
    "unix": "timestamp,ghi\n1718280000,987.5\n1718281800,1012.25\n1718283600,640\n",
    "unix ms": "time,ghi\n1718280000000,987.5\n1718281800000,1012.25\n1718283600000,640\n",
    "spreadsheet days": "time,ghi\n45456.5,987.5\n45456.520833,1012.25\n45456.541667,640\n",
    "durations": "time,ghi\n" + rows("0 days {t:%H:%M:%S},{v}"),
    "player": "2024-06-13 12:00:00 MDT,987.5\n+30m,1012.25\n+1800s,640\n",
    "recorder": "# file...... sun.csv\n# timestamp,temperature,solar_global\n"
    + rows("{t} MDT,+21,+{v} W/m^2")
    + "# end of tape\n",
    "load shape": "New LoadShape.sun npts=3 hour=[12 12.5 13] ! noon\n~ mult=(987.5, 1012.25 640)",
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_every_layout_gives_the_same_series(saved, text):
    profile = read(saved(text))
    assert profile.times_s.tolist() == [43200, 45000, 46800]
    assert profile.values.tolist() == pytest.approx(VALUES, rel=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_headings_match_in_any_encoding(saved, encoding):
    text = "Zeit;Süd [W/m²];Nord [W/m²]\r\n" + rows("{t:%H:%M};{v};5\r", COMMAS)
    assert read(saved(text, encoding=encoding), column="süd").values.tolist() == VALUES


@pytest.mark.parametrize(
    ("data", "name", "keys"),
    [
        (" 987.5 \r\n1012.25\r\n640\r\n", "a.txt", {}),
        ("ghi\n987,5\n1012,25\n640\n", "a.csv", {}),
        ("987,5\n1012,25\n640,0\n", "a.csv", {"decimal": ","}),
        ("987.5,1\n1012.25,2\n640,3\n", "a.csv", {"column": 1}),
        ("0.9875\n1.01225\n0.64\n", "a.csv", {"unit": "kW/m²"}),
        ("3.95\n4.049\n2.56\n", "a.csv", {"peak": 1012.25}),
        ("3.95\n4.049\n2.56\n", "a.csv", {"scale": 250}),
        (np.array(VALUES, "<f4").tobytes(), "a.SNG", {}),
        (np.array(VALUES, "<f8").tobytes(), "a.dbl", {}),
    ],
)
def test_bare_values_take_their_times_from_the_scenario(saved, data, name, keys):
    profile = read(saved(data, name), step_s=1800, start="12:00", **keys)
    assert [profile.at(t) for t in (43200, 45000, 46800)] == pytest.approx(VALUES)


@pytest.mark.parametrize("keys", [{"peak": 1}, {"peak": 1, "unit": "kW/m2"}, {"scale": 0.001}])
def test_sun_that_is_scaled_away_is_refused_unless_its_unit_is_stated(saved, keys):
    with pytest.raises(InputError, match=r"no sun\. Write peak = 1000"):
        read(saved(CLEAN), **keys)
    assert read(saved(CLEAN), **keys | {"unit": "W/m2"}).values.max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("day", [0, 45456])
def test_times_as_a_spreadsheet_stores_them(saved, day):
    lines = (f"{day + 0.5 + k / 48:.9f},{value}\n" for k, value in enumerate(VALUES))
    profile = read(saved("Time,GHI\n" + "".join(lines)), time_unit="d")
    assert (profile.times_s.tolist(), profile.values.tolist()) == ([43200, 45000, 46800], VALUES)


def test_a_load_shape_plays_as_in_opendss(saved):
    script = "New LoadShape.a npts=4 minterval=360 mult=(1 2 4 3) action=normalize\n"
    profile = read(saved(script, "a.dss"), Span(0, DAY), "load")
    assert [profile.at(k * 6 * HOUR) for k in range(5)] == [0.75, 0.25, 0.5, 1.0, 0.75]


def test_complex_power_gives_its_real_part(saved):
    text = rows("{t} PST,{v}", ["+300+40j VA", "+400+60d VA", "+1e+2-3i VA"])
    assert read(saved(text), quantity="load", scale=0.01).values == pytest.approx([3, 2, 1])


@pytest.mark.parametrize(
    "times",
    [
        pa.array(TIMES, pa.timestamp("ns")),
        pa.array([t.replace(tzinfo=DENVER) for t in TIMES], pa.timestamp("s", "America/Denver")),
        pa.array([t.replace(tzinfo=dt.UTC) for t in TIMES], pa.timestamp("ns", "UTC")),
        pa.array([t - dt.timedelta(hours=5.5) for t in TIMES], pa.timestamp("us", "+05:30")),
        pa.array([t.time() for t in TIMES]),
        pa.array([t - dt.datetime(2024, 6, 13) for t in TIMES]),
        pa.array(map(str, TIMES)).dictionary_encode(),
    ],
    ids=lambda times: str(times.type),
)
def test_parquet(tmp_path, times):
    columns = {"ghi": VALUES, "raw": [b"\xff"] * 3, "tags": [[1]] * 3, "__index_level_0__": times}
    pq.write_table(pa.table(columns), tmp_path / "sun.parquet", row_group_size=2)
    profile = read(tmp_path / "sun.parquet")
    assert (profile.times_s.tolist(), profile.values.tolist()) == ([43200, 45000, 46800], VALUES)


def test_zoned_parquet_follows_daylight_saving_in_a_program_that_imported_helics_first(tmp_path):
    utc = [dt.datetime(2024, 11, 3, 7, 59), None, dt.datetime(2024, 11, 3, 8)]
    times = pa.array(utc, pa.timestamp("ms", "America/Denver"))
    pq.write_table(pa.table({"time": times}), tmp_path / "sun.parquet")
    script = """
import helics, pathlib
from voltpursuit.federates.profiles.formats.opening import open_table
print(*open_table(pathlib.Path("sun.parquet")).cells(0).to_pylist(), sep=",")
"""
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said == "2024-11-03 01:59:00.000-0600,,2024-11-03 01:00:00.000-0700\n"


REFUSED = [
    ("", "no rows"),
    ("time,ghi\n", "no rows"),
    (b"PAR1 cut short", "Parquet file is damaged"),
    (b"PK\x03\x04", "Office"),
    ("12:00,5\n", "one time only"),
    ("500\n600\n", "no times.*step_s"),
    ("time,ghi\n12,500\n13,600\n", "time_unit"),
    ("time,ghi\n" + rows("{t:%H:%M},{v}", [0.9, 1.01, 0.6]), "line 3.*looks like kW/m²"),
    (rows("{t:%H:%M},{v}", [900, 32767, 600]), r"line 2.*missing = \[32767\]"),
    ("time,PV (kW)\n" + CLEAN, "is a power.*peak = 1000"),
    ("time,east,west\n" + rows("{t:%H:%M},{v},5"), "several columns.*'east', 'west'"),
    ("time,ghi\n" + rows("{t:%H:%M},{v}", COMMAS), "line 2.*3 cells under 2 headings"),
    (rows("{t:%H:%M};{v}", ["987", "1,012", "640"]), "line 2.*decimal ="),
    (rows("{t:%H:%M};{v}", ["987", "1.012", "640"]), "line 2.*decimal ="),
    (rows("{t:%H:%M};{v}", ["987,5", "1012.25", "640"]), "line 2.*one decimal mark"),
    (rows("{t:%H:%M},{v}", [900, "9OO", 600]), "line 2.*'9OO'"),
    (rows("{t:%H:%M},{v}", [900, "offline", 600]), r'line 2.*missing = \["offline"\]'),
    ('time,ghi,note\n12:00,5,"a\n12:30,6,b\n13:00,7,c\n', "line 2.*never closed"),
    ("12:00,500\n12:61,600\n13:00,700\n", "line 2.*not a time"),
    ("12:00,500\n,600\n13:00,700\n", "line 2.*not a time"),
    ("2024-02-28 12:00,5\n2024-02-30 12:00,6\n", "line 2.*not a date"),
    ("13/06/2024 12:00,5\n06/14/2024 12:00,6\n", "line 2.*not day first"),
    ("01/02/2024 12:00,5\n01/03/2024 12:00,6\n", "line 1.*ambiguous.*date_order"),
    ("2024-06-13 12:00Z,5\n2024-06-13 13:00,6\n", "line 2.*time zone"),
    (CLEAN + "12:30,7\n", "line 4.*another value at line 2"),
    ("12:30,500\n13:00,600\n", 'does not cover.*12:30 to 13:30.*stamps = "end"'),
    ("12:00,500\n12:30,600\n", "does not cover.*12:00 to 13:00"),
    (minutes([500] * 730 + [None] * 16 + [500] * 99), "gap.*12:09 and 12:26.*max_gap_s = 1020"),
    ("".join(f"{hour}:00,500\n" for hour in (6, 7, 8, 9, 15, 16, 17)), "gap.*09:00 and 15:00"),
    (minutes([500] * 730 + [-9999] * 200), "gap.*12:09"),
    ("time,ghi,other\n" + rows("{t:%H:%M},,{v}"), "'ghi' has no values"),
    ("time,ghi,other\n" + rows("{t:%H:%M},~{v},5"), "line 2.*'~987.5'"),
    ("time,Temperature\n" + CLEAN, "no column is headed like the irradiance"),
    ("time_s,ghi\n43200,about 5\n45000,6\n46800,7\n", "line 2.*'about 5'"),
    ("time_s;ghi\n900;5,5\n43.200;6\n46.800;7\n", "line 3.*decimal ="),
    ("New LoadShape.a mult=(file=a.csv)", "Name the file that holds them"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_doubtful_files_are_refused_with_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


def test_a_load_in_kw_needs_a_size(saved):
    path = saved("time,feeder\n" + CLEAN)
    with pytest.raises(InputError, match="looks like kW or percent"):
        read(path, quantity="load")
    negative = saved(rows("{t:%H:%M},{v}", ["(0.5)", "0.25-", "−1"]), "net.csv")
    assert read(negative, quantity="load").values.tolist() == [-0.5, -0.25, -1]
    assert read(path, quantity="load", unit="kW").values.max() == 1.0
    assert read(path, quantity="load", unit="%").values[0] == pytest.approx(9.875)


def test_columns_by_name_or_number(saved):
    path = saved("time,701,East roof [W/m2],x,x\n" + rows("{t:%H:%M},11,22,33,44"))
    for column, value in [("701", 11), (701, 11), ("east_roof", 22), (3, 22), (5, 44)]:
        assert read(path, column=column).values[0] == value
    for column, cause in [("East rof [W/m2]", "mean 'East roof"), ("x", "4 and 5"), (9, "no col")]:
        with pytest.raises(InputError, match=cause):
            read(path, column=column)


@pytest.mark.parametrize("mark", [None, "", "NaN", "?", "#N/A", -9999, -7999, 9999, "down", 1234])
def test_short_gaps_are_bridged_and_reported(saved, mark):
    values = [k if not 730 <= k < 745 else mark for k in range(800)]
    profile = read(saved(minutes(values)), missing=("down", 1234))
    assert profile.at(737 * 60) == pytest.approx(737)
    assert profile.notices == ("sun.csv: bridged a short gap at 12:10",)


def test_faults_outside_the_run_do_not_matter(saved):
    profile = read(saved(minutes([None if 60 < k < 600 else k for k in range(800)]) + "00:05,9\n"))
    assert (profile.at(12.5 * HOUR), profile.notices) == (750, ())


def test_a_few_uneven_rows_are_corners_and_night_is_dark(saved):
    profile = read(saved("00:00,-3\n06:00,-2.5\n06:01,100\n12:00,818\n24:00,0\n"), Span(0, DAY))
    assert [profile.at(t) for t in (HOUR, 6 * HOUR + 30, 18 * HOUR)] == pytest.approx([0, 50, 409])


def test_the_last_value_holds_to_the_end_of_its_step_and_no_longer(saved):
    path = saved(minutes(range(1440)))
    assert read(path, Span(0, DAY - 1)).at(DAY - 1) == 1439
    for last_s in (DAY, None):
        with pytest.raises(InputError, match="repeat = true"):
            read(path, Span(0, last_s))


def test_repeating(saved):
    day = read(saved(minutes(range(1440))), Span(0, None), repeat=True)
    assert [day.at(400 * DAY + 600), day.at(DAY - 30)] == [10, 1439 / 2]
    closed = read(saved("00:00,10\n12:00,30\n24:00,10\n"), Span(0, None), repeat=True)
    assert closed.at(DAY + 6 * HOUR) == 20
    assert read(saved("10\n30\n"), Span(0, None), step_s=5, repeat=True).at(1005) == 30
    with pytest.raises(InputError, match="whole days"):
        read(saved(CLEAN), repeat=True)


def test_times_of_day_run_on_past_midnight(saved):
    profile = read(saved(minutes(range(72), step=60)), Span(0, 3 * DAY - 1))
    assert profile.at(2 * DAY + HOUR) == 49


def test_which_day_plays(saved):
    path = saved(minutes(range(72), form="%Y-%m-%d %H:%M", step=60))
    june_14, july = (Span(0, HOUR, dt.date(2024, *day)) for day in [(6, 14), (7, 1)])
    assert read(path).at(12 * HOUR) == 12
    assert read(path, june_14).at(0) == 24
    assert read(path, july, date="2024-06-15").at(0) == 48
    with pytest.raises(InputError, match="add date = 2024-06-13"):
        read(path, july)


def test_day_and_month_are_told_apart_only_on_evidence(saved):
    first = dt.datetime(2024, 3, 4)
    march_5 = Span(0, HOUR, dt.date(2024, 3, 5))
    for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        assert read(saved(minutes(range(48), first, form, 60)), march_5).at(0) == 24
    one_day = saved(minutes(range(24), dt.datetime(2024, 3, 5), "%d/%m/%Y %H:%M", 60))
    assert read(one_day).at(12 * HOUR) == 12
    assert read(one_day, march_5, date_order="dmy").at(HOUR) == 1
    with pytest.raises(InputError, match="ambiguous"):
        read(one_day, march_5)


def elapsed_quarters(day, form, zone=DENVER, order=1):
    """Two days of rows whose value counts the quarter hours since midnight in Denver."""
    first = dt.datetime.combine(day, dt.time(), DENVER).astimezone(dt.UTC)
    times = [(first + dt.timedelta(minutes=15 * k)).astimezone(zone) for k in range(192)]
    return "".join([f"{t:{form}},{k}\n" for k, t in enumerate(times)][::order])


@pytest.mark.parametrize("day", [dt.date(2024, 3, 10), dt.date(2024, 11, 3)], ids=str)
@pytest.mark.parametrize(
    ("form", "zone", "order", "run_zone", "keys"),
    [
        ("%Y-%m-%d %H:%M%z", DENVER, 1, None, {}),
        ("%Y-%m-%d %H:%M %Z", DENVER, 1, None, {}),
        ("%Y-%m-%d %H:%M", DENVER, 1, DENVER, {}),
        ("%Y-%m-%d %H:%M", DENVER, -1, None, {"timezone": "America/Denver"}),
        ("%Y-%m-%dT%H:%MZ", dt.UTC, 1, DENVER, {}),
        ("%Y-%m-%d %H:%M", ZoneInfo("Etc/GMT+7"), 1, DENVER, {"timezone": "-07:00"}),
    ],
)
def test_time_runs_evenly_through_daylight_saving(saved, day, form, zone, order, run_zone, keys):
    path = saved(elapsed_quarters(day, form, zone, order))
    profile = read(path, Span(0, DAY, day, run_zone), **keys)
    assert [profile.at(900 * k) for k in range(97)] == list(range(97))


@pytest.mark.parametrize("day", [dt.date(2024, 3, 10), dt.date(2024, 11, 3)], ids=str)
def test_a_changing_clock_without_a_zone_is_named(saved, day):
    with pytest.raises(InputError, match="daylight saving"):
        read(saved(elapsed_quarters(day, "%Y-%m-%d %H:%M")), Span(0, DAY))


def test_standard_time_is_not_mistaken_for_the_local_clock(saved):
    day = dt.date(2024, 3, 10)
    text = elapsed_quarters(day, "%Y-%m-%d %H:%M", ZoneInfo("Etc/GMT+7"))
    with pytest.raises(InputError, match='timezone = "-07:00"'):
        read(saved(text), Span(0, DAY, day, DENVER))
    assert read(saved("Time (MST),ghi\n" + text), Span(0, DAY, day, DENVER)).at(9000) == 10


def test_a_typical_year_is_laid_on_the_year_of_the_run(saved):
    years = [1988, 1976, 1991, 1991, 1980, 2003, 1999, 1977, 1985, 1984, 2001, 1979]
    lines = [
        '700000,"SOME FIELD",XX,-7.0,35.0\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)'
    ]
    for number in range(365):
        day = dt.date(2001, 1, 1) + dt.timedelta(days=number)
        lines += [f"{day:%m/%d}/{years[day.month - 1]},{h:02}:00,1,{number}" for h in range(1, 25)]
    path = saved("\n".join(lines))
    year = read(path, Span(0, 365 * DAY - 900), shift_s=-3600)
    assert [year.at(day * DAY) for day in range(365)] == list(range(365))
    assert read(path, Span(12 * HOUR, 13 * HOUR, dt.date(2025, 7, 1))).at(12 * HOUR) == 181


def test_a_run_on_utc_is_pointed_out(saved):
    assert "UTC" in read(saved(SAME["unix"])).notices[0]


def test_too_many_rows_are_refused(saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit is 2"):
        read(saved(CLEAN))


def test_public_files_as_published(shared):
    folder, day = shared / "data/profiles", Span(0, DAY - 60)
    cloudy = read(folder / "midc_20181014.txt", day)
    assert (cloudy.values.min(), cloudy.values.max()) == (0, pytest.approx(885.4, abs=0.05))

    clear = read(folder / "midc_raw_20181018.txt", day, column="Global Horiz (platform)", peak=1000)
    prepared = read(shared / "scenarios/clear.csv", day)
    assert clear.times_s.tolist() == prepared.times_s.tolist()
    assert clear.values == pytest.approx(prepared.values, abs=0.051)

    light = Span(6 * HOUR, 18 * HOUR)
    fast = read(folder / "1-day-1-s-Solar-2.csv", light, step_s=1, start="06:00", peak=1000)
    prepared = read(shared / "scenarios/cloud.csv", light)
    assert fast.values[::5] == pytest.approx(prepared.values, abs=0.051)

    path, monday = folder / "household_power_consumption_subset.txt", dt.date(2007, 7, 2)
    house = read(path, Span(0, DAY - 60, monday), "load", column="Global_active_power", scale=1)
    assert house.at(DAY - 60) == 0.272

    path = shared / "data/opendss/LVTestCase/Daily_1min_100profiles/load_profile_1.txt"
    assert read(path, day, "load", step_s=60).values.tolist() == np.loadtxt(path).tolist()


@given(
    tenths=st.lists(st.integers(30, 15000), min_size=2, max_size=30),
    form=st.sampled_from(["%H:%M:%S", "%I:%M %p", "%F %R", "%d.%m.%Y{s}%R", "%m/%d/%Y{s}%T"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,"]),
    quote=st.sampled_from(["", '"']),
    above=st.sampled_from(["", "when{s}sun\n", "Roof 2\n\nwhen{s}sun\n", "# note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    shuffle=st.randoms(use_true_random=False),
)
def test_any_mix_of_habits_reads_back(
    saved, tenths, form, marks, quote, above, encoding, line_end, shuffle
):
    separator, decimal = marks
    if "{s}" in form:
        above = above.replace("when", "day{s}when")
    lines = []
    for k, value in enumerate(tenths):
        cells = f"{TIMES[0] + dt.timedelta(minutes=k):{form}}".split("{s}")
        cells.append(f"{value // 10}{decimal}{value % 10}")
        lines.append(separator.join(quote + cell + quote for cell in cells) + "\n")
    shuffle.shuffle(lines)
    text = (above.format(s=separator) + "".join(lines)).replace("\n", line_end)
    profile = read(saved(text, encoding=encoding), Span(43200, 43200 + 60 * (len(tenths) - 1)))
    assert profile.values.tolist() == [value / 10 for value in tenths]
    assert profile.times_s.tolist() == [43200 + 60 * k for k in range(len(tenths))]


@settings(max_examples=200)
@given(st.sampled_from(list(SAME.values())), st.data())
def test_a_damaged_file_gives_finite_values_or_a_message(saved, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        stray = data.draw(st.text('0919,.;:-+/ "\t\ne#T²', max_size=3))
        text = text[:at] + stray + text[at + data.draw(st.integers(0, 4)) :]
    try:
        profile = read(saved(text))
    except InputError:
        return
    assert ((profile.values >= 0) & (profile.values <= 2000)).all()
    assert (np.diff(profile.times_s) > 0).all()
