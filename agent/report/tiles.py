"""The headline figures of a run, each beside what it would have been without control."""

from typing import NamedTuple

import numpy as np

from .outcome import steps_outside
from .study import Columns, Study
from .totals import UNMEASURED, curtailed, voltage

_COUNTS = {
    **UNMEASURED,
    "unresponsive_intervals": "Intervals with an inverter that did not respond",
    "device_trouble_intervals": "Intervals with a device in trouble",
    "stuck_intervals": "Intervals with a stuck tap or capacitor",
    "exhausted_intervals": "Intervals with no operations left",
    "outage_intervals": "Intervals with an outage",
    "safe_steps": "Steps in the safe state",
}


class Tile(NamedTuple):
    name: str
    amount: str
    remark: str = ""


def tiles(study: Study, uncontrolled: Columns | None) -> list[Tile]:
    summary = study.run.summary
    if not len(study.steps["time_s"]):
        return []
    found = [*_voltages(study, uncontrolled), *_energy(study)]
    if intervals := summary["intervals"]:
        alarmed = summary["infeasible_intervals"]
        found.append(Tile("Intervals in alarm", f"{alarmed:,}", f"of {intervals:,}"))
    before = np.nansum(uncontrolled["operations"]) if uncontrolled else 0
    if "operations" in summary and (summary["operations"] or before):
        remark = f"{before:,.0f} without control" if uncontrolled else ""
        found.append(Tile("Tap and capacitor steps", f"{summary['operations']:,}", remark))
    elif moves := summary.get("tap_operations"):
        found.append(Tile("Tap operations", f"{moves:,}"))
    counts = (Tile(name, f"{summary[key]:,}") for key, name in _COUNTS.items() if summary.get(key))
    return [*found, *counts]


def _voltages(study: Study, uncontrolled: Columns | None) -> list[Tile]:
    found = []
    if study.measured:
        amount = f"{steps_outside(study.steps):,} of {len(study.steps['time_s']):,}"
        remark = f"{steps_outside(uncontrolled):,} without control" if uncontrolled else ""
        found.append(Tile("Steps outside limits", amount, remark))
    for name, key, pick in ("Highest", "v_max_pu", np.fmax), ("Lowest", "v_min_pu", np.fmin):
        remark = "" if study.measured else "by the agent's model"
        if uncontrolled and np.isfinite(before := pick.reduce(uncontrolled[key])):
            remark = f"{voltage(before)} without control"
        if (now := study.run.summary[key]) is not None:
            found.append(Tile(f"{name} voltage", f"{voltage(now)} pu", remark))
    return found


def _energy(study: Study) -> list[Tile]:
    summary, found = study.run.summary, []
    if available := summary["available_kwh"]:
        kwh, lost = curtailed(summary)
        found.append(Tile("Solar curtailed", lost, f"{kwh} of {available:,.0f} kWh"))
    if (kvarh := summary.get("reactive_kvarh", 0.0)) or available:
        found.append(Tile("Reactive energy", f"{kvarh:,.0f} kvarh", "absorbed or injected"))
    if "source_kwh" in summary:
        losses = f"losses {summary['losses_kwh']:,.1f} kWh"
        found.append(Tile("Net from the source", f"{summary['source_kwh']:,.0f} kWh", losses))
    if "energy_cost" in summary:
        found.append(Tile("Cost of energy", f"{summary['energy_cost']:,.2f}", "at the source"))
    if given := summary.get("battery_discharged_kwh"):
        losses = f"losses {summary['battery_loss_kwh']:,.1f} kWh"
        found.append(Tile("From batteries", f"{given:,.0f} kWh", losses))
    return found
