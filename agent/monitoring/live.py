"""The live page: three fixed files, and the figures that its script asks for."""

import json
import math
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np

from ...federates.link import clock_time
from ..control.positions.terms import Devices
from .server import Reply, Routes
from .state import Interval, State

ROWS = 100  # of each table
_ASSETS = {
    "/": ("live.html", "text/html"),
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
        "trouble": state.unready(),
        "limits": [_number(limit) for limit in state.limits_pu or ()],
        "intervals": dict(state.intervals),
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


def _last(state: State, last: Interval) -> dict[str, Any]:
    answer = last.answer
    return {
        "time_s": last.time_s,
        "status": last.status,
        "solve_s": _number(answer.solve_s, 6) if answer else None,
        "model_error_pu": _number(answer.model_error_pu) if answer else None,
        "violated": len(last.slacks),
        "slacks": [(*slack[:3], _number(slack.value), slack.unit) for slack in last.slacks[:ROWS]],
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
        "setpoints": [(names[k], *(_number(column[k]) for column in columns)) for k in shown],
    }


def _devices(devices: Devices) -> list[tuple[str, float | None, int]]:
    columns = devices.names, map(_number, devices.positions), devices.operations.tolist()
    return list(zip(*columns, strict=True))[:ROWS]


def _faults(state: State, last: Interval | None) -> list[str]:
    faults = []
    if last and last.fallback:
        faults.append(f"Fallback in force: {last.fallback} {last.reason}".strip())
    if last and last.stale:
        faults.append(f"Stale inputs: {', '.join(last.stale)}")
    if last and last.answer and (names := last.answer.unresponsive):
        faults.append(f"Unresponsive inverters ({len(names)}): {', '.join(names[:ROWS])}")
    if last and last.answer and (names := last.answer.de_energised):
        faults.append(f"De-energised buses ({len(names)}): {', '.join(names[:ROWS])}")
    faults += [f"{device} {detail}" for device, _, detail in state.troubles[:ROWS]]
    if last and last.answer and (devices := last.answer.devices):
        lists = {"Do not move when told": devices.stuck, "No operations left": devices.exhausted}
        faults += [f"{what}: {', '.join(names[:ROWS])}" for what, names in lists.items() if names]
    if last and last.answer and (storage := last.answer.storage):
        if names := storage.unresponsive:
            faults.append(f"Unresponsive batteries: {', '.join(names[:ROWS])}")
        for (kind, element, phase, size, unit, *_), from_s in storage.shortfalls[:1]:
            where = f"{kind} at {element} {phase}".rstrip()
            faults.append(f"Foreseen from {clock_time(from_s)}: {where}, by {size:.3g} {unit}")
    if (error := state.record_error) is not None:
        faults.append(f"The record cannot be written: {error}")
    return faults


def _number(value: float | None, digits: int = 5) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None
