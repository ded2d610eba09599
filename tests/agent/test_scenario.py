import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from voltpursuit.agent.scenario import Scenario, built_in_scenarios, load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.agent.scenario.validation import known_keys
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.problem import Price

DOCS = Path(__file__).parents[2] / "docs"
FEEDER = """
New Circuit.t basekv=12.47 bus1=head
New Line.a bus1=head bus2=mid length=1 units=km
New Line.b bus1=mid bus2=end length=1 units=km
New Line.tie bus1=mid bus2=end switch=yes
New Transformer.t buses=[end low] kvs=[12.47 0.48] kvas=[500 500]
New RegControl.r transformer=t winding=2 ptratio=2.3 maxtapchange=0
New Load.shop bus1=end kv=12.47 kw=300
New Load.house1 bus1=low kv=0.48 kw=50
New Generator.diesel bus1=end kv=12.47 kw=10
New PVSystem.roof bus1=end kv=12.47 pmpp=100 kva=110
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
HEAD = '[feeder]\nmodel = "data/test.dss"\n'
CLEAN = (
    HEAD
    + """
[time]
start = "10:00"  # it's "morning"
stop = "14:00"
step_s = 5
interval_s = 60

[profiles]
irradiance = { file = "data/noon.csv" }
load = 0.4

[limits]
v_min = 0.96
min_power_factor = 0.7

