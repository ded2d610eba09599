import csv
from importlib.resources import files

import numpy as np
import pytest
from opendss_judge import Judge

from voltpursuit.agent.commands.check import check
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.configs.synthetic import synthetic_day
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions

STUDIES = [f"paper37_{phases}_{hour}pm" for phases in ("single", "three") for hour in (1, 7)]


def solved(scenario, model, state):
    conditions = Conditions(state.demand_kva, state.available_kw)
    return FeederSolver(scenario.problem(model)).solve(conditions)


def test_the_demos_profiles_are_what_the_generator_makes():
    stored = files("voltpursuit.configs") / "profiles" / "demo_day.csv"
    assert stored.read_text() == synthetic_day()


@pytest.mark.parametrize("name", ["demo", *STUDIES])
def test_built_ins_check_clean(name):
    result = check(load_scenario(name))
    findings = " is read from ", " costs the most power"
    warnings = [text for text in result.notices if not any(words in text for words in findings)]
    assert (result.agrees, warnings) == (True, [])


def test_the_demo_has_a_curable_noon_and_an_incurable_evening():
    scenario = load_scenario(None)
    settings, source = scenario.plant_settings(), scenario.plant_source()
    plant, judge = open_plant(source, settings), Judge(source.path)

    def at(hour):
        time_s = 3600 * hour
        solution = solved(scenario, plant.model, plant.advance(time_s))
        before = judge.set(settings.load.at(time_s), settings.irradiance.at(time_s), 1e9, 0)
        before = before.extremes()
        return solution.status, before, judge.set(p_kw=solution.p_kw, q_kvar=solution.q_kvar)

    status, before, after = at(12.5)
    assert (status, before[1] > 1.06, after.extremes()[1] < 1.0501) == ("optimal", True, True)
    status, before, after = at(20)
    assert (status, after.extremes()[0] < 0.945) == ("infeasible", True)


def test_the_demos_lines_and_loads_are_those_of_the_public_feeder(shared):
    ours = open_model(load_scenario(None).feeder_source())
    theirs = open_model(FeederSource(shared / "data" / "opendss" / "37Bus" / "ieee37.dss"))
    assert ours.state.demand_kva.sum() / 0.3 == pytest.approx(theirs.state.demand_kva.sum())

    def block(model, start, end):
        bus = np.array(model.network.nodes.bus)
        return model.network.admittance[bus == start][:, bus == end].toarray()

    lines = [edge for edge in ours.geometry().edges if not {"grid", "799"} & set(edge)]
    assert (len(lines), len(ours.geometry().coordinates)) == (34, 37)
    for edge in lines:
        assert block(ours, *edge) == pytest.approx(block(theirs, *edge), rel=2e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_the_papers_studies_are_solved(name):
    scenario = load_scenario(name)
    model = open_model(scenario.feeder_source())
    solution = solved(scenario, model, model.state)
    judge = Judge(scenario.feeder_source().path)
    assert (judge.extremes()[1] > 1.06) == name.endswith("1pm")
    low, high = judge.set(p_kw=solution.p_kw, q_kvar=solution.q_kvar).extremes()
    assert (solution.status, low > 0.9499, high < 1.0501) == ("optimal", True, True)


def test_the_single_phase_noon_is_near_the_papers_table(shared):
    with open(shared / "data" / "ieee37" / "paper_pv_single_phase.csv") as file:
        table = [(row["curtailed_kw"], row["reactive_kvar"]) for row in csv.DictReader(file)]
    scenario = load_scenario("paper37_single_1pm")
    model = open_model(scenario.feeder_source())
    solution = solved(scenario, model, model.state)
    ours = np.column_stack([model.state.available_kw - solution.p_kw, solution.q_kvar])
    assert np.sqrt(np.mean((ours - np.array(table, float)) ** 2)) < 2.2
