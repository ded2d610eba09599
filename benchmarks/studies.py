"""Closed-loop studies in one process: the simulator, the sensors and the controller, no HELICS."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.control.decision import Decision
from voltpursuit.agent.scenario import Scenario, load_scenario
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.sensors import Telemetry
from voltpursuit.solver.arrays import Floats

SHARED = Path(__file__).resolve().parents[2] / "shared"
SCENARIOS = SHARED / "scenarios"
WRONG_MODEL = {
    "plant": {"impedance_scale": 1.2},
    "sensors": {"load_error": 0.1, "metered_share": 0.25},
}
MIDC_AFTERNOON = {
    "time": {"start": "12:00", "stop": "16:00"},
    "profiles": {
        "irradiance": {
            "file": str(SHARED / "data/profiles/midc_20181014.txt"),
            "column": "Global PSP [W/m^2]",
        }
    },
}
ON_IEEE_37 = {"feeder": {"model": str(SCENARIOS / "ieee37_pv.dss")}}
NOISY_METERS = {"sensors": {"voltage_noise_pu": 0.002}}
# A weak feeder, with its regulators free and its source at the upper limit.
ON_IEEE_34 = {
    "feeder": {"model": str(SHARED / "data/opendss/34Bus/ieee34Mod1.dss")},
    "time": {"start": "10:00", "stop": "12:00", "step_s": 20},
    "pv": [
        {"bus": bus, "pmpp_kw": kw, "kva": 1.1 * kw}
        for bus, kw in {"848": 400, "840": 400, "890": 300, "830": 300, "844": 400}.items()
    ],
}


@dataclass(frozen=True)
class Study:
    """What the simulator measured at every step, and what the controller decided."""

    lowest_pu: Floats
    highest_pu: Floats
    curtailed: float  # as a share of the available energy
    tap_operations: int
    decisions: list[Decision]

    @property
    def outside(self) -> int:
        return int(np.sum((self.lowest_pu < 0.949) | (self.highest_pu > 1.051)))


def shared_scenario(name: str, *changes: Mapping[str, Any]) -> Scenario:
    """A scenario of ../shared, with keys replaced table by table."""
    tables = tomllib.loads((SCENARIOS / f"{name}.toml").read_text())
    tables["feeder"]["model"] = str(SCENARIOS / tables["feeder"]["model"])
    for profile in tables.get("profiles", {}).values():
        profile["file"] = str(SCENARIOS / profile["file"])
    for change in changes:
        for table, keys in change.items():
            tables[table] = {**tables.get(table, {}), **keys} if isinstance(keys, dict) else keys
    return load_scenario(tables)


def study(scenario: Scenario, controlled: bool = True) -> Study:
    model, time = open_model(scenario.feeder_source()), scenario.time
    problem = scenario.problem(model)
    plant = open_plant(scenario.plant_source(), scenario.plant_settings(model))
    controller = Controller(model, problem, scenario.control_settings())
    telemetry = Telemetry(scenario.sensors, model.network, scenario.path)
    limited = np.isfinite(problem.v_max)
    taps = model.controls.of_kind("tap")
    rows, decisions, moves, positions = [], [], 0, None
    for step in range(time.steps or 0):
        states = [plant.advance(time.start_s + step * time.step_s)]
        telemetry.observe(states[0])
        due = controlled and step % round(time.interval_s / time.step_s) == 0
        if due and (report := telemetry.report()) is not None:
            decisions.append(controller.decide(report))
            if telemetry.delivers():
                states.append(plant.apply(decisions[-1].setpoints))
        for state in states:
            if positions is not None:
                moves += int(np.sum(np.abs(state.positions - positions)[taps] > 1e-6))
            positions = state.positions
        voltages = state.voltage_pu[limited]
        available = np.minimum(state.available_kw, model.network.inverters.kva).sum()
        rows.append((np.nanmin(voltages), np.nanmax(voltages), available, state.pv_kw.sum()))
    plant.close()
    model.close()
    lowest, highest, available_kw, pv_kw = np.array(rows).T
    curtailed = 1.0 - pv_kw.sum() / available_kw.sum() if available_kw.any() else 0.0
    return Study(lowest, highest, float(curtailed), moves, decisions)
