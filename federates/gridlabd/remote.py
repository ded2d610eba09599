"""Moves taps and capacitors on command, with their own controls set to MANUAL meanwhile."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...solver.arrays import Floats
from ..controls import RemoteControl
from ..signals import Setpoints
from .bands import central_control
from .classes import driven
from .controls import Supply, Switch, Tap
from .glm import GlmObject
from .model import GridlabdModel
from .simulator import Change, Property, Simulator
from .staging import Edits


class Remote:
    def __init__(self, model: GridlabdModel) -> None:
        self._model, self._state = model, RemoteControl(model.controls)
        self._own: dict[Property, str] = {}  # the settings that are overridden now, as they were
        self._settings = configurations(model)

    def with_own_settings(self, edits: Edits) -> Edits:
        """MANUAL is set on a configuration, so regulators that share one each get a copy."""
        document, users = self._model.document, Counter(self._settings.values())
        values, added = dict(edits.values), list(edits.added)
        for name, shared in self._settings.items():
            regulator, settings = document.find(name), document.find(shared)
            played = settings and any(driven(document, settings).values())
            if regulator and settings and users[shared] > 1 and not played:
                self._settings[name] = copy = f"vp_settings_{len(added)}"
                own = settings.values | {"name": copy}
                added.append(GlmObject(settings.kind, document.origin, own))
                values[regulator] = {**values.get(regulator, {}), "configuration": copy}
        return replace(edits, values=values, added=added)

    def command(self, setpoints: Setpoints | None, present: Floats) -> list[Change]:
        """The changes that move the devices. Those of `handovers` must be solved first."""
        moves = [
            (self._model.moving[k], x)
            for k, x in self._state.tell(setpoints.positions if setpoints else (), present)
        ]
        return [c for one, x in moves if not isinstance(one, Supply) for c in one.moved_to(x)]

    def jam(self, control: int, jammed: bool) -> None:
        self._state.jammed[control] = jammed

    def handovers(self, simulator: Simulator) -> list[Change]:
        """The changes that take devices from their own controls, or give them back."""
        wanted = {
            (name, key): value
            for k in np.flatnonzero(self._state.locked_out).tolist()
            for name, key, value in manual_settings(self._model, k, self._settings)
        }
        changes = [(*pair, self._own.pop(pair)) for pair in list(self._own) if pair not in wanted]
        if taken := [pair for pair in wanted if pair not in self._own]:
            self._own.update(zip(taken, simulator.texts(taken), strict=True))
        return changes + [(*pair, wanted[pair]) for pair in taken]


def configurations(model: GridlabdModel) -> dict[str, str]:
    """The name of each regulator's."""
    links = model.layout.buses.links
    return {link.item.name: link.configuration for link in links if link.item.kind == "regulator"}


def manual_settings(model: GridlabdModel, k: int, settings: Mapping[str, str]) -> list[Change]:
    """The changes after which a control stays where it is put, given the `configurations`."""
    actuator, document = model.moving[k], model.document
    name, changes = actuator.reading[0], []
    if (device := document.find(name)) and (central := central_control(document, device)):
        changes.append((central.name, "control_method", "STANDBY"))
    if isinstance(actuator, Tap):
        changes.append((settings[name], "Control", "MANUAL"))
    return changes + (actuator.taken_over() if isinstance(actuator, Switch) else [])
