"""The few lines that a person reads at the end of a run."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...federates.link import clock_time
from ..monitoring import advice
from .folder import Run

NAMED = 3


def describe(run: Run) -> str:
    summary = run.summary
    done = [_count(summary[f"{it}s"], it) for it in ("interval", "step") if summary.get(f"{it}s")]
    lines = [("Warning", _wrapped(text)) for text in warnings(summary)]
    lines += [("Voltage", _voltage(run)), ("Energy", _energy(run)), ("Source", _source(run))]
    lines += [("Storage", _storage(run))]
    if summary["intervals"]:
        lines += [("Alarms" if not place else "", text) for place, text in enumerate(_alarms(run))]
        lines += [("Why", _wrapped(text)) for text in advice.reasons(summary)]
        lines += [("Solves", _solves(run))]
    lines += [("Faults", _faults(run)), ("Folder", str(run.folder))]
    if (run.folder / "report.html").exists():
        lines += [("Report", str(run.folder / "report.html"))]
    title = f"{summary['name']}: {summary['state']} after {' and '.join(done) or 'no interval'}"
    return "\n".join([title, *(f"  {label:8} {text}" for label, text in lines if text)])


def warnings(summary: Mapping[str, Any]) -> list[str]:
    """Why the run's figures may flatter it: the steps at which voltages went unmeasured."""
    texts = {
        "steps_unsolved": "The simulator found no power flow at {}, so no voltage was measured"
        " there and the energy is not to be trusted. The load may be more than the feeder can"
        " carry: look at the profiles' units, and try `voltpursuit check`.",
        "outage_steps": "A switch or protection had cut off loads or inverters at {}. Their"
        " voltages do not count as outside the limits, and their sun counts as curtailed.",
    }
    steps, found = summary.get("steps"), []
    for key, text in texts.items():
        if count := summary.get(key):
            every = "any step" if key == "steps_unsolved" else "every step"
            found.append(text.format(every if count == steps else f"{count} of {steps} steps"))
    return found


def _wrapped(text: str) -> str:
    return f"\n{'':11}".join(textwrap.wrap(text, 69))


def _count(number: int, noun: str, rest: str = "") -> str:
    return f"{number} {noun}{'s' * (number != 1)} {rest}".rstrip()


def _voltage(run: Run) -> str:
    summary, parts = run.summary, []
    if summary["v_min_pu"] is not None and summary["v_max_pu"] is not None:
        parts.append(f"{summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f} pu")
    if not summary.get("steps"):
        return "".join(f"{span}, as the agent expected" for span in parts)
    labels = {
        "steps_above": "above the limits",
        "steps_below": "below the limits",
        "steps_unsolved": "with no power flow",
        "outage_steps": "with an outage",
    }
    outside = [
        _count(summary[key], "step", text) for key, text in labels.items() if summary.get(key)
    ]
    return "; ".join([*parts, ", ".join(outside) or "every step within 0.001 pu of the limits"])


def _energy(run: Run) -> str:
    available, curtailed = run.summary["available_kwh"], run.summary["curtailed_kwh"]
    if not available:
        return "no PV energy was available"
    text = f"{curtailed:,.1f} of {available:,.1f} kWh curtailed ({curtailed / available:.2%})"
    kvarh = run.summary.get("reactive_kvarh")
    return f"{text}; {kvarh:,.0f} kvarh reactive" if kvarh else text


def _source(run: Run) -> str:
    summary = run.summary
    if "source_kwh" not in summary:
        return ""
    text = f"{summary['source_kwh']:,.1f} kWh net, with {summary['losses_kwh']:,.1f} kWh of losses"
    text += f", costing {summary['energy_cost']:,.2f}" if "energy_cost" in summary else ""
    steps = summary["operations"]
    return f"{text}; {_count(steps, 'tap or capacitor step')}" if steps else text


def _storage(run: Run) -> str:
    kwh = [run.summary.get(f"battery_{way}_kwh", 0.0) for way in ("charged", "discharged", "loss")]
    return "{:,.1f} kWh charged, {:,.1f} discharged, {:,.1f} lost".format(*kwh) if any(kwh) else ""


def _alarms(run: Run) -> list[str]:
    summary, warned = run.summary, run.summary.get("warned_intervals")
    foreseen = [_count(warned, "interval", "with a broken limit foreseen")] if warned else []
    if not summary["infeasible_intervals"]:
        return foreseen or ["none on a limit; see the faults" if _faults(run) else "none"]
    lines = [_count(summary["infeasible_intervals"], "interval", "found infeasible; the worst:")]
    for alarm in summary["alarms"][:NAMED]:
        size = "" if alarm["value"] is None else f" by {_size(alarm['value'])} {alarm['unit']}"
        lines.append(f"{advice.broken(alarm)}{size} at {clock_time(alarm['time_s'])}")
    return lines + foreseen


def _size(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _solves(run: Run) -> str:
    table = run.table("intervals", ["solve_s", "iterations"])
    solved = table["solve_s"].to_numpy() > 0
    if not solved.any():
        return ""
    median, high = (
        f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
        for seconds in np.percentile(table["solve_s"].to_numpy()[solved], [50, 99])
    )
    iterations = _count(round(np.median(table["iterations"].to_numpy()[solved])), "iteration")
    return f"median {median} and {iterations}; 99% within {high}"


def _faults(run: Run) -> str:
    labels = {
        "fallback_intervals": ("interval", "on a fallback"),
        "missed_deadlines": ("missed deadline", ""),
        "rejected_inputs": ("rejected value", ""),
        "outage_intervals": ("interval", "with de-energised buses"),
        "unresponsive_intervals": ("interval", "with unresponsive inverters"),
        "device_trouble_intervals": ("interval", "with a device in trouble"),
        "stuck_intervals": ("interval", "with a tap or capacitor that does not move"),
        "exhausted_intervals": ("interval", "with a budget of operations used up"),
        "safe_steps": ("plant step", "in the safe state"),
        "agent_rows_lost": ("row", "lost from the agent's record"),
        "plant_rows_lost": ("row", "lost from the plant's record"),
    }
    summary = run.summary
    return ", ".join(
        _count(summary[key], *text) for key, text in labels.items() if summary.get(key)
    )
