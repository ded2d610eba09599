"""The batteries' metrics and alarms, and the early warning of their schedule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from .alarms import Fields

if TYPE_CHECKING:
    from ..control.storage.settings import StorageState

MOST_BATTERIES = 50  # with series of their own
MOST_WARNINGS = 10
NAMED = 10  # batteries in a log line


class Gauge(NamedTuple):
    name: str
    text: str
    samples: list[tuple[dict[str, str], float]]


def storage_gauges(state: StorageState, time_s: float) -> Iterator[Gauge]:
    labels = [{"battery": name} for name in state.names[:MOST_BATTERIES]]
    shares = state.stored_kwh / state.capacity_kwh.clip(1e-9)
    deaf = [name in state.unresponsive for name in state.names]
    for name, text, values in (
        ("battery_setpoint_watts", "Commanded power, positive to discharge.", 1e3 * state.p_kw),
        ("battery_charge_ratio", "Stored energy as a share of the capacity.", shares),
        ("battery_unresponsive", "1 while it does not follow its setpoints.", deaf),
    ):
        yield Gauge(name, text, list(zip(labels, map(float, values), strict=False)))
    for name, text, value in (
        ("storage_setpoint_watts", "Sum of the batteries' commands.", 1e3 * state.p_kw.sum()),
        ("storage_energy_joules", "Energy in all batteries.", 3.6e6 * state.stored_kwh.sum()),
        (
            "schedule_age_seconds",
            "Simulated time since the schedule's start.",
            state.schedule_age_s,
        ),
        ("schedule_duration_seconds", "Wall time that it took to make.", state.schedule_s),
        ("schedule_failing", "1 if the last attempt at a schedule failed.", state.failed),
        ("foreseen_constraints", "Limits that the schedule cannot hold.", len(state.shortfalls)),
    ):
        yield Gauge(name, text, [] if value is None else [({}, float(value))])
    worst = state.shortfalls[:MOST_WARNINGS]
    places = [
        dict(zip(("constraint", "element", "phase"), w.slack[:3], strict=True)) for w in worst
    ]
    sizes = [(at, w.slack) for at, w in zip(places, worst, strict=True)]
    yield Gauge(
        "foreseen_slack_ratio",
        "The most by which a limit will be broken: in pu, or as a share of a line's rating.",
        [(at, slack.per_unit) for at, slack in sizes if slack.unit != "kW"],
    )
    yield Gauge(
        "foreseen_slack_watts",
        "The most by which a limit on the source will be broken.",
        [(at, 1e3 * slack.value) for at, slack in sizes if slack.unit == "kW"],
    )
    leads_s = (max(warning.from_s - time_s, 0.0) for warning in worst)
    text = "Simulated time until that limit is first broken."
    yield Gauge("foreseen_lead_seconds", text, list(zip(places, leads_s, strict=True)))


def storage_alarms(state: StorageState) -> dict[str, Fields]:
    """A warning names the worst limit of its kind, and the first time that any is broken."""
    alarms: dict[str, Fields] = {}
    for kind in dict.fromkeys(warning.slack.constraint for warning in state.shortfalls):
        found = [warning for warning in state.shortfalls if warning.slack.constraint == kind]
        slack = found[0].slack
        alarms[f"{kind}_foreseen"] = {
            **{key: getattr(slack, key) for key in ("element", "phase", "value", "unit")},
            "from_s": min(warning.from_s for warning in found),
            "violated": len(found),
        }
    if names := state.unresponsive:
        alarms["battery_unresponsive"] = {"batteries": ",".join(names[:NAMED]), "value": len(names)}
    if state.failed:
        alarms["schedule_failing"] = {}
    return alarms