[cost]
generation = { linear = -1.5 }
"""
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my study")
    (folder / "data").mkdir()
    (folder / "data/test.dss").write_text(FEEDER)
    (folder / "data/noon.csv").write_text("time,east,ghi\n10:00,5,100\n14:00,9,900\n")
    return folder


@pytest.fixture(scope="module")
def load(folder):
    def load(text, encoding="utf-8"):
        (folder / "study.toml").write_bytes(text.encode(encoding))
        return load_scenario(folder / "study.toml")

    return load


@pytest.fixture(scope="module")
def model(load):
    model = open_model(load(HEAD).feeder_source())
    yield model
    model.close()


def test_the_interface_keys_reach_plant_problem_and_controller(load, model):
    scenario = load(CLEAN)
    plant, problem = scenario.plant_settings(model), scenario.problem(model)
    assert (scenario.name, scenario.time.steps) == ("study", 2880)
    assert (plant.start_s, plant.step_s, plant.min_power_factor) == (36000, 5, 0.7)
    assert (plant.irradiance.at(43200), plant.load.at(43200)) == (500, 0.4)
    served = model.network.probes.served
    assert (set(problem.v_min[served]), set(problem.v_max[served])) == ({0.96}, {1.05})
    assert set(problem.v_min[~served]) == {-np.inf}
    assert (problem.cost.curtailment, problem.cost.generation) == (None, Price(0, -1.5))


TYPED = {
    "windows paths": lambda text: text.replace("data/", "data\\"),
    "escaped paths": lambda text: text.replace("data/", "data\\\\"),
    "another machine": lambda text: text.replace("data/", "C:\\Users\\me\\data\\"),
    "letter case": lambda text: text.replace("data/test", "DATA/Test"),
    "curly quotes": lambda text: re.sub('"(.*?)"', r"“\1”", text),
    "curly apostrophes": lambda text: re.sub('"(.*?)"', r"‘\1’", text),
    "web page": lambda text: text.replace(" = ", "\u00a0= ").replace("-1.5", "−1.5"),
    "code fence": lambda text: f"```toml\n{text}```\n",
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "toml times": lambda text: text.replace('"10:00"', "10:00:00"),
    "twelve hours": lambda text: text.replace('"14:00"', '"2 PM"'),
    "numbers as text": lambda text: text.replace("0.96", '"0.96"').replace("0.4", '"0.4"'),
    "bare path": lambda text: text.replace('{ file = "data/noon.csv" }', '"data/noon.csv"'),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("change", TYPED.values(), ids=TYPED)
def test_a_file_as_people_type_it_means_the_same(load, change, encoding):
    def meaning(scenario):
        return scenario.resolved() | {"time": scenario.time.span}

    assert meaning(load(change(CLEAN), encoding)) == meaning(load(CLEAN))


def test_only_the_western_code_page_is_assumed(load):
    assert load('name = "Süd"\n' + HEAD, "cp1252").name == "Süd"
    assert load('name = "Su\u0308d"\n' + HEAD).name == "Süd"
    assert load("# Подстанция\n" + HEAD, "cp1251").name == "study"
    with pytest.raises(InputError, match=r"line 1.*UTF-8"):
        load('name = "Подстанция"\n' + HEAD, "cp1251")


BAND = "[[limits.band]]\n"
EVENT = '[[event]]\ntime = "10:00"\n'
REFUSED = [
    ("[profiles]\nload = 30", "line 4.*30 looks like kW or percent"),
    ('[profiles.loads]\n"*" = 1155', "line 4.*1155 looks like kW or percent"),
    ("[limits]\nvmin = 0.9", "line 4 .limits.vmin.*mean 'v_min'"),
    ("[limit]\nv_min = 0.9", "line 3.*mean 'limits'"),
    ("[time]\nv_min = 0.9", r"line 4.*belongs under \[limits\]"),
    ('name = "x"', "line 3.*top level"),
    ('[profiles]\n\nload = { fiel = "a.csv" }', "line 5.*mean 'file'"),
    ('[profiles.loads]\n"h*" = { file = "a", colum = 1 }', "line 4.*mean 'column'"),
    ("[profiles]\nirradiance = 0.8", "line 4.*1000 for full sun"),
    ('[profiles]\nload = { file = "a", unit = "W/m2" }', "line 4.*not a unit of load"),
    ('[profiles]\nload = "data/non.csv"', "line 4.*mean 'noon.csv'"),
    ("[limits]\nv_max = 105", "line 4.*per unit"),
    ("[limits]\nv_min = 1.06", "line 4.*not below"),
    ("[limits]\nv_min = nan", "line 4.*nan"),
    ("[limits]\nv_min = true", "line 4.*not a number"),
    ("[limits]\nv_min = 0,95", "line 4.*decimal point"),
    ("[limits]\nv_min = .95", "line 4.*zero before"),
    ("[limits]\nv_min = 0.9\nv_min = 0.8", "line 5.*repeats"),
    ("[limits]\nampacity = True", "line 4.*true or false"),
    ("[limits]\nmin_power_factor = 90", "line 4.*less than or equal to 1"),
    ("[time]\nstart = 10:00", "line 4.*quotes"),
    ("[time]\nstart = 10", "line 4.*hours or seconds"),
    ('[time]\nstart = "01/02/2024"', "line 4.*not a time"),
    ('[time]\nstart = "2023-02-29"', "line 4.*calendar"),
    ('[time]\nstart = "22:00"\nstop = "06:00"', 'line 5.*stop = "1d 06:00"'),
    ('[time]\n\nstop = "noonish"', "line 5.*not a time"),
    ('[time]\nstop = "2024-01-02"', "line 4.*start has none"),
    ("[time]\nstep_s = 7\ninterval_s = 60", "line 5.*multiple"),
    ("[time]\nstep_s = 0", "line 4.*greater than"),
    ('[time]\nstop = "9999d"\nstep_s = 1', "line 4.*limit is 50,000,000"),
    ('[time]\ntimezone = "Amerika/Denver"', "line 4.*America/Denver"),
    ("[cost]\ncurtailment = 1", "line 4.*quadratic = "),
    ('[control]\nmethod = "slow"', "line 4.*'fast' or 'paper'"),
    ('[pv]\nbus = "end"', r"line 3.*\[\[pv\]\]"),
    ("[[pv]]\nbus = 1\npmpp_kw = 1\n[[pv]]\nbus = 2", r"line 6 .pv\[2\].*'pmpp_kw' is missing"),
    ("[[pv]]\nbus = 1\npmpp_kw = 1\n" * 2, "line 6.*two PV systems"),
    (BAND + 'buses = ["end", "loww"]', "line 4.*mean 'low'"),
    (BAND + "kv = 0.4", "line 4.*0.48, 12.47 kV"),
    (BAND + 'buses = "low"\nv_min = 1.1', "line 3.*bus low"),
    ('[profiles.loads]\n"huose*" = 1', "line 4.*mean 'house1'"),
    ("[profiles.inverters]\nrof = 500", "line 4.*mean 'roof'"),
    ('[sensors]\nmetered_buses = ["x*"]', "line 4.*no bus 'x\\*'"),
    ('[[generator]]\nname = "disel"\np_max_kw = 5', "line 4.*diesel"),
    (EVENT + 'action = "trip"\nelement = "rof"', "line 6.*mean 'roof'"),
    (
        f'[plant]\nmodel = "data/test.dss"\n{EVENT}action = "trip"\nelement = "x"',
        "the plant's model data/test.dss has no inverter",
    ),
    (EVENT + 'action = "set"\nelement = "tie"', "line 3.*needs a value"),
    (EVENT + 'action = "set"\nelement = "tap.t"\nvalue = 5', "line 7.*no tap ratio.*1.03125"),
    (EVENT + 'action = "set"\nelement = "switch.tie"\nvalue = 2', "line 7.*1 for closed"),
    ("#" * 4_000_001, "limit is 4 MB"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_faults_are_named_with_file_line_and_cure(load, model, text, cause):
    def use():
        scenario = load(HEAD + text)
        return scenario.feeder_source(), scenario.problem(model), scenario.plant_settings(model)

    with pytest.raises(InputError, match=rf"study\.toml.*{cause}") as caught:
        use()
    assert caught.value.cure


@pytest.mark.parametrize(
    ("keys", "start_h", "stop_h"),
    [
        ("", 0, 24),
        ('start = "6:30"\nstop = "7d 12:00"', 6.5, 180),
        ('stop = "48:00"', 0, 48),
        ("start = 2024-01-01\nstop = 2025-01-01", 0, 366 * 24),
        ('start = 2024-06-01T10:00:00\nstop = "14:00"', 10, 14),
        ('start = "2024-03-10 12:00"\ntimezone = "America/Denver"', 11, 23),
        ('start = "2024-06-01T10:00-06:00"\nstop = "2024-06-01T18:00Z"', 10, 12),
        ('stop = "never"', 0, None),
    ],
)
def test_spans(load, keys, start_h, stop_h):
    time = load(f"{HEAD}[time]\n{keys}").time
    assert (time.start_s, time.stop_s) == (3600 * start_h, stop_h and 3600 * stop_h)


def test_one_period_sets_both(load):
    for key in ("step_s", "interval_s"):
        time = load(f"{HEAD}[time]\n{key} = 900").time
        assert (time.step_s, time.interval_s, time.steps) == (900, 900, 96)


@pytest.mark.parametrize(
    ("more", "horizon_s"),
    [
        ("", 55),
        ("[sensors]\ndelay_s = 10", 65),
        ("[sensors]\ndelay_s = 6", 65),
        ('[topics]\nprofile = "oedisi"', 55),
        ("[control]\nmargins = false", 0),
    ],
)
def test_horizon(load, more, horizon_s):
    assert load(CLEAN + more).control_settings().horizon_s == horizon_s


def test_a_peer_of_unknown_step_may_move_at_any_time(load):
    scenario = load(CLEAN.replace("step_s = 5", "") + '[topics]\nprofile = "oedisi"')
    for same in (scenario, load_scenario(scenario.resolved())):
        assert same.control_settings().horizon_s == 60


STUDY = f"""{HEAD}
[plant]
impedance_scale = 1.2
[profiles.loads]
"HOUSE*" = {{ file = "data/noon.csv", column = "east", scale = 0.1 }}
[profiles.inverters]
roof = "data/noon.csv"
[time]
start = "10:00"
stop = "12:00"
[limits]
p_ramp_per_min = 0.3
{BAND}kv = 0.48
v_max = 1.1
{BAND}buses = ["M*"]
v_min = 0.98
{BAND}buses = "end"
exempt = true
[[generator]]
name = "Diesel"
p_max_kw = 80
cost = {{ linear = 0.3 }}
[[event]]
time = "11:00"
action = "set"
element = "Tie"
value = 0
{EVENT}action = "trip"
element = "PVSystem.Roof"
[[pv]]
bus = "low"
phases = "A"
pmpp_kw = 10
"""


def test_a_study_uses_the_models_own_names(load, model):
    scenario = load(STUDY)
    problem, plant = scenario.problem(model), scenario.plant_settings(model)
    assert set(zip(model.network.probes.bus, problem.v_min, problem.v_max, strict=True)) == {
        ("head", -np.inf, np.inf),
        ("mid", 0.98, 1.05),
        ("end", -np.inf, np.inf),
        ("low", 0.95, 1.1),
    }
    (generator,) = problem.generators
    assert plant.generators == (model.network.loads.names[generator.load],)
    assert plant.generators[0].endswith("diesel")
    assert (generator.p_max_kw, generator.price) == (80, Price(0, 0.3))
    assert [(e.time_s, e.element) for e in plant.events] == [(36000, "roof"), (39600, "switch.tie")]
    assert (plant.loads["HOUSE*"].at(36000), plant.inverters["roof"].at(36000)) == (0.5, 100)
    assert scenario.control_settings().ramp_kw_per_s == pytest.approx(0.005)
    (pv,) = scenario.plant_source().added_pv
    assert (pv.name, pv.phases, pv.kva) == ("pv_low_a", "a", pytest.approx(11))


def test_a_program_may_give_paths_and_numpy_numbers(tmp_path):
    tables = {"feeder": {"model": tmp_path / "a.dss"}, "limits": {"v_max": np.float32(1.25)}}
    scenario = load_scenario(tables | {"pv": [{"bus": "end", "pmpp_kw": np.int64(100)}]})
    assert json.loads(json.dumps(scenario.resolved()))["feeder"]["model"] == str(tmp_path / "a.dss")
    assert (scenario.limits.v_max, scenario.pv[0].pmpp_kw) == (1.25, 100)


def test_an_event_that_never_happens_is_pointed_out(load):
    notices = load(STUDY.replace('"11:00"', '"13:00"')).plant_settings().notices
    assert sum("these events never happen" in notice for notice in notices) == 1


def test_resolved_loads_again_from_anywhere(load, tmp_path):
    resolved = load(STUDY).resolved()
    (tmp_path / "summary.json").write_text(json.dumps({"intervals": 3, "scenario": resolved}))
    for again in (load_scenario(resolved), load_scenario(tmp_path / "summary.json")):
        assert again.resolved() == resolved
        assert again.plant_settings().inverters["roof"].at(36000) == 100


def test_the_agent_needs_none_of_the_plants_files(load, model):
    scenario = load(CLEAN.replace("noon", "absent") + '[plant]\nmodel = "absent.dss"')
    assert scenario.feeder_source().path.name == "test.dss"
    assert scenario.problem(model).min_power_factor == 0.7
    assert scenario.resolved()["plant"]["model"].endswith("absent.dss")
    with pytest.raises(InputError, match=r"plant\.model"):
        scenario.plant_source()


def test_a_bare_model_and_built_in_names(folder):
    assert load_scenario(folder / "data/test.dss").feeder_source().path == folder / "data/test.dss"
    assert load_scenario().name == "demo"
    for name in built_in_scenarios():
        assert load_scenario(name).feeder_source().path.is_file()
    with pytest.raises(InputError, match="mean 'demo'"):
        load_scenario("dmeo")


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("ieee37_day", 1440),
        ("ieee123_cloud", 2880),
        ("ieee123_regulated", 8640),
        ("ieee8500_hour", 60),
    ],
)
def test_the_acceptance_scenarios_load(shared, name, steps):
    assert load_scenario(shared / f"scenarios/{name}.toml").time.steps == steps


def test_loading_leaves_heavy_libraries_alone():
    code = "import sys, voltpursuit.agent.scenario as s; s.load_scenario(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pyarrow", "helics", "numba", "opendssdirect", "cvxpy"} & set(loaded)


@settings(max_examples=200)
@given(st.sampled_from([CLEAN, STUDY]), st.data())
def test_a_damaged_scenario_loads_or_gives_a_message(load, model, text, data):
    values = ["0", "-1", "1e308", "inf", "true", '""', '"x"', "[]", "[[1]]", "{}", "{ a = 1 }"]
    values += ["2024-01-01", "10:00:00", '"999999:00"', "9" * 400, '"\\u0000"', '"["', ""]
    found = data.draw(st.sampled_from(list(re.finditer(r'(?<== )("[^"]*"|[^\s{]+)', text))))
    text = text[: found.start()] + data.draw(st.sampled_from(values)) + text[found.end() :]
    try:
        scenario = load(text)
        scenario.plant_source(), scenario.problem(model), scenario.plant_settings(model)
    except InputError:
        return
    assert load_scenario(json.loads(json.dumps(scenario.resolved()))).time == scenario.time


def test_the_manual_lists_every_key():
    manual = (DOCS / "scenario.md").read_text()
    elsewhere = {"topics": "peers.md", "profiles": "profiles.md", "field": "sunspec.md"}
    elsewhere["forecast"] = "profiles.md"
    sections = {part.partition("\n")[0]: part for part in manual.split("\n## ")}
    absent = []
    for key in known_keys(Scenario):
        text = "".join(part for title, part in sections.items() if f"[{key[0]}]" in title) or manual
        if key[0] in elsewhere:
            text += (DOCS / elsewhere[key[0]]).read_text()
        if not re.search(rf"[`\[.]{key[-1]}[`\] ]", text):
            absent.append(".".join(key))
    assert absent == []
