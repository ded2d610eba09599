"""One file of meters feeds many loads. The simulator says what each then draws."""

import datetime as dt
from contextlib import closing

import pytest
from profile_files import HOUR, advice, save

from voltpursuit.agent.commands.check import check
from voltpursuit.agent.scenario.loading import load_scenario
from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.solver.errors import InputError

DSS = """\
New Circuit.street basekv=12.47 bus1=a
New Line.l bus1=a bus2=b length=0.1
New Load.house bus1=b kv=12.47 kw=10 kvar=5
New Load.shop bus1=b kv=12.47 kw=40 kvar=0
New Load.barn bus1=b kv=12.47 kw=7 kvar=0
Set VoltageBases=[12.47] LoadMult=0.5
CalcVoltageBases
"""
GLM = """\
clock { timezone UTC0; starttime '2024-06-13 00:00:00'; stoptime '2024-06-14 00:00:00'; }
module powerflow { solver_method NR; }
object node { name grid; phases ABCN; bustype SWING; nominal_voltage 7200; }
object line_configuration { name wire; z11 0.3+0.6j; z22 0.3+0.6j; z33 0.3+0.6j; }
object overhead_line { name lane; phases ABCN; from grid; to house; length 9; configuration wire; }
object load { name house; phases ABCN; nominal_voltage 7200;
    constant_power_A 1000; constant_power_B 3000; }
"""
TIMES = [dt.datetime(2024, 6, 13) + dt.timedelta(minutes=30 * k) for k in range(96)]
KW = {"House": 3, "shop": 80}  # at noon of the first day, and twice that at other times


def kw(name, time):
    return KW[name] * (1 if time == TIMES[24] else 2)


def long(row, heading):
    lines = (row.format(m=m, t=t, kw=kw(m, t), wh=500 * kw(m, t)) for t in TIMES for m in KW)
    return "\n".join([heading, *lines])


WIDE = "time,House (kW),Load.shop_kw,pump (kW)\n" + "".join(
    f"{t},{kw('House', t)},{kw('shop', t)},1\n" for t in TIMES
)
LAYOUTS = {
    "wide": WIDE,
    "long": long("{m},{t},{kw}", "meter,time,kW"),
    "long, energy": long("{t};flat;{m};{wh};Wh", "time;tariff;customer;value;unit"),
    "a day in each row": "id,date,"
    + ",".join(f"{t:%R} kW" for t in TIMES[:48])
    + "".join(f"\n{m},2024-06-13" + f",{KW[m]}" * 48 for m in KW),
    "NEM12": "".join(
        f"200,{m},E1,1,E1,N1,M,kWh,30,\n300,20240613{f',{KW[m] / 2}' * 48},A,,,\n" for m in KW
    ),
}


def scenario(folder, text, model="street.dss", others=(), **keys):
    meters = {"file": save(folder, text, "ami.csv"), **keys}
    return load_scenario(
        {
            "feeder": {"model": save(folder, GLM if "glm" in model else DSS, model)},
            "time": {"start": "12:00", "stop": "13:00", "step_s": 1800},
            "profiles": {"meters": meters, **dict(others)},
        }
    )


def drawn(study):
    """Each load's kVA at noon, and the notices."""
    settings = study.plant_settings()
    with closing(open_plant(study.plant_source(), settings)) as plant:
        demand = plant.advance(12 * HOUR).demand_kva
        return dict(zip(plant.model.network.loads.names, demand, strict=True)), settings.notices


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_load_draws_the_kw_of_its_meter_at_its_own_power_factor(tmp_path, layout):
    demand, notices = drawn(scenario(tmp_path, LAYOUTS[layout], real_kw=True))
    assert demand == pytest.approx({"house": 3 + 1.5j, "shop": 80, "barn": 3.5})
    assert "): 2 of " in notices[0]
    assert notices[-1] == "ami.csv: no meter feeds the loads barn"


