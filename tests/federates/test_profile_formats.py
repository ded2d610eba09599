"""The field's formats, on synthetic files whose values tell the hour that they belong to."""

import datetime as dt
import json
import re
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from profile_files import DAY, HOUR, NOON, advice, read, save

from voltpursuit.federates.profiles.clock import Span
from voltpursuit.solver.errors import InputError

FIRST = dt.datetime(2019, 7, 20)
MOUNTAIN = dt.timezone(dt.timedelta(hours=-7))
# The synthetic sun is 10 W/m² for each hour since FIRST in UTC, so a line through its means is
# exact. 12:00 at -07:00 is 19:00 UTC.
LOCAL_NOON = Span(12 * HOUR, 13 * HOUR, FIRST.date(), MOUNTAIN)


def hours(row, zone_h=0, mean_of=0, count=48):
    """Hourly rows on a clock. `mean_of` is -1 for the hour before the stamp, 1 for that after."""
    lines = []
    for k in range(mean_of < 0, count + (mean_of < 0)):
        t = FIRST + dt.timedelta(hours=k)
        before = t - dt.timedelta(hours=1)
        v = round(10 * (k - zone_h + mean_of / 2))
        lines.append(row.format(t=t, b=before, n=t + (t - before), h=before.hour + 1, v=v))
    return "\n".join(lines) + "\n"


