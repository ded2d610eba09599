"""The few lines that a person reads at the end of a run."""

import numpy as np

from ...federates.link import clock_time
from .folder import Run

NAMED = 3
_WHAT = {
    "voltage_min": "bus {} under its lower voltage limit",
    "voltage_max": "bus {} over its upper voltage limit",
    "active_balance": "active power at {} not served",
    "reactive_balance": "reactive power at {} not served",
    "flow": "line {} over its rating",
}


def describe(run: Run) -> str:
    summary = run.summary
    done = [f"{summary[key]} {key}" for key in ("intervals", "steps") if summary.get(key)]
    lines = [("Voltage", _voltage(run)), ("Energy", _energy(run))]
    if summary["intervals"]:
        lines += [("Alarms" if not place else "", text) for place, text in enumerate(_alarms(run))]
        lines += [("Solves", _solves(run))]
    lines += [("Faults", _faults(run)), ("Folder", str(run.folder))]
    if (run.folder / "report.html").exists():
        lines += [("Report", str(run.folder / "report.html"))]
    title = f"{summary['name']}: {summary['state']} after {' and '.join(done) or 'no interval'}"
    return "\n".join([title, *(f"  {label:8} {text}" for label, text in lines if text)])


def _voltage(run: Run) -> str:
    summary = run.summary
    if summary["v_min_pu"] is None or summary["v_max_pu"] is None:
        return ""
    span = f"{summary['v_min_pu']:.4f} to {summary['v_max_pu']:.4f} pu"
    if "steps" not in summary:
        return f"{span}, as the agent expected"
    if not summary["steps_outside"]:
        return f"{span}; every step within 0.001 pu of the limits"
    return (
        f"{span}; {summary['steps_above']} steps above the limits, {summary['steps_below']} below"
    )


def _energy(run: Run) -> str:
    available, curtailed = run.summary["available_kwh"], run.summary["curtailed_kwh"]
    if not available:
        return "no PV energy was available"
    return f"{curtailed:,.1f} of {available:,.1f} kWh curtailed ({curtailed / available:.2%})"


def _alarms(run: Run) -> list[str]:
    summary = run.summary
    if not summary["infeasible_intervals"]:
        return ["none"]
    lines = [
        f"{summary['infeasible_intervals']} intervals with no feasible point found; the worst:"
    ]
    for alarm in summary["alarms"][:NAMED]:
        where = alarm["element"] + (f" phase {alarm['phase']}" if alarm["phase"] else "")
        what = _WHAT.get(alarm["constraint"], alarm["constraint"] + " at {}").format(where)
        size = "" if alarm["value"] is None else f" by {alarm['value']:.3g} {alarm['unit']}"
        lines.append(f"{what}{size} at {clock_time(alarm['time_s'])}")
    return lines


def _solves(run: Run) -> str:
    table = run.table("intervals", ["solve_s", "iterations"])
    solved = table["solve_s"].to_numpy() > 0
    if not solved.any():
        return ""
    median, high = np.percentile(1000 * table["solve_s"].to_numpy()[solved], [50, 99])
    iterations = np.median(table["iterations"].to_numpy()[solved])
    return f"median {median:.3g} ms and {iterations:g} iterations; 99% within {high:.3g} ms"


def _faults(run: Run) -> str:
    labels = {
        "fallback_intervals": "intervals on a fallback",
        "missed_deadlines": "missed deadlines",
        "rejected_inputs": "rejected values",
        "safe_steps": "plant steps in the safe state",
        "agent_rows_lost": "rows lost from the agent's record",
        "plant_rows_lost": "rows lost from the plant's record",
    }
    summary = run.summary
    return ", ".join(f"{summary[key]} {label}" for key, label in labels.items() if summary.get(key))
