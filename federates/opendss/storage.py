"""Batteries. OpenDSS keeps their charge, and dispatches each one until it is commanded."""

import contextlib
from collections.abc import Iterator

from .engine import Engine, each, enabled, names_in

# What a command overwrites. `state` comes last, since the others may change it.
_DISPATCH = ("dispmode", "%charge", "%discharge", "state")


class Batteries:
    """The storage units of a plant, by their full names, such as "storage.b1"."""

    def __init__(self, dss: Engine) -> None:
        self.names = enabled(dss, "storage")
        self._own_dispatch: dict[str, str] = {}  # of the commanded ones, as properties

    def command(self, dss: Engine, name: str, power_kva: complex) -> None:
        """Ask for a power, positive to discharge. One that is full or empty idles instead."""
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
