from types import SimpleNamespace

import numpy as np
import pytest

from voltpursuit.federates.sensors import Telemetry
from voltpursuit.federates.settings import Sensors
from voltpursuit.federates.signals import Measurement
from voltpursuit.solver.errors import InputError

BUSES = tuple(f"n{number // 2}" for number in range(2000))
NETWORK = SimpleNamespace(
    loads=SimpleNamespace(names=("load",) * 2000),
    probes=SimpleNamespace(bus=BUSES, served=np.arange(2000) < 800),
)
MODEL = SimpleNamespace(network=NETWORK)


def reports(steps=1, **keys):
    telemetry, none, seen = Telemetry(Sensors(**keys), MODEL, "s.toml"), np.zeros(0), []
    for step in range(steps):
        demand = np.full(2000, 4 + 3j)
        telemetry.observe(Measurement(5.0 * step, demand, *[none] * 4, np.ones(2000), none))
        seen.append(telemetry.report())
    return seen


def test_load_error_is_drawn_once_and_keeps_the_power_factor():
    first, second = reports(2, load_error=0.1)
    np.testing.assert_array_equal(first.demand_kva, second.demand_kva)
    assert np.std(abs(first.demand_kva) / 5) == pytest.approx(0.1, rel=0.1)
    np.testing.assert_allclose(np.angle(first.demand_kva), np.angle(4 + 3j))


def test_noise_is_drawn_each_time_and_follows_the_seed():
    keys = {"load_noise": 0.02, "voltage_noise_pu": 0.001}
    first, second = reports(2, **keys)
    assert np.std(first.voltage_pu) == pytest.approx(0.001, rel=0.1)
    assert np.std(abs(first.demand_kva) / 5) == pytest.approx(0.02, rel=0.1)
    assert (first.voltage_pu != second.voltage_pu).all()
    np.testing.assert_array_equal(first.voltage_pu, reports(load_error=0.1, **keys)[0].voltage_pu)
    assert (first.voltage_pu != reports(seed=1, **keys)[0].voltage_pu).all()


def test_a_share_of_the_served_buses_is_metered_on_every_phase():
    metered = ~np.isnan(reports(metered_share=0.25)[0].voltage_pu)
    assert metered.sum() == metered[:800].sum() == 200
    np.testing.assert_array_equal(metered[::2], metered[1::2])


def test_metered_buses_take_patterns_and_refuse_a_name_that_is_absent():
    metered = ~np.isnan(reports(metered_buses=("N7", "n99?"))[0].voltage_pu)
    assert {BUSES[place] for place in np.flatnonzero(metered)} == {"n7"} | {
        f"n99{digit}" for digit in range(10)
    }
    with pytest.raises(InputError, match="no bus is 'm7'"):
        reports(metered_buses=("m7",))


def test_a_delayed_measurement_carries_its_own_time():
    assert [seen.time_s for seen in reports(6, delay_s=10)] == [0, 0, 0, 5, 10, 15]


def test_messages_are_lost_at_the_stated_rate():
    assert reports(1000, lost_measurements=0.3).count(None) == pytest.approx(300, abs=45)
    telemetry = Telemetry(Sensors(lost_setpoints=0.3), MODEL, "s.toml")
    assert sum(telemetry.delivers() for _ in range(1000)) == pytest.approx(700, abs=45)
