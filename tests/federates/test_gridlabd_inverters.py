"""Each kind of inverter gives in the plant what it gives in GridLAB-D alone."""

import numpy as np
import pytest
from glm_rig import FEEDER, START_S, plain, started, told, volts

from voltpursuit.federates.feeder import AddedPV
from voltpursuit.federates.series import Profile
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError

pytestmark = pytest.mark.usefixtures("gridlabd")

SMART = "inverter_type FOUR_QUADRANT; inverter_efficiency 0.96;"
SANDIA = """use_multipoint_efficiency true; inverter_manufacturer NONE; maximum_dc_power 63000;
    maximum_dc_voltage 400; minimum_dc_power 900; c_0 -1e-7; c_1 0; c_2 0; c_3 0;"""
SERVICE = """
object transformer_configuration {
    name can; connect_type SINGLE_PHASE_CENTER_TAPPED; powerA_rating 100;
    primary_voltage 2400; secondary_voltage 120; impedance 0.005+0.01j;
}
object transformer { name pole; from yard; to drop; phases AS; configuration can; }
object triplex_meter { name drop; phases AS; nominal_voltage 120; }
"""
FULL_SUN = Profile(np.zeros(1), np.array([1000.0]))


def array(name="panels", more="rated_power 50000;"):
    return f"""object solar {{ name {name}; parent unit; SOLAR_TILT_MODEL PLAYERVALUE;
        Insolation 92.902; ambient_temperature 14; derating 0.9; soiling 1; {more} }}\n"""


def inverter(settings, host="parent yard; phases ABCN;"):
    return FEEDER + SERVICE + f"object inverter {{ name unit; {host} {settings} }}\n"


def given(measured):
    return complex(measured.pv_kw[0], measured.pv_kvar[0])


@pytest.mark.parametrize(
    "text",
    [
        inverter("inverter_type PWM; inverter_efficiency 0.9; rated_power 2000;") + array(),
        inverter("inverter_type SIX_PULSE; power_factor 0.8;") + array(),
        inverter("inverter_type PWM;", "parent drop; phases AS;") + array(),
        inverter(f"{SMART} rated_power 60000; {SANDIA}", "parent yard; phases BN;") + array(),
        inverter(f"{SMART} rated_power 30000; power_factor 0.9;") + array(),
        inverter(f"{SMART} rated_power 30000;")
        + array(more="rated_power 50000; Rated_Insolation 74;"),
    ],
    ids=["old", "old with no rating", "old on triplex", "multipoint", "fixed pf", "rated sun"],
)
def test_pv_gives_what_it_gives_in_gridlabd_alone(tmp_path, text):
    keys = ["VA_Out"] if SMART in text else ["power_A", "power_B", "power_C"]
    kva = sum(plain(tmp_path, text, *(f"unit.{key}" for key in keys))) / 1000
    assert kva.real > 25
    with started(tmp_path, text) as plant:
        assert given(plant.model.state) == pytest.approx(kva, rel=1e-4)
        assert given(plant.advance(START_S)) == pytest.approx(kva, rel=1e-4)
        # The cells are at 25 degrees, so the rating is what one sun gives.
        assert plant.model.available_kw(np.array([1000.0])) == pytest.approx(kva.real, rel=1e-3)
        assert given(plant.apply(Setpoints(np.array([9.0]), np.array([-4.0])))) == 9 - 4j


def test_of_two_arrays_on_one_inverter_only_one_counts(tmp_path):
    text = inverter(f"{SMART} rated_power 90000;") + array("south") + array("north")
    (va,) = plain(tmp_path, text, "unit.VA_Out")
    with started(tmp_path, text, irradiance=FULL_SUN) as plant:
        assert plant.advance(START_S).pv_kw[0] == pytest.approx(va.real / 1000, rel=1e-3)
        assert "one solar object only" in told(plant)


def test_an_inverter_with_no_panels_follows_its_dispatch_and_our_limit(tmp_path):
    (tmp_path / "p.csv").write_text("2023-04-03 10:00:00,200000\n+1m,120000\n+1m,-30000\n")
    text = inverter(
        f"""{SMART} four_quadrant_control_mode CONSTANT_PQ; rated_power 100000; V_In 800; I_In 500;
        P_Out 200000; Q_Out 15000; object player {{ property P_Out; file p.csv; }};"""
    )
    (alone,) = plain(tmp_path, text, "yard.voltage_A", at="10:01:30")
    with started(tmp_path, text, irradiance=Profile(np.zeros(1), np.zeros(1))) as plant:
        assert given(plant.advance(START_S)) == pytest.approx(200 + 15j)
        assert volts(plant, plant.advance(START_S + 90)) == pytest.approx(abs(alone), abs=0.01)
        assert given(plant.apply(Setpoints(np.array([70.0]), np.array([-20.0])))) == 70 - 20j
        assert given(plant.advance(START_S + 120)) == pytest.approx(-30 + 15j)


def test_an_inverter_on_a_meter_out_of_service_gives_nothing(tmp_path):
    text = inverter(f"{SMART} rated_power 30000;") + array()
    text = text.replace("name yard;", "name yard; service_status OUT_OF_SERVICE;")
    (alone,) = plain(tmp_path, text, "yard.voltage_A")
    with started(tmp_path, text, irradiance=FULL_SUN) as plant:
        measured = plant.advance(START_S)
        assert measured.pv_kw.sum() == 0
        assert volts(plant, measured) == pytest.approx(abs(alone), abs=0.01)


def test_a_battery_follows_its_own_dispatch_and_charge(tmp_path):
    """It discharges to its reserve within the first half hour, and is then told to charge."""
    (tmp_path / "p.csv").write_text("2023-04-03 10:00:00,60000\n+40m,-45000\n")
    text = inverter(
        f"""{SMART} four_quadrant_control_mode CONSTANT_PQ; rated_power 30000; soc_reserve 0.2;
        object player {{ property P_Out; file p.csv; }};
        object battery {{ name cells; use_internal_battery_model true; battery_type LI_ION;
            battery_capacity 50000; state_of_charge 0.7; round_trip_efficiency 0.9;
            nominal_voltage 480; }};"""
    )
    drawn = {}
    with started(tmp_path, text, (AddedPV("roof", "drop", 5, 6),)) as plant:
        metered = [name.startswith("yard") for name in plant.model.network.loads.names]
        for minute in range(61):
            plant.advance(START_S + 60 * minute)
            measured = plant.apply(Setpoints(np.array([minute % 5.0]), np.zeros(1)))
            drawn[minute] = measured.demand_kva[metered].real.sum()
        (charge,) = plant._session.simulator.reals("cells", "state_of_charge")
    assert [drawn[minute] for minute in (10, 35, 50)] == pytest.approx([-60, 0, 45], abs=0.01)
    text += "object recorder { parent cells; property state_of_charge; interval 60; file s.csv; }"
    (alone,) = plain(tmp_path, text, "cells.state_of_charge", at="11:00:00")
    assert charge == pytest.approx(alone.real, abs=1e-3)


def test_pv_that_the_feeder_cannot_carry_blames_the_scenario(tmp_path):
    added = (AddedPV("shed", "yard", 5, 5), AddedPV("field", "yard", 90000, 90000))
    with pytest.raises(InputError, match=r"study\.toml.*'field' has 90,000 kW at bus yard"):
        started(tmp_path, FEEDER, added)
    with pytest.raises(InputError, match=r"feeder\.glm.*NR method"):
        started(tmp_path, FEEDER.replace("40000+", "40000000+"), added[:1])
