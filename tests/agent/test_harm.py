"""Where a limit cannot be held, on synthetic feeders, as OpenDSS measures it."""

import numpy as np
import pytest
from random_feeders import write_random_feeder

from benchmarks.studies import study
from voltpursuit.agent import InputError, load_scenario, run
from voltpursuit.agent.commands.check import check
from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.record.summary import describe
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.solver.driver import Budget

LAW = "kv=20 vminpu=0.6 vmaxpu=1.4"


def line(start, end, r, x):
    return f"new line.{end} bus1={start} bus2={end} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 length=1"


def load(bus, kw):
    return f"new load.{bus} bus1={bus} kw={kw} pf=0.96 {LAW}"


def pv(bus, kw, more=""):
    return f"new pvsystem.{bus} bus1={bus} pmpp={kw} kva={kw} {LAW} {more}"


NIGHT = {"profiles": {"irradiance": 0}, "limits": {"min_power_factor": 0.8}}
NO_VARS = "kvarmax=0 kvarmaxabs=0"
YARDS = [text for k in range(12) for text in (line("sub", f"y{k}", 0.01, 0.01), load(f"y{k}", 5))]
TOWN = [line("sub", "town", 2, 2), load("town", 6000), pv("town", 2000)]
FARM = [line("sub", "farm", 9, 5), load("farm", 1500), pv("farm", 4000, NO_VARS)]
REGULATOR = [
    "new transformer.reg buses=[sub out] kvs=[20 20] kvas=[20000 20000] xhl=0.05 %loadloss=0.01",
    "new regcontrol.reg transformer=reg winding=2 ptratio=96.225 band=3 vreg=123",
]


@pytest.fixture
def scenario(tmp_path):
    def write(source_pu, elements, minutes=6, **tables):
        head = f"new circuit.c basekv=20 pu={source_pu} bus1=sub mvasc3=3000 mvasc1=3000"
        tail = "set voltagebases=[20 0.4] maxiterations=100\ncalcvoltagebases\nsolve"
        (tmp_path / "f.dss").write_text("\n".join([head, *elements, tail]))
        time = {"start": "12:00", "stop": f"12:{minutes:02}"} | tables.pop("time", {})
        given = {"feeder": {"model": tmp_path / "f.dss"}, "time": time, "profiles": {}}
        return load_scenario(given | {"metrics": {"enabled": False}} | tables)

    return write


def causes(held):
    return {slack.cause for decision in held.decisions for slack in decision.slacks[:1]}


def test_no_energy_is_spent_on_buses_that_it_hardly_moves_unless_the_price_is_lowered(scenario):
    held = study(scenario(1.056, YARDS + TOWN))
    assert held.curtailed < 0.01
    assert causes(held) == {"source"}
    assert study(scenario(1.056, YARDS + TOWN, cost={"relief_pu": 1e-6})).curtailed > 0.2


@pytest.mark.parametrize("cost", [{}, {"curtailment": {"quadratic": 1}}, {"fair": True}])
def test_many_limits_beyond_reach_do_not_hide_one_that_can_be_held(scenario, cost):
    held = study(scenario(1.056, YARDS + FARM, cost=cost))
    assert 0.3 < held.curtailed < 0.65
    assert held.highest_pu.max() < 1.0561
    assert {s.element for d in held.decisions for s in d.slacks} == {f"y{k}" for k in range(12)}


def test_a_healthy_bus_is_not_given_up_for_a_sick_one(scenario):
    elements = [line("sub", "mid", 1, 5), load("mid", 50), pv("mid", 3000, "kva=8000")]
    elements += [line("mid", "far", 40, 20), load("far", 1300)]
    free, held = (study(scenario(1.04, elements), how) for how in ("none", "agent"))
    assert free.highest_pu.max() < 1.045 < held.highest_pu.min() <= held.highest_pu.max() < 1.05001
    assert held.lowest_pu.min() > free.lowest_pu.max() + 0.005
    assert causes(held) == {"conflict"}