EPW_HEAD = (
    "LOCATION,Mesa,CO,USA,synthetic,0,39.7,-105.2,{zone},1800\nDESIGN CONDITIONS,0\n"
    "TYPICAL/EXTREME PERIODS,0\nGROUND TEMPERATURES,0\nHOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0\n"
    "COMMENTS 1,\nCOMMENTS 2,{note}\nDATA PERIODS,1,1,Data,Sunday,7/20,7/21\n"
)
EPW_ROW = "1987,{b.month},{b.day},{h},60,?,20,5,40,81000,1200,1300,300,{v},700,90" + ",0" * 19
TMY3_HEADINGS = "Date (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2),GHI source\n"
TMY3_ROWS = hours("{b:%m/%d}/1991,{h:02}:00,1200,{v},1", -7, -1)
PVGIS_HEAD = (
    "Latitude (decimal degrees):\t39.7\nLongitude (decimal degrees):\t-105.2\n"
    "Elevation (m):\t1800\nRadiation database:\tsynthetic\n\n\nSlope: 30 deg.\n"
)
FORMATS = {
    "EPW": EPW_HEAD.format(zone=-7, note="") + hours(EPW_ROW, -7, -1),
    "EPW from PVGIS": EPW_HEAD.format(zone=-7, note="Irradiance Time Offset (h):-0.5")
    + hours(EPW_ROW, 0, -1),
    "TMY2": f" 99999 {'SOME OLD TOWN':22} CO  -7 N 39 44 W 105 11  1800\n"
    + hours(" 71{b:%m%d}{h:02}12001300{v:04}" + "0" * 121, -7, -1),
    "TMY3": '700000,"SOME, FIELD",CO,-7.0,39.7,-105.2,1800\n' + TMY3_HEADINGS + TMY3_ROWS,
    "TMY3 without its header": TMY3_HEADINGS + TMY3_ROWS.replace("/1991", "/2019"),
    "SolarAnywhere": '0,Mesa,CO,-7,39.7,-105.2,1800,"LatLon Resolution: 0.01 / Averaging Method:'
    ' End of Period"\nObservationTime(LST),Clear Sky GHI,Global Horizontal Irradiance (GHI) W/m2\n'
    + hours("{t:%m/%d/%Y %H:%M},900,{v}", -7, -1),
    "NSRDB": "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
    "NSRDB,1,39.7,-105.2,0,1800,-7\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI\n"
    + hours("{t.year},{t.month},{t.day},{t.hour},0,900,{v}"),
    "NSRDB as SAM writes it": "Source,Location ID,Latitude,Longitude,Time Zone,Elevation\n"
    "TMY3,1,39.7,-105.2,-7,1800.5\nYear,Month,Day,Hour,GHI,DNI\n"
    + hours("{t.year},{t.month},{t.day},{t.hour},{v},700", -7, 1),
    "PVGIS": PVGIS_HEAD
    + "time,Gb(i),Gd(i),Gr(i),H_sun,Int\n"
    + hours("{t:%Y%m%d:%H%M},{v},-3,3,45,0")
    + "\nGb(i): Beam\n",
    "PVGIS cut short": "Latitude (decimal degrees): 39.7\nmonth,year\n7,2019\n"
    "time(UTC),T2m,G(h),Gb(n),H_sun\n" + hours("{t:%Y%m%d:%H%M},20,{v},700,45"),
    "PVGIS as JSON": json.dumps(
        {
            "inputs": {"location": {}},
            "outputs": {
                "hourly": [
                    {"time": line[:13], "G(i)": int(line[14:]), "H_sun": 45, "Int": 0}
                    for line in hours("{t:%Y%m%d:%H%M},{v}").split()
                ]
            },
            "meta": {"inputs": {}},
        }
    ),
    "PVWatts": '"PVWatts Hourly PV Performance Data"\n"Location","Mesa"\n\n"Month","Day","Hour",'
    '"Beam Irradiance (W/m2)","Plane of Array Irradiance (W/m2)","AC System Output (W)"\n'
    + hours("{t.month},{t.day},{t.hour},700,{v},3000", -7, 1),
    "SURFRAD": " Mesa\n   39.70  105.20 1800 m version 1\n"
    + hours(" {t:%Y %j %m %d %H %M} 0.0 45.0 {v} 0" + " 1.0 0" * 19, 0, -1),
    "SOLRAD": " Mesa\n   39.70 -105.20 1800 -7  version 1\n"
    + hours(
        " {t:%Y %j %m %d %H %M}  0.000  45.00{v:8.1f} 0" + "     1.0 0" * 4 + "     0.100" * 4,
        0,
        -1,
    ),
    "SRML": "94000\t2019\t2010\t0\t1000\t0\n" + hours("{b:%j}\t{h}00\t700\t12\t{v}\t12", -8, -1),
    "MIDC": "DATE (MM/DD/YYYY),MST,Direct [W/m^2],Global PSP [W/m^2]\n"
    + hours("{t:%m/%d/%Y,%H:%M},700,{v}", -7),
    "MIDC raw": "Year,DOY,CST,Global [W/m^2]\n" + hours("{t:%Y,%j,%H%M},{v}", -6),
    "CAMS": "# Coding: utf-8\n# File format version: 4\n# Time reference: Universal time (UT)\n"
    "# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s\n#\n"
    "# Observation period;TOA;Clear sky GHI;GHI\n"
    + hours("{t:%FT%T}.0/{n:%FT%T}.0;1200;900;{v}", 0, 1),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_its_column_zone_and_edge_of_the_step(tmp_path, name):
    profile = read(save(tmp_path, FORMATS[name], "download.txt"), LOCAL_NOON)
    assert [profile.at(12 * HOUR), profile.at(12.75 * HOUR)] == pytest.approx([190, 197.5])
    assert f"({name.split()[0]}" in profile.origin


@pytest.mark.parametrize(
    "name", ["EPW", "TMY3", "SolarAnywhere", "NSRDB", "MIDC", "MIDC raw", "PVGIS"]
)
def test_a_format_is_still_known_after_a_spreadsheet_saved_it(tmp_path, name):
    text = FORMATS[name].replace('"SOME, FIELD"', "field")
    text = re.sub(r"(?<! 0)\.", ",", text.replace(",", ";"))
    path = save(tmp_path, ("My copy\n\n" + text.replace("\n", ";;\r\n")).encode("utf-16"))
    assert read(path, LOCAL_NOON).at(12 * HOUR) == 190


def test_a_header_counts_in_any_letter_case(tmp_path):
    assert read(save(tmp_path, FORMATS["NSRDB"].upper()), LOCAL_NOON).at(12 * HOUR) == 190


def test_without_a_zone_the_run_keeps_the_clock_of_the_site(tmp_path):
    assert read(save(tmp_path, FORMATS["NSRDB"])).at(12 * HOUR) == 190
    assert "in UTC, and so is the run" in read(save(tmp_path, FORMATS["CAMS"])).notices[0]


def test_a_shift_that_centres_the_stamps_is_not_made_twice(tmp_path):
    path, day = save(tmp_path, FORMATS["TMY3"]), Span(0, DAY - 60)
    assert [read(path, day, shift_s=s).at(12 * HOUR) for s in (0, -1800)] == [190, 190]
    assert read(path, stamps="instant").at(12 * HOUR) == 185
    assert read(path, shift_s=3600).at(12 * HOUR) == 180
    assert read(path, stamps="end", shift_s=-1800).at(12 * HOUR) == 195


def test_columns_keep_the_numbers_and_headings_that_they_have_in_the_file(tmp_path):
    for name, column in [("EPW", 15), ("SRML", 3), ("MIDC", 3), ("NSRDB as SAM writes it", "DNI")]:
        assert read(save(tmp_path, FORMATS[name]), column=column).at(12 * HOUR) == 700


def test_a_header_of_codes_is_no_row(tmp_path):
    path = save(tmp_path, FORMATS["SRML"])
    assert read(path, Span(0, HOUR), column=5, step_s=3600).at(0) == 85


@pytest.fixture(scope="module")
def typical_year(tmp_path_factory):
    """Each value is its day of the year."""
    days = [dt.date(2001, 1, 1) + dt.timedelta(days=k) for k in range(365)]
    rows = (f"{d.month},{d.day},{h},{k + 3}\n" for k, d in enumerate(days) for h in range(24))
    return save(tmp_path_factory.mktemp("year"), "Month,Day,Hour,POA\n" + "".join(rows))


def test_a_year_without_a_number_plays_the_date_of_the_run_in_standard_time(typical_year):
    def day_at(date, hour, zone=None):
        profile = read(typical_year, Span(hour * HOUR, hour * HOUR, date, zone))
        return profile.at(hour * HOUR) - 2, profile.notices

    assert day_at(dt.date(2023, 3, 1), 12) == day_at(dt.date(2024, 3, 1), 12) == (60, ())
    assert day_at(dt.date(2023, 7, 1), 0, ZoneInfo("America/Denver"))[0] == 181  # still 30 June
    assert day_at(dt.date(2024, 2, 29), 12) == (
        59,
        ("p.csv: it has no 29 February, so the 28th plays twice",),
    )
    new_year = read(typical_year, Span(0, 2 * DAY, dt.date(2023, 12, 31)), repeat=True)
    assert new_year.at(1.5 * DAY) - 2 == 1


def test_a_year_of_bare_values_on_a_summer_day_is_pointed_out(tmp_path):
    path, july = (
        save(tmp_path, "".join(f"{k // 24 + 3}\n" for k in range(8760))),
        dt.date(2023, 7, 1),
    )
    span = Span(12 * HOUR, 13 * HOUR, july)
    assert 'add start = "2023-01-01"' in read(path, span, step_s=3600).notices[0]
    assert read(path, span, step_s=3600, start="2023-01-01").at(12 * HOUR) - 2 == 182


def load(path, span=NOON, **keys):
    return read(path, span, "load", **{"scale": 1} | keys)


RANGES = {
    "ENTSO-E": '"Time (UTC)","Day-ahead Total Load Forecast [MW]","Actual Total Load [MW]"\n'
    + hours('"{t:%d.%m.%Y %H:%M} - {n:%d.%m.%Y %H:%M}","7","{v}"', 0, 1),
    "ISO interval": "time,kW\n" + hours("{t:%FT%R}Z/{n:%FT%R}Z,{v}", 0, 1),
    "date and range": "Date;Time;kW\n" + hours("{t:%F};{t:%R}-{n:%R};{v}", 0, 1),
    "Green Button": "Name,A CUSTOMER\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n"
    + hours("Electric usage,{t:%F},{t:%R},{t:%H}:59,{v},kWh,$0.10", 0, 1),
    "end before start": "kWh,To,From\n" + hours("{v},{n},{t}", 0, 1),
    "hour ending": "Date,Hour Ending,MW\n" + hours("{b:%F},{h},{v}", 0, -1),
    "remarks with dates": "From,2019-07-20\n\nMeter,End time,kW\n" + hours("m,{t},{v}", 0, -1),
    "a day in each row": "Day;Tariff;"
    + ";".join(f"{h:02}:00-{(h + 1) % 24:02}:00" for h in range(24))
    + "\n20.07.2019;T1;"
    + ";".join(f"{10 * h + 5},0" for h in range(24))
    + "\n21.07.2019;T1"
    + ";1" * 24,
    "half hours that end": "date,"
    + ",".join(f"{k // 2 % 24}:{k % 2 * 30:02}" for k in range(1, 49))
    + "\n2019-07-20,"
    + ",".join(str(5 * k - 2.5) for k in range(1, 49)),
    "numbered hours": "Year,Month,Day,"
    + ",".join(f"HE{h}" for h in range(1, 25))
    + "\n2019,7,20,"
    + ",".join(str(10 * h - 5) for h in range(1, 25)),
    "hourly column among quarter hours": "Start,kWh\n"
    + hours("{t},{v}\n{t:%F %H}:15:00,-\n{t:%F %H}:30:00,-\n{t:%F %H}:45:00,-", 0, 1),
    "running total": "time,Import kWh\n"
    + "".join(f"{FIRST + dt.timedelta(hours=k)},{8000 + 5 * k * k}\n" for k in range(25)),
}


@pytest.mark.parametrize("name", RANGES)
def test_a_mean_stands_at_the_middle_of_its_step_and_covers_all_of_it(tmp_path, name):
    keys = {} if "total" in name else {"cumulative": False}  # these values never fall either
    profile = load(save(tmp_path, RANGES[name]), Span(0, DAY - 60), **keys)
    assert [profile.at(12 * HOUR), profile.at(12.75 * HOUR)] == pytest.approx([120, 127.5])


def test_numbered_meters_beside_times_of_day_are_no_hours(tmp_path):
    text = "time," + ",".join(f"h{k}" for k in range(1, 25)) + "\n" + hours("{t}" + ",{v}" * 24)
    assert load(save(tmp_path, text), column="h7").at(12 * HOUR) == 120


@pytest.mark.parametrize("day", [dt.date(2024, 3, 31), dt.date(2024, 10, 27)], ids=str)
@pytest.mark.parametrize(
    ("heading", "row", "keys"),
    [
        ("Time (CET)", "{start:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}", {}),
        ("End time", "{end:%F %R}", {"timezone": "Europe/Brussels"}),
        ("Hour ending", "{start:%F} {hour}:00", {"timezone": "Europe/Brussels"}),
    ],
)
def test_means_run_evenly_through_daylight_saving(tmp_path, day, heading, row, keys):
    zone = ZoneInfo("Europe/Brussels")
    first = dt.datetime.combine(day, dt.time(), zone).astimezone(dt.UTC)
    clock = [(first + dt.timedelta(hours=k)).astimezone(zone) for k in range(31)]
    lines = [
        f"{row.format(start=clock[k], end=clock[k + 1], hour=clock[k].hour + 1)},{k}"
        for k in range(30)
    ]
    if day.month == 3 and not keys:
        lines.insert(2, "31.03.2024 02:00 - 31.03.2024 03:00,")  # as ENTSO-E leaves it
    profile = load(save(tmp_path, "\n".join([f"{heading},MW", *lines])), Span(0, DAY, day), **keys)
    assert [profile.at((k + 0.5) * HOUR) for k in range(24)] == list(range(24))


@pytest.mark.parametrize("lengths", [[60] * 12 + [15] * 48, [15] * 48 + [60] * 12])
def test_energy_is_divided_by_the_length_of_its_own_step(tmp_path, lengths):
    starts = np.cumsum([0, *lengths[:-1]]).tolist()
    rows = (f"{m // 60}:{m % 60:02},{n / 20}\n" for m, n in zip(starts, lengths, strict=True))
    profile = load(save(tmp_path, "Start,kWh\n" + "".join(rows)), Span(0, DAY - 60), unit="kWh")
    assert (profile.values.tolist(), profile.notices) == (pytest.approx([3.0] * 60), ())


def nem12_day(day, value, count=48, quality="A"):
    return f"300,{day},{','.join([str(value)] * count)},{quality},,,20190801000000\n"


NEM12 = (
    "100,NEM12,201908010000,MDP,RETAIL\n200,NMI7,E1B1,2,B1,N2,M1,kWh,30,\n"
    + nem12_day(20190719, 9)
    + "200,NMI7,E1B1,1,E1,N1,M1,WH,15,\n"
    + nem12_day(20190720, 500, 96)
    + "200,NMI7,E1B1,1,E1,N1,M2,KWH,30,\n"
    + nem12_day(20190721, 1.5)
    + nem12_day(20190722, 0, quality="V")
    + "400,1,48,N,,\n900\n"
)


def test_nem12(tmp_path):
    path = save(tmp_path, NEM12)
    (pick,) = advice(lambda: load(path), "several series, by 'channel': B1, E1")
    profile = load(path, Span(0, 2 * DAY - HOUR), unit="kWh", **pick)
    assert [profile.at(12 * HOUR), profile.at(36 * HOUR)] == [2, 3]
    perth = Span(22.5 * HOUR, 23 * HOUR, FIRST.date(), ZoneInfo("Australia/Perth"))
    assert load(path, perth, unit="kWh", **pick).at(23 * HOUR) == 3
    with pytest.raises(InputError, match="gap"):  # null data is no zero
        load(path, Span(0, 2.5 * DAY), **pick)
    with pytest.raises(InputError, match=r"line 3.*does not fit its record 200"):
        load(save(tmp_path, NEM12.replace("kWh,30", "kWh,15")))


def test_green_button_in_blocks(tmp_path):
    block = "Energy  {0} time period,Usage {0}(Real energy in kilowatt-hours),Reading quality\n"
    received, delivered = (hours(f'"{{t}}\xa0to {{n}}","{v}",""', 0, 1) for v in ("7", "{v}"))
    text = f"Energy Usage\n{block.format('Received')}{received}\n{block.format('Delivered')}"
    path = save(tmp_path, text + delivered)
    (pick,) = advice(lambda: load(path), "several series")
    assert load(path, cumulative=False, **pick).at(12 * HOUR) == 120


def test_green_button_xml(tmp_path):
    def entry(content, **links):
        tags = "".join(f'<link rel="{k.strip("_")}" href="{to}"/>' for k, to in links.items())
        return f"<entry>{tags}<content>{content}</content></entry>"

    def meter(name, uom, readings):
        kind = f"<e:uom>{uom}</e:uom><e:powerOfTenMultiplier>2</e:powerOfTenMultiplier>"
        blocks = f"UsagePoint/{name}/IntervalBlock"
        return (
            entry(f"<e:ReadingType>{kind}</e:ReadingType>", self=name)
            + entry("<e:MeterReading/>", related=blocks, related_=name)
            + entry(f"<e:IntervalBlock>{readings}</e:IntervalBlock>", self=f"{blocks}/1")
        )

    first = FIRST.replace(tzinfo=MOUNTAIN).timestamp()
    readings = "".join(
        f"<e:IntervalReading><e:timePeriod><e:start>{first + HOUR * k:.0f}</e:start>"
        f"</e:timePeriod><e:value>{k}</e:value></e:IntervalReading>"
        for k in range(24)
    )
    text = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">'
    text += entry("<e:tzOffset>-25200</e:tzOffset>") + meter("gas", 169, readings)
    path = save(tmp_path, text + meter("power", 72, readings) + "</feed>")
    assert load(path).at(12.5 * HOUR) == pytest.approx(1.2)
    with pytest.raises(InputError, match="no intervals of electric energy"):
        load(save(tmp_path, text + "</feed>"))


@pytest.mark.parametrize(
    "times",
    [
        lambda t: [t - dt.timedelta(milliseconds=3)],
        lambda t: [t.date(), t.time()],
        lambda t: [f"{t:%d.%m.%Y}", t - FIRST],
    ],
    ids=["stamps that drifted", "dates and times", "text and durations"],
)
def test_a_workbook(tmp_path, times):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["Exported from the logger"])
    for name, values in [("East", [1, 2, 3]), ("Roof", [987, 1.012, 640, 5])]:
        sheet = book.create_sheet(name)
        sheet.append(["Site 7"])
        sheet.append([])
        sheet.append([*["Date", "Time"][: len(times(FIRST))], "GHI"])
        for k, value in enumerate(values):
            sheet.append([*times(FIRST + dt.timedelta(hours=12 + k / 2)), value])
    book.save(path := tmp_path / "sun.xlsx")
    (pick,) = advice(lambda: read(path), "several sheets hold data: East, Roof")
    profile = read(path, **pick)
    assert [profile.at(k * HOUR) for k in (12, 12.5, 13)] == [987, 1.012, 640]
    assert "(sheet 'Roof' of a workbook)" in profile.origin
    with pytest.raises(InputError, match="Did you mean 'Roof'"):
        read(path, sheet="Rof")
    with pytest.raises(InputError, match="damaged"):
        read(save(tmp_path, path.read_bytes()[:-40], "cut.xlsx"))
    book["Roof"]["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read(path, **pick)


@pytest.mark.parametrize(("heading", "right"), [("", 968.75), ("[W/m^2]", 90)])
def test_gridlabd_records_the_sun_in_watts_per_square_foot(tmp_path, heading, right):
    text = f"# file...... sky.csv\n# timestamp,solar_global{heading}\n" + hours("{t} MST,+90")
    assert read(save(tmp_path, text)).at(12 * HOUR) == pytest.approx(right, abs=0.01)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"\x89HDF\r\n\x1a\n\x00\x00", "not read: HDF5 or NetCDF"),
        ('{"time": ["12:00", "13:00"], "ghi": [5, 6]}', "not read: JSON"),
        ("<!DOCTYPE html>\n<html>Please log in</html>", "not read: a web page"),
        ('<?xml version="1.0"?>\n<GL_MarketDocument/>', "not read: XML"),
        ("100,NEM13,201908010000,MDP,RETAIL\n250,NMI7,11,1\n", "not read: NEM13"),
        (FORMATS["EPW"].replace("1987,7,20,5,", "1987,7,x,5,"), "starts like EPW"),
        (FORMATS["CAMS"].replace("0 day 1 h", "1 day 0 h"), "sums over days"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, data, name):
    with pytest.raises(InputError, match=name):
        read(save(tmp_path, data))


def test_libraries_are_loaded_only_for_the_files_that_need_them(tmp_path):
    save(tmp_path, "time,ghi,site\n" + hours("{t},{v},roof"))
    save(tmp_path, FORMATS["TMY3"], "tmy.csv")
    script = """
import pathlib, sys
from voltpursuit.agent.processes.imports import import_without_pandas
from voltpursuit.federates.profiles import clock, reader, settings
import_without_pandas()
for name in ("p.csv", "tmy.csv"):
    wanted = settings.ProfileSource(file=name), "irradiance"
    (sun,) = reader.read_profiles(pathlib.Path(name), [wanted], clock.Span(43200, 43260))
    print(sun.at(43200), *sorted({"pvlib", "pandas", "python_calamine"} & set(sys.modules)))
"""
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said.splitlines() == ["120.0", "190.0 pandas pvlib"]
