"""The scenario's [[event]] tables, as the plant takes them."""

import math
from collections.abc import Sequence

from ...federates.controls import Control
from ...federates.feeder import Action, FeederModel
from ...federates.feeder import Event as PlantEvent
from ...federates.link import clock_time
from ...federates.text import listing
from .document import Document, Key
from .names import Names
from .sections import Event
from .timing import Time
from .validation import problem_and_cure

ON_CONTROLS: dict[Action, Action] = {"ignore": "jam", "restore": "free"}


def plant_events(
    tables: Sequence[Event], time: Time, document: Document, model: FeederModel | None, owner: str
) -> tuple[PlantEvent, ...]:
    """In the order of time. Given a model, their names and values are checked too."""
    events = []
    for number, event in enumerate(tables):
        element = event.element
        action: Action = event.action
        if model is not None:
            names = Names("inverter", model.network.inverters.names, document, owner)
            if action in ON_CONTROLS and _is_control(element, model):
                action = ON_CONTROLS[action]
            if action in ("set", *ON_CONTROLS.values()):
                names = Names("control", model.controls.names, document, owner)
            place = names.one(element, ("event", number, "element"))
            element = names.names[place]
            if event.value is not None:
                key = ("event", number, "value")
                _check_position(model.controls[place], event.value, document, key)
        try:
            time_s = time.seconds(event.time)
        except ValueError as error:
            problem, cure = problem_and_cure(str(error))
            raise document.fault(("event", number, "time"), problem, cure) from None
        events.append(PlantEvent(time_s, action, element, event.value or 0.0))
    return tuple(sorted(events, key=lambda event: event.time_s))


def late_events(events: Sequence[PlantEvent], time: Time) -> list[str]:
    """A notice about those that come after the run's end."""
    stop_s = time.stop_s or math.inf
    if not (late := [event for event in events if event.time_s >= stop_s]):
        return []
    named = listing([f"{e.action} {e.element} at {clock_time(e.time_s)}" for e in late])
    return [
        f"The run stops at {clock_time(stop_s)}, so these events never happen: {named}."
        " Correct their time, or time.stop."
    ]


def _check_position(control: Control, value: float, document: Document, key: Key) -> None:
    if control.valid[0] <= value <= control.valid[1]:
        return
    if control.kind == "tap":
        cure = "Give the ratio, not the step: 5 steps of 0.625% are 1.03125."
        raise document.fault(key, f"{value:g} is no tap ratio", cure)
    cure = "Write 1 for closed or 0 for open."
    raise document.fault(key, f"{value:g} is no position of {control.name}", cure)


def _is_control(name: str, model: FeederModel) -> bool:
    """Whether a name is of a tap or capacitor, and of no inverter."""
    own = (control for control in model.controls if control.commandable)
    controls = {spelling.lower() for one in own for spelling in (one.name, one.device)}
    return name.lower() in controls - {name.lower() for name in model.network.inverters.names}