def test_setpoints_do_not_chatter_where_a_limit_is_barely_within_reach(scenario, tmp_path):
    """Curtailment could hold the yard in every other minute, at the cost of nearly all the sun."""
    rows = (f"{43200 + 60 * k},{1 - 0.1 * (k % 2)}" for k in range(9))
    (tmp_path / "load.csv").write_text("\n".join(["time_s,load", *rows]))
    elements = [load("sub", 5), *TOWN[:2], pv("town", 2000, NO_VARS)]
    profiles = {"load": {"file": tmp_path / "load.csv"}}
    dark = study(scenario(1.052, elements, 8, profiles=profiles | {"irradiance": 0}), "none")
    limits = {"v_max": float(dark.highest_pu.mean())}
    held = study(scenario(1.052, elements, 8, profiles=profiles, limits=limits))
    assert np.ptp([decision.setpoints.p_kw for decision in held.decisions]) < 1.0


@pytest.mark.parametrize("step_s", [60, 20])
def test_constant_inputs_behind_a_regulator_need_no_margin(scenario, step_s):
    elements = [*REGULATOR, line("out", "end", 7, 5), load("end", 300), pv("end", 2200)]
    held = study(scenario(1.025, elements, 8, time={"step_s": step_s}))
    last = held.decisions[-1]
    assert (held.outside, last.margin_pu) == (0, 0.0)
    assert held.highest_pu[-1] == pytest.approx(1.05, abs=1e-4)
    plain = study(scenario(1.025, elements, 1, control={"margins": False})).decisions[0]
    assert last.setpoints.p_kw == pytest.approx(plain.setpoints.p_kw, abs=1.0)


def test_a_regulator_that_senses_the_pv_bus_is_not_driven_against_another_branch(scenario):
    elements = [REGULATOR[0], REGULATOR[1] + " bus=farm band=1 vreg=117"]
    elements += [line("out", "fork", 5, 6), line("fork", "dairy", 12, 10), load("dairy", 1500)]
    elements += [line("fork", "farm", 5, 6), load("farm", 100), pv("farm", 1500, "kva=2200")]
    free, held = (study(scenario(1.0, elements), how) for how in ("none", "agent"))
    assert free.lowest_pu.min() <= held.lowest_pu.min() < 0.94


def test_a_spare_conductor_gets_a_notice_and_no_limit(scenario):
    elements = [
        "new transformer.pole phases=1 buses=[sub.1 pole.1] kvs=[11.55 0.23] kvas=[25 25] xhl=2",
        "new linecode.three r1=1.5 x1=0.1 units=km",  # of three conductors, by default
        "new line.spur bus1=pole.1.0 bus2=shed.1.0 phases=1 linecode=three length=0.03 units=km",
        "new load.shed bus1=shed.1 phases=1 kv=0.23 kw=2",
        "new pvsystem.shed bus1=shed.1 phases=1 kv=0.23 pmpp=3 kva=3",
    ]
    spare = scenario(1.0, elements)
    held = study(spare)
    assert (held.outside, causes(held), held.curtailed) == (0, set(), pytest.approx(0, abs=1e-4))
    (notice,) = spare.limit_notices(open_model(spare.feeder_source()))
    assert "shed." in notice


def test_a_running_generator_is_taken_as_it_is_measured(scenario):
    elements = [*FARM, f"new generator.g bus1=farm kw=800 kvar=0 {LAW}"]
    fixed = [{"name": "g", "p_min_kw": 800, "p_max_kw": 800}]
    held, undispatched = (study(scenario(1.02, elements, generator=g)) for g in (fixed, []))
    assert max(decision.model_error_pu for decision in held.decisions) < 1e-4
    assert held.curtailed == pytest.approx(undispatched.curtailed, abs=1e-3)
    assert held.curtailed > 0.3


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_generator_is_planned_within_what_its_shape_gives(scenario, method):
    wind = [1, 0, 0, 0.2, 0.6, 1, 1, 0.1]
    elements = [*FARM[:2], f"new loadshape.wind npts=8 minterval=1 mult={[*wind[1:], wind[0]]}"]
    elements += [f"new generator.g bus1=farm kw=6000 kvar=0 daily=wind {LAW}"]
    unit = {"name": "g", "p_max_kw": 6000, "q_min_kvar": -900, "cost": {"linear": -1}}
    windy = scenario(1.03, elements, 8, generator=[unit], control={"method": method})
    free, held = study(windy, "none"), study(windy)
    assert free.highest_pu.max() > 1.1
    assert held.highest_pu == pytest.approx(np.minimum(free.highest_pu, 1.05), abs=0.015)
    assert held.highest_pu.max() < 1.0501
    assert max(decision.model_error_pu for decision in held.decisions) < 1e-4
    if method == "fast":  # in a calm, nothing holds the voltage down
        assert held.lowest_pu[1:3] == pytest.approx(free.lowest_pu[1:3], abs=1e-4)


