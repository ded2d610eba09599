"""`solve_file`: its JSON, its text, and whether the cures that it names really work."""

import json
import re
from functools import partial

import pytest
from opendss_judge import Judge

from voltpursuit.agent.commands.solve.point import solve_file
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.errors import InputError

KEYS = {"status", "cost", "iterations", "seconds", "mismatch_mva"}
KEYS |= {"setpoints", "generators", "voltages", "slacks"}
CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  70 3   0  0 0 0 1 1 0 230 1 1.05 0.95;
   5 1 100 20 0 0 1 1 0 230 1 1.05 0.95;
  12 1 {island} 0 0 0 1 1 0 230 1 1.05 0.95;
];
mpc.gen = [
   5 0 0 99 -99 1 100 0 500 0;
  70 0 0 99 -99 1 100 1 {p_max} 0;
];
mpc.branch = [
  70  5 0.01 0.1 0 {rating} 0 0 0 0 1 -{angle} {angle};
   5 12 0.01 0.1 0 0 0 0 0 0 {closed} -360 360;
];
mpc.gencost = [2 0 0 2 1 0; 2 0 0 2 10 0];
"""


def strict(result):
    return json.loads(result.to_json(), parse_constant=pytest.fail)


def three_buses(folder, **changes):
    path = folder / "three.m"
    values = {"p_max": 500, "rating": 0, "angle": 360, "island": 0, "closed": 1}
    path.write_text(CASE.format(**values | changes))
    return path


def cures(result):
    return re.findall(r"^  ((?:raise|lower) .*) to (\S+) \S+ \(from", result.to_text(), re.M)


def scenario(folder, model, text=""):
    path = folder / "study.toml"
    path.write_text(f"[feeder]\nmodel = '{model}'\n{text}")
    return path


def test_a_case_gives_its_own_bus_numbers_and_in_service_generators(tmp_path):
    result = solve_file(three_buses(tmp_path))
    data = strict(result)
    assert set(data) == KEYS
    assert (data["status"], data["setpoints"], data["slacks"]) == ("optimal", [], [])
    assert [voltage["bus"] for voltage in data["voltages"]] == ["70", "5", "12"]
    (generator,) = data["generators"]
    assert generator["bus"] == "70"
    assert data["cost"] == pytest.approx(10 * generator["p_mw"])
    assert 100 < generator["p_mw"] < 102
    assert "Highest voltage  1.0500 pu at bus 70" in result.to_text()


def test_a_feeder_s_setpoints_give_its_voltages_in_opendss(shared):
    data = strict(solve_file(shared / "scenarios/ieee37_noon.toml"))
    assert set(data) == KEYS | {"positions"}
    assert (data["status"], data["cost"]) == ("optimal", pytest.approx(27967.5, rel=1e-3))
    assert data["mismatch_mva"] < 1e-8
    judge, setpoints = Judge(shared / "scenarios/ieee37_pv.dss"), data["setpoints"]
    assert [one["inverter"] for one in setpoints] == judge.inverters
    judge.set(p_kw=[one["p_kw"] for one in setpoints], q_kvar=[one["q_kvar"] for one in setpoints])
    ours = {(one["bus"], one["phase"]): one["magnitude_pu"] for one in data["voltages"]}
    assert {key: ours[key] for key in judge.voltages()} == pytest.approx(judge.voltages(), abs=1e-5)


def test_a_model_with_no_inverter_is_held_against_its_limits(shared):
    path = shared / "data/opendss/37Bus/ieee37.dss"
    data = strict(solve_file(path))
    assert (data["status"], data["setpoints"]) == ("infeasible", [])
    worst = data["slacks"][0]
    assert set(worst) == {"constraint", "element", "phase", "value", "unit"}
    assert worst["value"] == pytest.approx(0.95 - Judge(path).extremes()[0], abs=1e-4)


def test_a_built_in_name_is_solved():
    data = strict(solve_file("demo"))
    assert data["status"] == "optimal"
    assert all(0 <= one["p_kw"] <= one["available_kw"] + 1e-9 for one in data["setpoints"])


def test_fair_curtailment_shows_its_price(shared, tmp_path):
    text = "[limits]\nmin_power_factor = 1.0\n[cost]\nfair = true"
    result = solve_file(scenario(tmp_path, shared / "scenarios/ieee13_pv.dss", text))
    data = strict(result)
    shares = [one["p_kw"] / one["available_kw"] for one in data["setpoints"]]
    assert max(shares) == pytest.approx(min(shares), abs=1e-6)
    assert data["fairness_kw"] > 10
    assert re.search(rf"Price of fairness +{data['fairness_kw']:.1f} kW", result.to_text())


def test_the_scenario_s_method_applies_unless_another_is_given(shared, tmp_path, monkeypatch):
    from voltpursuit.solver.paper.method import PaperFeederSolver

    def refuse(*_):
        raise LookupError("the paper's method was chosen")

    monkeypatch.setattr(PaperFeederSolver, "solve", refuse)
    path = scenario(tmp_path, shared / "scenarios/ieee13_pv.dss", "[control]\nmethod = 'paper'")
    assert solve_file(path, method="fast").status == "optimal"
    with pytest.raises(LookupError):
        solve_file(path)
    with pytest.raises(InputError, match="no method 'best'"):
        solve_file(path, method="best")


def test_the_bound_gives_a_gap_or_a_proof(tmp_path):
    data = strict(solve_file(three_buses(tmp_path), bound=True))
    assert data["cost"] * (1 - 1e-4) < data["lower_bound"] <= data["cost"]
    assert data["gap"] == pytest.approx(1 - data["lower_bound"] / data["cost"])
    result = solve_file(three_buses(tmp_path, p_max=50), bound=True)
    assert (strict(result)["lower_bound"], strict(result)["infeasibility_proved"]) == (None, True)
    assert "is proved" in result.to_text()
    assert "local finding" not in result.to_text()


def test_wb5_is_cured_by_one_voltage_limit(shared):
    result = solve_file(shared / "data/matpower/WB5_infeasible.m")
    assert cures(result) == [("lower v_min at bus 2", "0.948")]
    assert re.search(r"first:\n +voltage_min +bus 2 +0.000728 pu below v_min", result.to_text())
    assert "local finding" in result.to_text()


@pytest.mark.parametrize(
    ("fault", "cure", "most"),
    [
        ({"p_max": 90}, "raise p_max of the generator at bus 70", 103),
        ({"rating": 100}, "raise the rating of line 70-5", 107),
        ({"angle": 4.9}, "raise the largest angle of line 70-5", 5.5),
        ({"island": 37.5, "closed": 0}, "lower the demand at bus 12", 0),
    ],
)
def test_a_cure_typed_into_the_case_makes_it_feasible(tmp_path, fault, cure, most):
    ((said, value),) = cures(solve_file(three_buses(tmp_path, **fault)))
    assert said == cure
    assert float(value) <= most
    assert (
        solve_file(three_buses(tmp_path, **fault | {next(iter(fault)): value})).status == "optimal"
    )


def test_a_cure_typed_into_the_scenario_makes_it_feasible(shared, tmp_path):
    result = solve_file(shared / "scenarios/ieee37_evening.toml")
    assert re.search(r"first:\n +voltage_min +bus 740, phase ca +0.0318 pu", result.to_text())
    said, value = cures(result)[0]
    assert (said, float(value)) == ("lower v_min at bus 740", pytest.approx(0.917, abs=1.1e-3))
    limits = f"[limits]\nv_min = {value}\nmin_power_factor = 0.7"
    path = scenario(tmp_path, shared / "scenarios/ieee37_evening.dss", limits)
    assert solve_file(path).status == "optimal"


def test_past_collapse_the_load_to_shed_is_named(shared, tmp_path):
    def loaded(percent):
        path = tmp_path / "heavy.dss"
        path.write_text(
            f'redirect "{shared / "scenarios/ieee13_pv.dss"}"\n'
            f"edit load.652 model=1 vminpu=0 vlowpu=0 kw={150 * percent} kvar={50 * percent}\n"
        )
        return solve_file(path)

    result = loaded(100)
    assert strict(result)["mismatch_mva"] > 1
    assert re.search(
        r"active_balance +load 652, phase a +\d+ kW cannot be served", result.to_text()
    )
    ((said, percent),) = cures(result)
    assert said == "lower the demand of load 652"
    assert loaded(float(percent)).status == "optimal"
    assert loaded(float(percent) + 5).status == "infeasible"


def test_a_point_that_is_infeasible_only_for_the_paper_s_method_says_so(tmp_path, monkeypatch):
    from voltpursuit.solver.paper import method as paper

    monkeypatch.setattr(paper, "solve_case", partial(paper.solve_case, budget=Budget(1)))
    result = solve_file(three_buses(tmp_path), method="paper")
    assert result.status == "infeasible"
    assert "finds it feasible as it stands" in result.to_text()


def test_a_dead_island_of_two_loads_loses_both(tmp_path):
    path = three_buses(tmp_path, island=37.5)
    path.write_text(path.read_text().replace("0 0 0 0 1 -360 360", "0 0 0 0 0 -360 360", 1))
    assert set(cures(solve_file(path))) == {
        ("lower the demand at bus 5", "0"),
        ("lower the demand at bus 12", "0"),
        ("lower the reactive demand at bus 5", "0"),
    }


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_feeder_with_no_inverter_is_held_against_its_limits(shared):
    result = solve_file(shared / "data/opendss/34Bus/ieee34Mod1.dss")
    assert result.status == "infeasible"
    assert "890" in result.to_text()
