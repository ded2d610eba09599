"""The figures of docs/validation.md, from OpenDSS: python -m benchmarks.batteries [PART...]"""

import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from voltpursuit.agent import load_scenario
from voltpursuit.agent.scenario.simulators import open_model

from .studies import SCENARIOS, Study, shared_scenario, study

CLEAR = {"irradiance": {"file": str(SCENARIOS / "clear.csv")}}
LOAD = {"load": {"file": str(SCENARIOS / "load.csv")}}
DULL = {"irradiance": CLEAR["irradiance"] | {"scale": 0.25}}
DAYS: dict[str, list[dict[str, Any]]] = {
    "idle batteries": [{"control": {"storage": False}}],
    "a true forecast": [],
    "forecast clear, a quarter of the sun": [{"profiles": DULL}],
    "forecast dull, and clear": [{"forecast": DULL}],
    "forecast with 15% too little load": [{"forecast": {"load": LOAD["load"] | {"scale": 0.85}}}],
    "no forecast, first day": [{"forecast": {"irradiance": None, "load": None}}],
    "with commanded taps": [{"control": {"taps": True}}],
}
STRONG_FEEDER = """
New Circuit.strong basekv=12.47 bus1=head
New Line.trunk bus1=head bus2=town r1=0.1 x1=0.2 r0=0.3 x0=0.6 length=1
New Load.town bus1=town kv=12.47 kw=800 kvar=200
Set VoltageBases=[12.47]
CalcVoltageBases
"""
# 900 kWh are bought at 0.10 and sold at 0.30, with 95% efficiency each way.
SAVING_BY_HAND = 900 * (0.95 * 0.30 - 0.10 / 0.95)


def counted_charge(done: Study, efficiency: float) -> tuple[float, float]:
    """From the power alone: the kWh lost in conversion, and how far the plant's charge is off."""
    count = len(done.storage["battery"].unique())
    p_kw, stored_kwh = (
        done.storage[c].to_numpy().reshape(-1, count) for c in ("p_kw", "stored_kwh")
    )
    hours = np.diff(done.storage["time_s"].to_numpy()[::count])[0] / 3600
    drawn_kwh = hours * np.where(p_kw > 0, p_kw / efficiency, p_kw * efficiency)
    off_kwh = stored_kwh[1:] - (stored_kwh[0] - drawn_kwh.cumsum(axis=0)[:-1])
    return float((drawn_kwh - hours * p_kw).sum()), float(np.abs(off_kwh).max())


def tariff_scenario(folder: Path, step_s: float = 60.0) -> Any:
    (folder / "strong.dss").write_text(STRONG_FEEDER)
    (folder / "tariff.csv").write_text("time,price\n00:00,0.10\n07:10,0.30\n")
    battery = {"bus": "town", "kw": 250, "kwh": 1000, "stored": 0.1, "efficiency": 0.95**2}
    return load_scenario(
        {
            "feeder": {"model": str(folder / "strong.dss")},
            "time": {"step_s": step_s},
            "profiles": {"load": 1.0, "price": str(folder / "tariff.csv")},
            "forecast": {"load": 1.0},
            "control": {"storage": True},
            "battery": [battery],
        }
    )


def saving(scenario: Any) -> float:
    costs = (study(scenario, controller).summary["energy_cost"] for controller in ("none", "agent"))
    return float(next(costs) - next(costs))


def turning(folder: Path, hour: int, before: float, after: float) -> dict[str, Any]:
    """The clear day's sun, times one share until that hour and another from then on."""
    clear = shared_scenario("ieee37_storage").plant_settings().irradiance
    assert clear is not None
    suns = (clear.at(60 * m) * (before if m < 60 * hour else after) for m in range(1440))
    rows = "".join(f"{60 * minute},{sun:.1f}\n" for minute, sun in enumerate(suns))
    (path := folder / f"turning{after}.csv").write_text(f"time_s,irradiance\n{rows}")
    return {"irradiance": {"file": str(path)}}


def days(folder: Path) -> None:
    turns = {
        "forecast clear, a tenth from 10:00": [{"profiles": turning(folder, 10, 1.0, 0.1)}],
        "forecast dull, clear from 12:00": [
            {"profiles": turning(folder, 12, 0.25, 1.0), "forecast": DULL}
        ],
    }
    study(shared_scenario("ieee37_storage", {"time": {"start": "11:00", "stop": "11:10"}}))
    print(f"{'ieee37_storage':38}outside  curtailed  converted   lost  charge off  CPU ratio")
    idle_s = None
    for name, changes in (DAYS | turns).items():
        began = time.process_time()
        done = study(shared_scenario("ieee37_storage", *changes))
        seconds = time.process_time() - began
        idle_s = idle_s or seconds
        curtailed, (converted, off) = done.summary["curtailed_kwh"], counted_charge(done, 0.95)
        print(
            f"{name:38}{done.outside:7}{curtailed:11.0f}{converted:11.0f}"
            f"{curtailed + converted:7.0f}{off:12.3f}{seconds / idle_s:11.1f}"
        )


def tariff(folder: Path) -> None:
    saved = saving(tariff_scenario(folder))
    off = saved / SAVING_BY_HAND - 1
    print(f"Two rates: saved {saved:.2f}, by hand {SAVING_BY_HAND:.2f} ({off:+.2%})")


def large(_: Path) -> None:
    """A battery of 10 kW and 27 kWh beside every third PV system."""
    with closing(open_model(shared_scenario("ieee8500_hour").feeder_source())) as model:
        sites = [{"bus": bus, "kw": 10, "kwh": 27} for bus in model.network.inverters.bus[::3]]
    tables = {"battery": sites, "control": {"storage": True}, "forecast": CLEAR | LOAD}
    minutes = {"time": {"start": "11:55", "stop": "12:15"}}
    for name, more in (
        ("in a study", {}),
        ("in real time", {"realtime": {"enabled": True, "speed": 30}}),
    ):
        done = study(shared_scenario("ieee8500_hour", tables, minutes, more))
        states = [decision.storage for decision in done.decisions if decision.storage]
        waited = [d.solve_s for d in done.decisions if d.storage and d.storage.awaiting]
        print(
            f"IEEE 8500, {len(sites)} batteries, {name}: a schedule takes up to"
            f" {max(state.schedule_s for state in states):.1f} s; {done.outside} steps outside;"
            f" decisions take {np.median([d.solve_s for d in done.decisions]):.3f} s at the median"
        )
        if waited:
            print(
                f"  {len(waited)} were made while a schedule was under way, in up to"
                f" {max(waited):.3f} s; {done.summary['missed_deadlines']} deadlines missed"
            )


if __name__ == "__main__":
    for part in (days, tariff, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
