"""Batteries. OpenDSS keeps their charge, and dispatches each one until it is commanded."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.batteries import Batteries, Battery
from .engine import Engine, each, enabled, names_in, number, pairs

# What a command overwrites. `state` comes last, since the others may change it.
_DISPATCH = ("dispmode", "%charge", "%discharge", "state")


def read_batteries(dss: Engine, loads: Sequence[str]) -> Batteries:
    """An inverter's efficiency curve counts at its rated power."""
    rows = []
    for name in each(dss.Storages):
        kw, kva, kwh = (number(dss, key) for key in ("kwrated", "kva", "kwhrated"))
        kvar = [min(abs(number(dss, key)), kva) for key in ("kvarmax", "kvarmaxabs")]
        keys = "%kwrated", "%reserve", "%effcharge", "%effdischarge", "%idlingkw"
        limit, reserve, into, out, idling = (number(dss, key) / 100 for key in keys)
        inverter = 1.0
        if curve := dss.Properties.Value("effcurve"):
            dss.XYCurves.Name(curve)
            inverter = float(np.interp(1.0, dss.XYCurves.XArray(), dss.XYCurves.YArray()))
        most_kw, load = min(kw * min(limit, 1.0), kva), loads.index(f"storage.{name}")
        energy = kwh, kwh * reserve, max(into * inverter, 1e-3), max(out * inverter, 1e-3)
        rows.append(
            Battery(name, load, most_kw, most_kw, kva, kvar[0], kvar[1], *energy, kw * idling)
        )
    return Batteries.of(rows)


def measure_batteries(dss: Engine, batteries: Batteries) -> tuple[Complexes, Floats]:
    """The power that each one gives in the last solution, and the kWh that it holds."""
    if not batteries.names:
        return np.zeros(0, complex), np.zeros(0)
    given = [0 - pairs(dss.CktElement.Powers()).sum() for _ in each(dss.Storages)]
    return np.array(given, complex), stored_kwh(dss, batteries)


def stored_kwh(dss: Engine, batteries: Batteries) -> Floats:
    shares: Floats = np.array([dss.Storages.puSOC() for _ in each(dss.Storages)])
    return shares * batteries.capacity_kwh


class Dispatch:
    """The storage units of a plant, by their full names, such as "storage.b1"."""

    def __init__(self, dss: Engine) -> None:
        self.names = enabled(dss, "storage")
        self._own_dispatch: dict[str, str] = {}  # of the commanded ones, as properties
        self._asked_kva: dict[str, complex] = {}

    def command(self, dss: Engine, name: str, power_kva: complex) -> None:
        """Ask for a power, positive to discharge. One that is full or empty idles instead."""
        if power_kva == self._asked_kva.get(name) == 0:
            return
        self._asked_kva[name] = power_kva
        if name not in self._own_dispatch:
            dss.Circuit.SetActiveElement(name)
            keys = ("kvar" if '"kvar"' in dss.Element.ToJSON() else "pf", *_DISPATCH)
            self._own_dispatch[name] = " ".join(f"{k}={dss.Properties.Value(k)}" for k in keys)
        dss.Text.Command(
            f'edit "{name}" dispmode=external kw={power_kva.real!r} kvar={power_kva.imag!r}'
        )

    def release(self, dss: Engine, name: str) -> None:
        """Hand a battery back to its own dispatch, with the charge that it has now."""
        if name in self._own_dispatch:
            del self._asked_kva[name]
            dss.Text.Command(f'edit "{name}" {self._own_dispatch.pop(name)}')

    def charge(self, dss: Engine, seconds: float) -> None:
        """Move each battery's charge on, at the power of the last solution."""
        if self.names:
            dss.Solution.IntervalHrs(seconds / 3600)
            dss.Solution.Cleanup()


@contextlib.contextmanager
def holding_state(dss: Engine) -> Iterator[None]:
    """Let no battery start or stop meanwhile."""
    modes = {name: dss.Properties.Value("dispmode") for name in each(dss.Storages)}
    for name in modes:
        dss.Text.Command(f'edit "storage.{name}" dispmode=external')
    yield
    for name, mode in modes.items():
        dss.Text.Command(f'edit "storage.{name}" dispmode={mode}')


def stop_controllers(dss: Engine, commanded: set[str]) -> list[str]:
    """Disable the storage controllers that would overrule a command, and give their names."""
    stopped = []
    dss.Circuit.SetActiveClass("storagecontroller")
    for name in each(dss.ActiveClass):
        fleet = {f"storage.{unit}" for unit in names_in(dss, "elementlist")}
        if dss.CktElement.Enabled() and commanded & (fleet or commanded):
            dss.CktElement.Enabled(False)
            stopped.append(name)
    return stopped
