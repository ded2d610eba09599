"""The closed-loop studies that the benchmarks and the tests of control share."""

import tempfile
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from voltpursuit.agent import Scenario, load_scenario, read_run
from voltpursuit.agent.control.decision import Decision
from voltpursuit.agent.processes.direct import run_direct, run_without_agent
from voltpursuit.agent.processes.session import claimed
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
    outside: int  # steps more than 0.001 pu beyond a limit
    curtailed: float  # as a share of the available energy
    reactive: float  # kvarh, likewise
    tap_operations: int
    decisions: list[Decision]
    summary: Mapping[str, Any]
    storage: Any  # storage.parquet


def shared_scenario(name: str, *changes: Mapping[str, Any]) -> Scenario:
    """A scenario of ../shared, with keys replaced table by table."""
    tables = tomllib.loads((SCENARIOS / f"{name}.toml").read_text())
    tables["feeder"]["model"] = str(SCENARIOS / tables["feeder"]["model"])
    for profile in (*tables.get("profiles", {}).values(), *tables.get("forecast", {}).values()):
        profile["file"] = str(SCENARIOS / profile["file"])
    for change in changes:
        for table, keys in change.items():
            tables[table] = {**tables.get(table, {}), **keys} if isinstance(keys, dict) else keys
    return load_scenario(tables)


def study(scenario: Scenario, controller: str = "agent") -> Study:
    """A direct run under "agent", "volt_var" or "none"."""
    unserved = scenario.metrics.model_copy(update={"enabled": False})
    scenario, entries = scenario.model_copy(update={"metrics": unserved}), []
    with tempfile.TemporaryDirectory() as out, claimed(out, scenario.name) as folder:
        if controller == "agent":
            run_direct(scenario, folder, on_interval=entries.append)
        else:
            run_without_agent(scenario, folder, controller)
        run = read_run(folder)
        steps, storage, summary = run.table("plant"), run.table("storage"), run.summary
    return Study(
        steps["v_min_pu"].to_numpy(),
        steps["v_max_pu"].to_numpy(),
        summary["steps_outside"],
        summary["curtailed_kwh"] / (summary["available_kwh"] or 1.0),
        summary["reactive_kvarh"] / (summary["available_kwh"] or 1.0),
        summary["tap_operations"],
        [entry.reply.decision for entry in entries if entry.reply.decision],
        summary,
        storage,
    )
