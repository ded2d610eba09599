"""Limits in words: why one is beyond reach, what to do about it, and what it cost."""

from collections.abc import Mapping
from typing import Any

_WHAT = {
    "voltage_min": "bus {} under its lower voltage limit",
    "voltage_max": "bus {} over its upper voltage limit",
    "active_balance": "active power at {} not served",
    "reactive_balance": "reactive power at {} not served",
    "flow": "line {} over its rating",
    "source_import": "the source at bus {} over its import limit",
    "source_export": "the source at bus {} over its export limit",
}
_LIMIT = {
    "voltage_min": "the lower voltage limit of bus {}",
    "voltage_max": "the upper voltage limit of bus {}",
    "flow": "the rating of line {}",
    "source_import": "the import limit of the source at bus {}",
    "source_export": "the export limit of the source at bus {}",
    "regulator": "keeping regulator {} from moving",
}
_KINDS = {
    "voltage_min": "Undervoltage",
    "voltage_max": "Overvoltage",
    "active_balance": "Active power not served",
    "reactive_balance": "Reactive power not served",
    "flow": "Overload",
    "source_import": "Import too high",
    "source_export": "Export too high",
}
_WHY = {
    "source": (
        "The source itself is out of band.",
        "Move its voltage, or give the buses next to it a wider [[limits.band]].",
    ),
    "no_load": (
        "At the present taps and capacitors, it is out of band even with no load and no sun.",
        "If the agent commands them, they serve another bus or may not move yet: widen the band, or"
        " ease limits.dwell_s or limits.operations_per_day. Otherwise look upstream for a"
        " transformer's ratio or tap, a capacitor, the charging of cables, or a source at the"
        " limit.",
    ),
    "no_inverter": ("The feeder has no inverter to act with.", "Add some with [[pv]] tables."),
    "no_sun": (
        "There is too little sun for the inverters to give reactive power.",
        "Set limits.min_power_factor to 0 if they can give it at night, or use a tap or a"
        " capacitor.",
    ),
    "ratings": (
        "The inverters that can move it are at their ratings.",
        "It needs a tap, a capacitor, a lower limits.min_power_factor or more kVA nearby.",
    ),
    "price": (
        "More curtailment would move it too little.",
        "Lower cost.relief_pu to spend more energy on it.",
    ),
    "conflict": (
        "More relief would harm another limit.",
        "Widen the band, or use a regulator between the two.",
    ),
}
FALLBACKS = {"hold": "Setpoints held", "safe": "Safe state"}
FALLBACK_CAUSES = {
    "solver_failure": "the solver found no answer",
    "stale_input": "the measurements were too old",
    "overdue": "the decision took too long",
}


def kind(constraint: str) -> str:
    """Such as "Undervoltage"."""
    return _KINDS.get(constraint, constraint)


def headline(limit: Mapping[str, Any]) -> str:
    """Such as "Undervoltage at bus 740 phase ca"."""
    constraint = limit["constraint"]
    place = "on line" if constraint == "flow" else "at" if "balance" in constraint else "at bus"
    return f"{kind(constraint)} {place} {_where(limit)}"


def size(value: float, unit: str) -> str:
    """By how much a limit is broken. It never reads as zero."""
    least, digits = (1e-4, ".4f") if unit == "pu" else (0.1, ",.1f")
    return f"{value:{digits}} {unit}" if value >= least else f"under {least:g} {unit}"


def how_far(limit: Mapping[str, Any]) -> str:
    """Such as "0.0126 pu below the limit"."""
    constraint = limit["constraint"]
    side = "below the limit" if constraint == "voltage_min" else "above the limit"
    return f"{size(limit['value'], limit['unit'])} {'short' if 'balance' in constraint else side}"


def broken(limit: Mapping[str, Any]) -> str:
    """Such as "bus 740 phase ca under its lower voltage limit"."""
    return str(_WHAT.get(limit["constraint"], limit["constraint"] + " at {}").format(_where(limit)))


def limit_name(limit: Mapping[str, Any]) -> str:
    """Such as "the upper voltage limit of bus 740 phase ca"."""
    return _LIMIT[limit["constraint"]].format(_where(limit))


def cause_and_cure(limit: Mapping[str, Any]) -> tuple[str, str]:
    """Each is empty where none was found, as in older records."""
    if limit["constraint"] == "source_import":
        return "", "It takes more battery power or energy, or a higher limits.import_kw."
    return _WHY.get(limit.get("cause", ""), ("", ""))


def why(limit: Mapping[str, Any]) -> str:
    return " ".join(cause_and_cure(limit)).strip()


def costliest(summary: Mapping[str, Any]) -> str:
    """Which limit of a run accounts for the most curtailment, if any does."""
    for limit in summary.get("curtailed_for", ())[:1]:
        if limit["curtailed_kwh"] >= 0.05:
            return f"{limit_name(limit)}, {limit['curtailed_kwh']:,.1f} kWh"
    return ""


def reasons(summary: Mapping[str, Any]) -> list[str]:
    """A sentence for the worst limit of each kind in a run, and for the costliest."""
    worst = {alarm["constraint"]: alarm for alarm in reversed(summary.get("alarms", ()))}
    found = [f"The worst of its kind was {broken(a)}. {why(a)}" for a in worst.values() if why(a)]
    return found + [f"The most energy went on {text}." for text in [costliest(summary)] if text]


def _where(limit: Mapping[str, Any]) -> str:
    return str(limit["element"] + (f" phase {limit['phase']}" if limit["phase"] else ""))
