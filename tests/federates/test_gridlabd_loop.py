"""Closed loops with GridLAB-D as the plant and the judge."""

import json
from contextlib import closing

import numpy as np
import pyarrow.parquet as pq
import pytest
from running import complete

from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_plant

pytestmark = pytest.mark.usefixtures("gridlabd")

PV_BUSES = (7, 19, 29, 33, 39, 48, 50, 56, 65, 71, 76, 80, 85, 87, 96, 100, 104, 107, 111, 114)


def ieee123_day(shared, step_s):
    return {
        "feeder": {"model": str(shared / "data/gridlabd/models/test_IEEE123_zero_voltages_NR.glm")},
        "time": {"start": "00:00", "stop": "24:00", "step_s": step_s, "interval_s": step_s},
        "profiles": {
            "irradiance": {"file": str(shared / "scenarios/clear.csv")},
            "load": {"file": str(shared / "scenarios/load.csv")},
        },
        "limits": {"v_min": 0.95, "v_max": 1.05},
        "pv": [{"bus": f"load_{bus}", "pmpp_kw": 250, "kva": 275} for bus in PV_BUSES],
        # The file's taps are fixed for peak load, and would be too high all night without any PV.
        "event": [
            {"time": "00:00", "action": "set", "element": f"tap.{name}.{phase}", "value": ratio}
            for name, ratio in (("reg150to15001", 1.0125), ("reg160to16001", 1.0))
            for phase in "abc"
        ],
    }


def play(scenario, controlled):
    """Per step: the lowest and highest limited voltage, and the PV power given and available."""
    rows = []
    with closing(open_plant(scenario.plant_source(), scenario.plant_settings())) as plant:
        problem = scenario.problem(plant.model)
        controller = Controller(plant.model, problem, scenario.control_settings())
        for time_s in np.arange(scenario.time.start_s, scenario.time.stop_s, scenario.time.step_s):
            measured = plant.advance(time_s)
            if controlled:
                measured = plant.apply(controller.decide(measured).setpoints)
            limited = measured.voltage_pu[np.isfinite(problem.v_max)]
            power = measured.pv_kw.sum(), measured.available_kw.sum()
            rows.append((limited.min(), limited.max(), *power))
    return np.array(rows).T


def test_a_day_on_ieee_123_is_held_inside_the_band(shared):
    scenario = load_scenario(ieee123_day(shared, step_s=300))
    _, highest, _, _ = play(scenario, controlled=False)
    assert highest[:60].max() < 1.05 < 1.06 < highest.max()  # before dawn, and in the sun
    lowest, highest, given, available = play(scenario, controlled=True)
    assert lowest.min() > 0.949
    assert highest.max() < 1.051
    assert given.sum() > 0.8 * available.sum()


def test_the_built_in_scenario_runs_as_a_federation(tmp_path):
    _, highest, _, _ = play(load_scenario("gridlabd_demo"), controlled=False)
    assert highest.max() > 1.07
    done = complete("run", "gridlabd_demo", "--out", "day", "--metrics-port", "0", cwd=tmp_path)
    assert done.code == 0, done.stderr
    plant = pq.read_table(tmp_path / "day/plant.parquet").to_pydict()
    assert len(plant["time_s"]) == len(highest)
    assert 0.949 < min(plant["v_min_pu"]) < max(plant["v_max_pu"]) < 1.051
    assert json.loads((tmp_path / "day/summary.json").read_text())["infeasible_intervals"] == 0