@pytest.mark.parametrize(("load_kw", "pv_kw"), [(100, 8000), (6000, 1000)])
def test_an_inverter_outside_its_voltage_range_is_no_fault_of_it_or_of_the_model(
    scenario, load_kw, pv_kw
):
    elements = [FARM[0], load("farm", load_kw), pv("farm", pv_kw, "vminpu=0.93 vmaxpu=1.07")]
    free, held = (study(scenario(1.02, elements), how) for how in ("none", "agent"))
    assert abs(free.highest_pu[0] - 1.0) > 0.1
    assert max(decision.model_error_pu for decision in held.decisions) < 1e-4
    assert not any(decision.unresponsive for decision in held.decisions)
    assert held.highest_pu[-1] == pytest.approx(held.decisions[-1].v_max_pu, abs=1e-4)


@pytest.mark.parametrize(
    ("cause", "elements", "tables"),
    [
        ("no_sun", [pv("end", 500)], NIGHT),
        ("ratings", [pv("end", 100)], {}),
        ("no_inverter", [], {}),
        ("no_load", ["regcontrol.reg.enabled=no", "transformer.reg.taps=[1 0.9]"], {}),
    ],
)  # fmt: skip
def test_the_cause_of_an_undervoltage_is_named(scenario, cause, elements, tables):
    feeder = [*REGULATOR, line("out", "end", 20, 15), load("end", 2000), *elements]
    assert causes(study(scenario(1.02, feeder, 1, **tables))) == {cause}


@pytest.mark.parametrize("source_pu", [1.045, 1.05])
def test_neither_a_tap_nor_the_source_is_blamed_for_a_cable(scenario, source_pu):
    cable = line("sub", "end", 1, 10).replace("c1=0 c0=0", "c1=10000 c0=10000")
    assert causes(study(scenario(source_pu, [cable, load("end", 10)], 1))) == {"no_load"}


def test_the_alarm_the_summary_and_the_report_say_why_and_what_cost_most(scenario, tmp_path):
    done = run(scenario(1.056, YARDS + FARM), tmp_path / "out", direct=True)
    assert "cause=source" in " ".join(done.table("events")["detail"].to_pylist())
    charged = done.summary["curtailed_for"]
    assert charged[0]["element"] == "farm"
    total_kwh = sum(limit["curtailed_kwh"] for limit in charged)
    assert total_kwh == pytest.approx(done.summary["curtailed_kwh"], rel=0.05)
    for text in describe(done), (done.folder / "report.html").read_text():
        words = " ".join(text.split())
        assert "The source itself is out of band" in words
        assert "most energy went on the upper voltage limit of bus farm" in words


def test_check_says_why_and_what_costs_most(scenario):
    text = check(scenario(1.056, YARDS + FARM)).to_text()
    assert "The source itself is out of band" in text
    assert "upper voltage limit of bus farm" in text


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("step_s", [60, 20])
@pytest.mark.parametrize("iterations", [0, 1, 2])
def test_a_solve_cut_short_is_no_worse_than_no_control_or_the_last_setpoints(
    scenario, tmp_path, iterations, step_s, fair
):
    (tmp_path / "load.csv").write_text("time_s,load\n43200,1\n43260,1\n43320,0.7\n43560,0.7")
    tables = {"profiles": {"load": {"file": tmp_path / "load.csv"}}, "cost": {"fair": fair}}
    sunny = scenario(
        1.02, [*FARM[:2], pv("farm", 4500, "kva=6000")], time={"step_s": step_s}, **tables
    )
    model = open_model(sunny.feeder_source())
    plant = open_plant(sunny.plant_source(), sunny.plant_settings())
    controller = Controller(model, sunny.problem(model), sunny.control_settings())
    for time_s, most in (43200, iterations), (43260, 200), (43320, iterations):
        before = plant.advance(time_s)
        after = plant.apply(controller.decide(before, Budget(most)).setpoints)
        assert after.voltage_pu.max() < max(before.voltage_pu.max(), 1.05) + 1e-4
        assert after.pv_kw.sum() > 0.9 * 4500  # reactive power alone can hold the band
    assert before.voltage_pu.max() > 1.051
    plant.close()
    model.close()


