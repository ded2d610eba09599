"""A pilot's scenario: its devices found in the model, its clock, and one written for a twin."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ...federates.controls import TAP_STEP
from ...federates.feeder import FeederModel
from ...federates.settings import Realtime
from ...federates.signals import Setpoints
from ...federates.sunspec.settings import SOURCE, Device
from ...federates.text import listing
from .document import Key
from .names import Names
from .scenario import Scenario
from .timing import OPEN_ENDED, Time

if TYPE_CHECKING:
    from ...federates.sunspec.device import Role
    from ...federates.sunspec.site import Indicator, Plan
    from ...federates.sunspec.wiring import Wiring

REHEARSAL_INTERVAL_S = 1.0
_REHEARSED = (
    "name",
    "feeder",
    "limits",
    "cost",
    "control",
    "pv",
    "battery",
    "fleet",
    "safety",
    "metrics",
)


def from_now(scenario: Scenario, now: dt.datetime) -> Scenario:
    """The scenario by the wall clock, with no end. Its times count from today's midnight."""
    check_pilot(scenario)
    zone = scenario.time.zone if scenario.time.timezone else None
    start = now.astimezone(zone).isoformat(" ", "seconds")
    keys = {"start": start, "stop": OPEN_ENDED, "interval_s": scenario.time.interval_s}
    time = Time.model_validate(keys | {"timezone": scenario.time.timezone})
    return scenario.model_copy(update={"time": time, "realtime": Realtime(enabled=True)})


def check_pilot(scenario: Scenario) -> None:
    """Refuse a scenario that asks for what no pilot does."""
    fault = scenario._document.fault
    if not scenario.field.device:
        cure = (
            "Add a [[field.device]] table for each, with its element, address and unit. To rehearse"
            " on simulated ones, `voltpursuit plant SCENARIO --sunspec PORT` writes the scenario."
        )
        raise fault(("field",), "a pilot needs devices, and none is named", cure)
    if scenario.generator:
        raise fault(("generator", 0), "a pilot dispatches no generator", "Remove the table.")
    for key in ("taps", "capacitors"):
        if getattr(scenario.control, key):
            raise fault(
                ("control", key), f"a pilot has no link that moves {key}", "Remove the key."
            )
    if scenario.topics.foreign:
        raise fault(("topics",), "a pilot joins no federation", "Remove [topics], or [field].")
    if scenario.forecast.topic:
        cure = "Remove the key. It forecasts from files, or else from the day before."
        raise fault(("forecast", "topic"), "a pilot joins no federation", cure)
    if scenario.realtime.speed != 1:
        raise fault(("realtime", "speed"), "real devices run in real time", "Remove the key.")


def field_plan(scenario: Scenario, model: FeederModel, safe: Setpoints) -> "Plan":
    from ...federates.sunspec.site import Plan
    from ...federates.sunspec.wiring import wire

    wirings, taken = [], _Taken(scenario)
    for number, device in enumerate(scenario.field.device):
        key = ("field", "device", number)
        name, role, index = _element(scenario, model, device, (*key, "element"))
        taken.claim(f"the {role} {name}", (*key, "element"))
        taken.claim(f"the {role} at {device.address}, unit {device.unit},", (*key, "address"))
        wirings.append(wire(model.network, name, role, index, device))
    indicators = _indicators(scenario, model, taken)
    interval_s, scheduled = scenario.time.interval_s, _scheduled(scenario, model, wirings)
    return Plan(scenario.field, model.network, wirings, indicators, interval_s, safe, scheduled)


def rehearsal(scenario: Scenario, devices: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The tables of a pilot for a served plant. It knows the model, and none of the profiles."""
    stated = scenario.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    tables = {key: stated[key] for key in _REHEARSED if key in stated}
    tables["feeder"] = scenario.resolved()["feeder"]
    if terms := scenario.forecast.model_dump(include={"horizon_s", "reserve"}, exclude_unset=True):
        tables["forecast"] = terms
    for key in ("taps", "capacitors"):  # the served plant leaves them to their local controls
        tables.get("control", {}).pop(key, None)
    for ramp in tables.get("limits", {}).keys() & {"p_ramp_per_min", "q_ramp_per_min"}:
        tables["limits"][ramp] *= scenario.realtime.speed
    interval_s = min(REHEARSAL_INTERVAL_S, math.ceil(10 * scenario.time.interval_s) / 10)
    return tables | {
        "time": {"interval_s": interval_s},
        "field": {"write": True, "requests_at_once": 32, "device": devices},
    }


class _Taken:
    def __init__(self, scenario: Scenario) -> None:
        self._fault, self._seen = scenario._document.fault, set[str]()

    def claim(self, what: str, key: Key) -> None:
        if what in self._seen:
            raise self._fault(key, f"{what} is listed twice", "Correct or remove one of them.")
        self._seen.add(what)


def _element(
    scenario: Scenario, model: FeederModel, device: Device, key: Key
) -> tuple[str, "Role", int]:
    if device.element.lower() == SOURCE:
        return SOURCE, "meter", 0
    inverters, batteries = model.network.inverters.names, model.network.batteries.names
    names = Names("inverter or battery", [*inverters, *batteries], scenario._document)
    place = names.one(device.element, key)
    if place < len(inverters):
        return inverters[place], "inverter", place
    return names.names[place], "battery", place - len(inverters)


def _scheduled(scenario: Scenario, model: FeederModel, wirings: Sequence["Wiring"]) -> list[int]:
    """The batteries that the agent commands, each of which needs a device."""
    loads, batteries = model.network.loads.names, model.network.batteries
    places = [
        batteries.load.tolist().index(loads.index(n)) for n in scenario.generator_names(model)
    ]
    wired = {wiring.index for wiring in wirings if wiring.role == "battery"}
    if absent := [batteries.names[place] for place in places if place not in wired]:
        cure = "Add a [[field.device]] table for each, or name only the others here."
        raise scenario._document.fault(
            ("control", "storage"), f"no device is {listing(absent)}", cure
        )
    return places


def _indicators(scenario: Scenario, model: FeederModel, taken: _Taken) -> list["Indicator"]:
    from ...federates.sunspec.site import Indicator

    names, indicators = Names("control", model.controls.names, scenario._document), []
    for number, position in enumerate(scenario.field.position):
        key = ("field", "position", number, "control")
        control = model.controls[index := names.one(position.control, key)]
        taken.claim(control.name, key)
        scale, offset = (TAP_STEP, 1.0) if control.kind == "tap" else (1.0, 0.0)
        scale = scale if position.scale is None else position.scale
        offset = offset if position.offset is None else position.offset
        indicators.append(Indicator(control.name, index, position, scale, offset))
    return indicators
