"""The generators and batteries of a plant that a shape, a profile or the agent drives."""

from pathlib import Path

import numpy as np

from ..assignment import index_of
from ..feeder import PlantSettings
from ..signals import Setpoints
from ..text import listing
from .devices import HOLDS_VOLTAGE
from .engine import number
from .model import OpenDSSModel
from .schedule import Schedule
from .storage import Dispatch, stop_controllers, stored_kwh


class Generation:
    """A shape or a profile is a dispatched generator's sun or wind: it gives no more than that."""

    def __init__(
        self, model: OpenDSSModel, schedule: Schedule, settings: PlantSettings, blame: Path
    ) -> None:
        dispatched, self._step_s = settings.generators, settings.step_s
        dss, names = model.dss, model.demands.injections
        self._model, self._schedule, self._names = model, schedule, names
        self.batteries = Dispatch(dss)
        self._dispatched = [index_of(name, names, "generator", blame) for name in dispatched]
        self._scheduled = schedule.scheduled
        self._driven = sorted({*np.flatnonzero(self._scheduled).tolist(), *self._dispatched})
        self._stores = np.isin(names, self.batteries.names)
        self._written_kva = np.full(len(names), np.nan, complex)
        for index in self._driven:
            if self._stores[index]:
                continue
            # After a shape in kW, OpenDSS reads every factor as kW until it meets another.
            dss.Text.Command(f'edit "{names[index]}" daily=default yearly=default duty=default')
            dss.Text.Command(f'edit "{names[index]}" status=fixed')
            if index in self._dispatched or schedule.profiled[index]:
                dss.Text.Command("~ forceon=yes")
            if index in self._dispatched and number(dss, "model") == HOLDS_VOLTAGE:
                dss.Text.Command("~ model=1 vminpu=0.01 vmaxpu=100")
        self._bounded = self._scheduled & ~self._stores
        findings = {
            "These generators give no more than their shape or profile, whatever the agent asks": [
                names[index] for index in self._dispatched if self._bounded[index]
            ],
            "The scenario drives batteries of these storage controllers, which are therefore off": (
                stop_controllers(dss, {names[k] for k in self._driven if self._stores[k]})
            ),
        }
        self.notices = tuple(f"{text}: {listing(at)}." for text, at in findings.items() if at)

    def command(self, time_s: float, setpoints: Setpoints | None) -> None:
        if not self._driven:
            return
        dss, own = self._model.dss, self._schedule.production_kva(time_s)
        asked = np.full(len(own), np.nan, complex)
        if setpoints is not None and len(setpoints.generator_kva):
            asked[self._dispatched] = setpoints.generator_kva
        commanded = np.isfinite(asked)
        asked.real = np.where(self._bounded, np.minimum(asked.real, own.real.clip(0)), asked.real)
        if commanded[self._stores].any():  # like a battery's own management, stop at the bound
            fleet = self._model.network.batteries
            range_kw = fleet.power_range(stored_kwh(dss, fleet), self._step_s)
            asked[self._stores] = fleet.delivered(asked[self._stores], *range_kw)
        power = np.where(commanded, asked, own)
        for index in self._driven:
            name, value = self._names[index], complex(power[index])
            if not self._stores[index]:
                if value != self._written_kva[index]:
                    dss.Text.Command(f'edit "{name}" kw={value.real!r} kvar={value.imag!r}')
            elif commanded[index] or self._scheduled[index]:
                self.batteries.command(dss, name, value)
            else:
                self.batteries.release(dss, name)
        self._written_kva = power
