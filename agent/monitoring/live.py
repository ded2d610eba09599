"""The live page: a few fixed files, and the figures that its script asks for."""

import json
import math
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np

from ...federates.link import clock_time
from ..control.positions.terms import Devices
from . import advice
from .server import Reply, Routes
from .state import Interval, State

ROWS = 100  # of each table
_ASSETS = {
    "/": ("live.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/live.css": ("live.css", "text/css"),
    "/live.js": ("live.js", "text/javascript"),
}


def assets() -> Routes:
    return {
        path: partial(Reply, (files(__package__) / name).read_bytes(), f"{kind}; charset=utf-8")
        for path, (name, kind) in _ASSETS.items()
    }


def snapshot(state: State, pause: Callable[[], object]) -> Reply:
    """What the page shows. This JSON is private to the page; programs read /metrics."""
    last = state.last
    body: dict[str, Any] = {
        "feeder": state.feeder,
        "date": state.date and state.date.isoformat(),
        "watching": state.watching,
        "status": _status(state, last),
        "limits": [_number(limit) for limit in state.limits_pu or ()],
        "intervals": dict(state.intervals),
        "alarms": _alarms(last) if last else [],
        "faults": _faults(state, last),
        "last": _last(state, last) if last else None,
    }
    pause()
    body["history"] = [
        (time_s, _number(low), _number(high), status == "infeasible")
        for time_s, low, high, status in state.history.copy()
    ]
    pause()
    return Reply(json.dumps(body).encode(), "application/json")


def _status(state: State, last: Interval | None) -> tuple[str, str]:
    """A sentence, and whether it is good, a warning or bad."""
    if trouble := state.unhealthy():
        return f"The agent has {trouble}.", "bad"
    if state.stopping:
        return "The agent is stopping.", "warn"
    if last is None:
        return "Waiting for the first measurements.", "warn"
    if last.fallback:
        why = advice.FALLBACK_CAUSES.get(last.reason, last.reason or "there is no new decision")
        return f"{advice.FALLBACKS[last.fallback]}: {why}.", "warn"
    if state.unready():
        return "There was no decision in the last interval.", "warn"
    met = last.status != "infeasible"
    text = "Every limit is met." if met else "A limit cannot be met."
    if state.watching:
        text = f"Watching only, and nothing is sent. Under its setpoints, {text.lower()}"
    return text, "good" if met else "bad"


def _alarms(last: Interval) -> list[tuple[str, dict[str, str]]]:
    """The worst limit of each kind, in words."""
    found = []
    for slack in sorted({it.constraint: it for it in reversed(last.slacks)}.values()):
        cause, cure = advice.cause_and_cure(limit := slack._asdict())
        answers = {"How far": advice.how_far(limit) + ".", "Why": cause, "What to do": cure}
        found.append((advice.headline(limit), {key: it for key, it in answers.items() if it}))
    return found


def _last(state: State, last: Interval) -> dict[str, Any]:
    answer = last.answer
    return {
        "time_s": last.time_s,
        "solve_s": _number(answer.solve_s, 6) if answer else None,
        "model_error_pu": _number(answer.model_error_pu) if answer else None,
        "violated": len(last.slacks),
        "slacks": [
            (advice.kind(it.constraint), it.element, it.phase, advice.size(it.value, it.unit))
            for it in last.slacks[:ROWS]
        ],
        "devices": _devices(answer.devices) if answer and answer.devices else [],
        **_setpoints(state, last),
    }


def _setpoints(state: State, last: Interval) -> dict[str, Any]:
    if last.setpoints is None:
        return {"inverters": 0, "setpoints": []}
    p_kw, q_kvar = last.setpoints.p_kw, last.setpoints.q_kvar
    available = last.answer.available_kw if last.answer else np.full(len(p_kw), np.nan)
    curtailed = (available - p_kw).clip(min=0)
    names = state.inverters or [str(k + 1) for k in range(len(p_kw))]
    shown = np.sort(np.lexsort((-abs(q_kvar), -curtailed))[:ROWS])
    columns = available, p_kw, curtailed, q_kvar
    return {
        "inverters": len(p_kw),
        "available_kw": _number(available.sum()),
        "curtailed_kw": _number(curtailed.sum()),
        "q_kvar": _number(q_kvar.sum()),
        "setpoints": [(names[k], *(_number(column[k]) for column in columns)) for k in shown],
    }


def _devices(devices: Devices) -> list[tuple[str, float | None, int]]:
    columns = devices.names, map(_number, devices.positions), devices.operations.tolist()
    return list(zip(*columns, strict=True))[:ROWS]


def _faults(state: State, last: Interval | None) -> list[str]:
    faults = []
    if last and last.stale:
        faults.append(f"Measurements that are too old: {', '.join(last.stale)}")
    if last and last.answer and (names := last.answer.unresponsive):
        faults.append(f"Inverters that ignore setpoints ({len(names)}): {', '.join(names[:ROWS])}")
    if last and last.answer and (names := last.answer.de_energised):
        faults.append(f"Buses with no supply ({len(names)}): {', '.join(names[:ROWS])}")
    faults += [f"{device} {detail}" for device, _, detail in state.troubles[:ROWS]]
    if last and last.answer and (devices := last.answer.devices):
        lists = {"Do not move when told": devices.stuck, "No operations left": devices.exhausted}
        faults += [f"{what}: {', '.join(names[:ROWS])}" for what, names in lists.items() if names]
    if last and last.answer and (storage := last.answer.storage):
        if names := storage.unresponsive:
            faults.append(f"Batteries that ignore setpoints: {', '.join(names[:ROWS])}")
        for slack, from_s in storage.shortfalls[:1]:
            what = f"{advice.broken(slack._asdict())}, by {advice.size(slack.value, slack.unit)}"
            faults.append(f"Foreseen from {clock_time(from_s)}: {what}")
    if (error := state.record_error) is not None:
        faults.append(f"The record cannot be written: {error}")
    return faults


def _number(value: float | None, digits: int = 5) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None
