from dataclasses import replace

import numpy as np
import pytest
from running import write_scenario

from voltpursuit.agent.loop.screen import Screen, SunUnit
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.link import Reading
from voltpursuit.federates.signals import MEASUREMENTS

STALE_S = 150.0


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return open_model(load_scenario(write_scenario(tmp_path_factory.mktemp("m"))).feeder_source())


@pytest.fixture
def check(model):
    """Screens the model's own state, with some signals changed; time 0 has been seen."""
    screen = Screen(model, STALE_S, None)

    def check(time_s, measured_s=None, **signals):
        times = dict.fromkeys((signal.name for signal in MEASUREMENTS), time_s) | (measured_s or {})
        return screen.check(Reading(replace(model.state, **signals), times), time_s)

    assert check(0.0).rejections == ()
    return check


BAD = [np.nan, np.inf, -np.inf, -1e49, 1e9]


@pytest.mark.parametrize("bad", BAD)
def test_a_bad_load_or_sun_is_replaced_by_its_last_good_value(model, check, bad):
    signals = ("demand_kva", "irradiance_w_m2", "available_kw")
    values = {signal: 0.99 * getattr(model.state, signal) for signal in signals}
    for vector in values.values():
        vector[1] = bad
    screened = check(60.0, **values)
    for signal, vector in values.items():
        expected = [vector[0], getattr(model.state, signal)[1], *vector[2:]]
        np.testing.assert_array_equal(getattr(screened.measurement, signal), expected)
    assert [(one.signal, one.elements) for one in screened.rejections] == [(s, 1) for s in signals]
    assert not screened.stale


@pytest.mark.parametrize("bad", BAD)
@pytest.mark.parametrize("signal", ["pv_kw", "pv_kvar", "voltage_pu"])
def test_a_bad_voltage_or_output_counts_as_not_measured(model, check, signal, bad):
    values = getattr(model.state, signal).copy()
    values[1] = bad
    screened = check(60.0, **{signal: values})
    expected = [values[0], np.nan, *values[2:]]
    np.testing.assert_array_equal(getattr(screened.measurement, signal), expected)
    assert [(one.signal, one.elements) for one in screened.rejections] == [(signal, 1)]


def test_a_demand_in_watts_is_absurd_but_one_past_collapse_is_not(model, check):
    assert check(60.0, demand_kva=model.state.demand_kva * 30).rejections == ()
    assert check(120.0, demand_kva=model.state.demand_kva * 1000).rejections[0].elements == 3


def test_a_wrong_length_rejects_that_signal_alone(model, check):
    screened = check(60.0, demand_kva=np.ones(1, complex), irradiance_w_m2=np.full(2, 5.0))
    np.testing.assert_array_equal(screened.measurement.demand_kva, model.state.demand_kva)
    assert list(screened.measurement.irradiance_w_m2) == [5, 5]


def test_one_dead_meter_never_stops_control(model, check):
    demand, voltage = model.state.demand_kva.copy(), model.state.voltage_pu.copy()
    demand[0] = voltage[0] = np.nan
    screened = check(1e6, demand_kva=demand, voltage_pu=voltage)
    assert not screened.stale
    assert screened.measurement.demand_kva[0] == model.state.demand_kva[0]
    assert np.isnan(screened.measurement.voltage_pu[0])  # an old voltage would mislead feedback


def test_inputs_go_stale_after_the_stated_time(check):
    old = dict.fromkeys((signal.name for signal in MEASUREMENTS), 0.0)
    assert check(STALE_S, old).stale == ()
    screened = check(STALE_S + 1, old)
    assert screened.stale == ("demand_kva", "irradiance_w_m2")
    assert {one.reason for one in screened.rejections} == {"stale"}
    assert check(STALE_S + 2).stale == ()


def test_the_sun_follows_whichever_of_its_two_meters_works(model, check):
    screened = check(60.0, available_kw=np.array([np.nan, 5.0]), irradiance_w_m2=np.full(2, 300.0))
    np.testing.assert_array_equal(screened.measurement.available_kw, [np.nan, 5.0])
    blind = {"available_kw": np.array([np.nan, 6.0]), "irradiance_w_m2": np.array([np.nan, 1.0])}
    screened = check(1e6, **blind)
    assert not screened.stale
    assert screened.measurement.irradiance_w_m2[0] == 300


def test_night_irradiance_below_zero_reads_zero(check):
    screened = check(60.0, irradiance_w_m2=np.array([-4.0, 0.0]))
    assert list(screened.measurement.irradiance_w_m2) == [0, 0]
    assert screened.rejections == ()


def test_what_was_never_metered_or_offered_is_no_fault(model):
    voltage = np.full(len(model.state.voltage_pu), np.nan)
    state = replace(model.state, voltage_pu=voltage, demand_kva=np.full(3, np.nan, complex))
    reading = Reading(state, {"voltage_pu": 0.0, "irradiance_w_m2": 0.0})
    screened = Screen(model, STALE_S, None).check(reading, 0.0)
    assert (screened.rejections, screened.stale) == ((), ())
    np.testing.assert_array_equal(screened.measurement.demand_kva, model.state.demand_kva)


def test_nothing_yet_is_stale(model):
    reading = Reading(model.state, dict.fromkeys((signal.name for signal in MEASUREMENTS), -np.inf))
    assert Screen(model, STALE_S, None).check(reading, 0.0).stale


@pytest.mark.parametrize(
    ("readings", "notices"),
    [
        ([(8, 0.4), (10, 0.8), (11, 0.9)], [0, 1, 0]),
        ([(5, 0.4), (8, 300.0), (12, 1.0)], [0, 0, 0]),
        ([(12, 0.0), (13, np.nan)], [0, 0]),
    ],
)
def test_irradiance_in_kw_per_m2_is_pointed_out_once(model, readings, notices):
    unit = SunUnit()
    states = (
        replace(model.state, time_s=3600.0 * hour, irradiance_w_m2=np.full(2, sun))
        for hour, sun in readings
    )
    assert [len(unit.notices(state)) for state in states] == notices