def test_a_fair_search_stops_with_the_budget_and_still_holds_the_band(scenario):
    fair = scenario(1.02, [*FARM, line("sub", "b", 1, 1), pv("b", 500)], cost={"fair": True})
    model = open_model(fair.feeder_source())
    plant = open_plant(fair.plant_source(), fair.plant_settings())
    measured, budget = plant.advance(43200), Budget(max_iterations=8)
    decision = Controller(model, fair.problem(model), fair.control_settings()).decide(
        measured, budget
    )
    assert (decision.iterations, decision.stopped_early, budget.exhausted) == (8, True, True)
    assert np.nanmax(plant.apply(decision.setpoints).voltage_pu) < 1.0501


def test_no_decision_harms_any_voltage_of_a_random_feeder(tmp_path):
    """Seeded feeders, loads and bands. The same plant is also solved with the fleet released."""
    conflicts = relieved = 0
    for seed in range(100, 160):
        random = np.random.default_rng(seed)
        v_min = random.uniform(0.94, 1.02)
        tables = {
            "feeder": {"model": write_random_feeder(tmp_path / f"{seed}.dss", seed)},
            "time": {"start": "12:00", "stop": "12:03"},
            "limits": {"v_min": v_min, "v_max": v_min + random.choice([0.01, 0.03, 0.08])},
            "cost": [{}, {"losses": 1.0}, {"fair": True}, {}][seed % 4],
        }
        tables["limits"]["min_power_factor"] = float(random.choice([0.0, 0.8, 0.95]))
        (tmp_path / "load.csv").write_text(
            "time_s,load\n"
            + "\n".join(f"{43200 + 60 * k},{random.uniform(0.1, 1.1)}" for k in range(4))
        )
        scenario = load_scenario(tables | {"profiles": {"load": {"file": tmp_path / "load.csv"}}})
        try:
            model = open_model(scenario.feeder_source())
        except InputError:  # OpenDSS finds no power flow for some of these fleets
            continue
        problem = scenario.problem(model)
        controller = Controller(model, problem, scenario.control_settings())
        plant = open_plant(scenario.plant_source(), scenario.plant_settings())
        for time_s in (43200, 43260, 43320):
            decision = controller.decide(plant.advance(time_s))
            free, held = (
                np.fmax(np.fmax(v - problem.v_max, problem.v_min - v), 0.0)
                for v in (plant.apply(s).voltage_pu for s in (None, decision.setpoints))
            )
            assert (held - free).max() <= 0.001, seed
            largest = max((slack.value for slack in decision.slacks), default=0.0)
            assert held.max() == pytest.approx(largest, abs=2e-4), seed
            conflicts += bool(decision.slacks)
            relieved += bool(decision.slacks) and held.max() < free.max() - 0.001
        plant.close()
        model.close()
    assert conflicts > 60
    assert relieved > 20


def test_no_solve_outlasts_the_federation_s_timeout(scenario):
    hurried = study(scenario(1.056, YARDS + FARM, 1, federation={"timeout_s": 1e-6}))
    assert [(d.stopped_early, d.iterations) for d in hurried.decisions] == [(True, 0)]


def test_a_regulator_under_reverse_power_is_not_sent_to_its_stop(scenario):
    """It holds its source side, which absorbed Q would take out of its band."""
    reversible = [
        line("sub", "mid", 1, 6),
        REGULATOR[0].replace("[sub out]", "[mid out]"),
        REGULATOR[1] + " reversible=yes revvreg=123 revband=2 revthreshold=10",
    ]
    farm = [line("out", "farm", 9, 1), load("farm", 100), pv("farm", 2000, "kva=2600")]
    turned = scenario(1.02, reversible + farm, profiles={"irradiance": 1000})
    free, held = study(turned, "none"), study(turned)
    assert free.highest_pu.max() > 1.055
    assert held.highest_pu.max() < 1.051
    assert held.lowest_pu.min() > 0.99
    assert held.tap_operations <= 1
