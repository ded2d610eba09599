"""Feedback, the forecast, margins and the inverters' response, each by itself."""

from dataclasses import replace

import numpy as np
import pytest
from running import write_scenario

from voltpursuit.agent import load_scenario
from voltpursuit.agent.control.feedback import Feedback
from voltpursuit.agent.control.forecast import Forecast, Forecaster
from voltpursuit.agent.control.margins import Margins
from voltpursuit.agent.control.response import Response
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.flow import PowerFlow
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    scenario = load_scenario(write_scenario(tmp_path_factory.mktemp("small")))
    model = open_model(scenario.feeder_source())
    return model, scenario.problem(model)


def magnitudes(model, load):
    network = model.network
    v = PowerFlow(network).solve(load * model.state.demand_kva, np.zeros(2, complex))
    return v, np.abs(network.probes.rows @ v)


@pytest.mark.parametrize(("gain", "bias"), [(0.0, 0.0), (0.3, 0.0), (0.2, -0.01)])
def test_feedback_finds_a_gain_and_a_bias_that_carry_over_to_another_load(small, gain, bias):
    model, _ = small
    nodes, unloaded = magnitudes(model, 0.0)
    feedback = Feedback(len(unloaded))
    feedback.rebase(model.network, np.ones(len(unloaded), bool), nodes, unloaded)

    def true(modelled):
        return modelled + gain * (modelled - unloaded) + bias

    for load in np.tile([0.3, 0.5], 6):
        modelled = magnitudes(model, load)[1]
        feedback.observe(true(modelled), modelled, learn=True)
    feedback.settle_bias(np.ones(len(unloaded)))
    modelled = magnitudes(model, 1.0)[1]
    assert feedback.active == bool(gain)
    assert feedback.true_pu(modelled) == pytest.approx(true(modelled), abs=5e-4)
    assert feedback.model_pu(feedback.true_pu(modelled)) == pytest.approx(modelled)


def test_the_forecast_follows_the_steps_that_it_has_seen(small):
    forecaster = Forecaster(small[0].network.inverters, 1, 60.0, 60.0)
    sun = np.array([200.0, 450.0])
    for step_pu in (0.003, 0.0, 0.0):  # the first is a guess
        forecaster.load_moved(np.array([step_pu]))
        low, high, _ = forecaster.sun(sun)
    assert (list(low), list(high), forecaster.margin_pu()[0]) == (list(sun), list(sun), 0.0)
    forecaster.load_moved(np.array([0.002]))
    low, high, _ = forecaster.sun(1.1 * sun)
    assert (low, high) == (pytest.approx(0.9 * sun), pytest.approx(1.3 * sun))
    assert forecaster.margin_pu() == pytest.approx(3.5 * 0.002 / np.sqrt(4))


def test_a_margin_is_what_is_wanted_up_to_a_share_of_what_the_fleet_can_move(small):
    model, problem = small
    margins, sun = Margins(FeederSolver(problem), None), model.network.inverters.kva
    now, buses = Conditions(model.state.demand_kva, sun), np.array(model.network.probes.bus)

    def at(wanted_pu):
        wanted = np.full(len(buses), wanted_pu)
        return margins.at(Forecast(now, problem.v_min, problem.v_max, sun, sun, (), wanted, None))

    assert not at(0.0).any()
    assert at(0.002)[:, buses == "end"] == pytest.approx(0.002)
    assert at(0.002)[:, buses == "head"].max() < 1e-4
    assert 0.01 < at(1.0)[:, buses == "end"].max() < 0.0301


@pytest.mark.parametrize(
    ("kw", "kvar", "planned_kw", "planned_kvar"),
    [(0, 0, 0, 0), (900, 0, np.inf, 0), (600, -100, np.inf, -100)],
    ids=["tripped", "ignoring", "short of Q"],
)
def test_an_inverter_is_planned_as_it_responds_until_it_is_back(
    small, kw, kvar, planned_kw, planned_kvar
):
    model, _ = small
    response, sun = Response(model.network.inverters, 0.0, 0), np.array([400.0, 900.0])
    asked = Setpoints(np.array([400.0, 600.0]), np.array([0.0, -400.0]))

    def gives(kw, kvar):
        for _ in range(5):
            response.sent(asked)
        output = {"pv_kw": np.array([400.0, kw]), "pv_kvar": np.array([0.0, kvar])}
        response.observe(replace(model.state, **output), sun)
        return response.names

    assert gives(600, -400) == ()
    assert gives(kw, kvar) == ("field",)
    window = response.planned_around(None)
    assert (window.p_max_kw[1], window.q_min_kvar[1]) == (planned_kw, planned_kvar)
    assert gives(600, -400) == ()
