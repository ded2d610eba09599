"""A run's totals in words, and the table of a comparison."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from ..record.summary import warnings

Summary: TypeAlias = Mapping[str, Any]

# Each has a folder of this name in a comparison.
CONTROLLERS = {"none": "No control", "volt_var": "IEEE 1547", "agent": "Voltpursuit"}
OUTSIDE = "Outside: beyond a voltage limit by more than 0.001 pu, or with no power flow."
BASELINE = "IEEE 1547: category B volt-var with volt-watt, at its default settings."
LEAST_KWH = 0.05  # less than this reads as 0.0
UNMEASURED = {"steps_unsolved": "Steps with no power flow", "outage_steps": "Steps with an outage"}


def label(controller: str) -> str:
    """A user's own controller goes by its name."""
    return CONTROLLERS.get(controller, controller)


def share(part: float, whole: float) -> str:
    """A percentage that reads as none or all only when it is."""
    if not part or not whole:
        return "0%"
    ratio = part / whole
    return "<0.01%" if ratio < 1e-4 else ">99.99%" if 0.9999 < ratio < 1 else f"{ratio:.2%}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def voltage(pu: float | None) -> str:
    return "–" if pu is None else f"{pu:.4f}"


def curtailed(summary: Summary) -> tuple[str, str]:
    """In kWh and as a share."""
    kwh = summary["curtailed_kwh"]
    return f"{kwh:,.1f}", share(round(kwh, 2), summary["available_kwh"])


def comparison_table(summaries: Mapping[str, Summary]) -> list[list[str]]:
    """A heading row, then a row for each measure with a column for each controller."""
    columns = [_measures(summary) for summary in summaries.values()]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    for key, name in UNMEASURED.items():
        if any(counts := [summary.get(key, 0) for summary in summaries.values()]):
            rows.insert(4, [name, *(f"{count:,}" for count in counts)])
    return [["", *map(label, summaries)], *rows]


def comparison_warnings(summaries: Mapping[str, Summary]) -> list[str]:
    """Each warning once, after the controllers that it concerns."""
    concerned: dict[str, list[str]] = {}
    for controller, summary in summaries.items():
        for text in warnings(summary):
            concerned.setdefault(text, []).append(label(controller))
    return [f"{', '.join(names)}: {text}" for text, names in concerned.items()]


def _measures(summary: Summary) -> dict[str, str]:
    steps, outside = summary.get("steps", 0), summary.get("steps_outside", 0)
    kwh, lost = curtailed(summary)
    return {
        "Plant steps": f"{steps:,}",
        "Steps outside limits": f"{outside:,} ({share(outside, steps)})",
        "Steps above": f"{summary.get('steps_above', 0):,}",
        "Steps below": f"{summary.get('steps_below', 0):,}",
        "Highest voltage, pu": voltage(summary["v_max_pu"]),
        "Lowest voltage, pu": voltage(summary["v_min_pu"]),
        "Curtailed, kWh": f"{kwh} ({lost})",
        "Reactive energy, kvarh": f"{summary.get('reactive_kvarh', 0):,.0f}",
        "Tap operations": f"{summary.get('tap_operations', 0):,}",
        "Tap and capacitor steps": _known(summary, "operations", ",d"),
        "Source energy, kWh": _known(summary, "source_kwh", ",.1f"),
        "Losses, kWh": _known(summary, "losses_kwh", ",.1f"),
        **{
            name: format(summary[key], ",.2f")
            for key, name in (
                ("battery_loss_kwh", "Lost in batteries, kWh"),
                ("energy_cost", "Cost of energy"),
            )
            if key in summary
        },
    }


def _known(summary: Summary, key: str, form: str) -> str:
    """An older run may not have recorded it."""
    return format(summary[key], form) if key in summary else "–"