def test_a_gridlabd_load_shares_its_meter_among_its_phases(tmp_path, gridlabd):
    demand, notices = drawn(scenario(tmp_path, WIDE, "street.glm", real_kw=True))
    assert demand == pytest.approx({"house.a": 0.75, "house.b": 2.25})
    assert "no load has the name of the meters Load.shop_kw, pump (kW)" in notices[1]


def test_shapes_other_names_and_a_profile_of_its_own(tmp_path):
    others = {"loads": {"sh*": 0.1}}
    study = scenario(tmp_path, WIDE, others=others, peak=1, names={"pump": "barn"})
    assert drawn(study)[0] == pytest.approx({"house": 5 + 2.5j, "shop": 4, "barn": 7})
    assert load_scenario(study.resolved()).profiles == study.profiles


def test_a_meter_that_begins_a_day_later_does_not_play_a_day_early(tmp_path):
    lines = [row for row in LAYOUTS["long"].split("\n") if not row.startswith("shop,2024-06-13")]
    with pytest.raises(InputError, match="meter 'shop': the profile does not cover"):
        drawn(scenario(tmp_path, "\n".join(lines), real_kw=True))


@pytest.mark.parametrize(
    ("text", "keys", "cause", "offer", "house_kw"),
    [
        (WIDE, {}, "is a power", 0, 3),
        (WIDE, {}, "is a power", 1, 5),
        (long("{m},{t},{kw}", "meter,time,value"), {"real_kw": True}, "needs the unit", 0, 3),
        (long("{m},{t},{kw}", "meter,time,value"), {"real_kw": True}, "needs the unit", 1, 6),
        (long("M-{m},{t},{kw}", "meter,time,kW"), {"real_kw": True}, "none of its meters", 0, 3),
        (WIDE.replace(",160,", ",,"), {"real_kw": True}, "meter 'Load.shop_kw'.*gap", 1, 3),
        (
            long("{m},{t},export,9\n{m},{t},import,{kw}", "meter,time,flow,kW"),
            {"real_kw": True},
            "several series, by 'flow'",
            0,
            3,
        ),
    ],
    ids=range(7),
)
def test_advice_works(tmp_path, text, keys, cause, offer, house_kw):
    offers = advice(lambda: drawn(scenario(tmp_path, text, **keys)), cause)
    demand, _ = drawn(scenario(tmp_path, text, **keys | offers[offer]))
    assert demand["house"].real == pytest.approx(house_kw)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"names": {"pump": "house"}}, "both 'House .kW.' and 'pump .kW.' would feed"),
        ({"names": {"pumb": "barn"}}, "no meter 'pumb'"),
        ({"names": {"pump": "barm"}}, "no load 'barm'.*Did you mean 'barn'"),
        ({"peak": 1}, "real_kw and peak"),
    ],
)
def test_slips_are_named(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        drawn(scenario(tmp_path, WIDE, real_kw=True, **keys))


def test_an_idle_meter_among_running_totals_draws_nothing(tmp_path):
    rows = (f"{t},{900 + 1.5 * k},4321.5\n" for k, t in enumerate(TIMES))
    text = "time,house_kwh,shop_kwh\n" + "".join(rows)
    offers = advice(lambda: drawn(scenario(tmp_path, text, real_kw=True)), "'shop_kwh' does not")
    demand, _ = drawn(scenario(tmp_path, text, real_kw=True, **offers[0]))
    assert (demand["house"].real, demand["shop"]) == (pytest.approx(3), 0)


def test_check_says_what_was_read(tmp_path):
    sun = save(tmp_path, "time,GHI\n12:00,700\n13:00,800\n", "sun.csv")
    told = str(check(scenario(tmp_path, WIDE, others={"irradiance": sun}, real_kw=True)))
    assert "irradiance is read from sun.csv (delimited text): 'GHI', peak 800 W/m² at 13:00" in told
    assert "2 of 3 meters, one in each column in kW; highest peak 160 kW" in told
