"""Moves taps and capacitors on command, with their RegControls and CapControls off meanwhile."""

from collections import defaultdict

import numpy as np

from ...solver.arrays import Floats
from ..controls import RemoteControl
from ..signals import Setpoints
from .engine import each
from .model import OpenDSSModel


def local_controls(model: OpenDSSModel) -> list[list[str]]:
    """For each of the model's controls, the enabled elements that move it."""
    dss, local = model.dss, defaultdict(list)
    for name in each(dss.RegControls):
        local["tap", dss.RegControls.Transformer().lower()].append(f"regcontrol.{name}")
    for name in each(dss.CapControls):
        local["capacitor", dss.CapControls.Capacitor().lower()].append(f"capcontrol.{name}")
    return [local[control.kind, control.element] for control in model.controls]


class Remote:
    def __init__(self, model: OpenDSSModel) -> None:
        self._model, self._local = model, local_controls(model)
        self._state = RemoteControl(model.controls)
        self._off: set[str] = set()
        self._commanding = False

    def command(self, setpoints: Setpoints | None, present: Floats) -> bool:
        """Returns whether anything has moved, or has changed hands."""
        told, before = setpoints.positions if setpoints else (), self._commanding
        self._commanding = not np.isnan(told).all()
        if not (before or self._commanding):
            return False
        moves, off = self._state.tell(told, present), self._off
        self._switch_local_controls()
        for k, position in moves:
            self._model.movable[k].move(self._model.dss, position)
        return bool(moves) or off != self._off

    def jam(self, control: int, jammed: bool) -> None:
        self._state.jammed[control] = jammed
        self._switch_local_controls()

    def _switch_local_controls(self) -> None:
        dss = self._model.dss
        off = {name for k in np.flatnonzero(self._state.locked_out) for name in self._local[k]}
        for name in sorted(off ^ self._off):
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(name not in off)
        self._off = off
