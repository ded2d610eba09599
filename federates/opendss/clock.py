"""OpenDSS's own clock, for the elements that OpenDSS plays itself.

The plant writes the power of loads, generators and PV systems. Sources, machines, batteries and
dispatch by price or load level stay with OpenDSS, which plays them only in a time mode.
"""

from .engine import (
    CONTROLS_OFF,
    SOURCES,
    STATIC,
    TIME_MODES,
    Engine,
    disable,
    each,
    enabled,
    number,
)
from .shapes import shape_name
from .storage import holding_state

_SNAPSHOT, _DAILY = 0, 1
_INSTANT_S = 2.0**-20  # adds without round-off


class Clock:
    """Leaves the engine in a time mode if any element needs one, and else in snapshot mode."""

    def __init__(self, dss: Engine, step_s: float) -> None:
        solution, self._step_s = dss.Solution, step_s
        mode, control_mode = TIME_MODES.get(solution.Mode()), solution.ControlMode()
        shapes, self._signalled = {}, False
        for name in enabled(dss, *SOURCES, "indmach012", "storage", "storagecontroller"):
            dss.Circuit.SetActiveElement(name)
            if shape := shape_name(dss, mode):
                shapes[name] = shape
        for name in enabled(dss, "generator", "storage"):
            dss.Circuit.SetActiveElement(name)
            if dss.Properties.Value("dispmode").lower() in ("loadlevel", "price"):
                self._signalled |= name.startswith("storage.") or number(dss, "dispvalue") > 0
        running = bool(self._signalled or shapes or enabled(dss, "storage"))
        if not (running and mode):
            for name, shape in shapes.items():
                dss.Text.Command(f'edit "{name}" daily="{shape}"')
            solution.Mode(_DAILY if running else _SNAPSHOT)
        elif control_mode not in (CONTROLS_OFF, STATIC):
            solution.Mode(solution.Mode())  # drops the actions that wait for the files' own time
        solution.ControlMode(control_mode)
        if running:
            _flatten_loads_and_sun(dss)
            disable(dss, "monitor", "energymeter")  # they would keep every step
            solution.StepSize(step_s)  # how near a trigger's time a step must be
            solution.Number(1)
        self._matters = running or control_mode != CONTROLS_OFF

    def set(self, dss: Engine, time_s: float) -> None:
        if self._matters:
            hour, seconds = divmod(time_s, 3600)
            dss.Solution.Hour(int(hour))
            dss.Solution.Seconds(seconds)
        if self._signalled:
            self._read_signals(dss)

    def _read_signals(self, dss: Engine) -> None:
        """Only a step of a time series looks up the price and the load level: take an instant."""
        solution, control_mode = dss.Solution, dss.Solution.ControlMode()
        with holding_state(dss):
            solution.ControlMode(CONTROLS_OFF)
            solution.Seconds(solution.Seconds() - _INSTANT_S)
            solution.StepSize(_INSTANT_S)
            solution.Solve()
            solution.StepSize(self._step_s)
            solution.ControlMode(control_mode)


def _flatten_loads_and_sun(dss: Engine) -> None:
    """Take their shapes from OpenDSS, since the plant plays them."""
    dss.Text.Command("new loadshape.vp_flat npts=1 mult=[1]")
    for collection in (dss.Loads, dss.PVsystems):
        for _ in each(collection):
            for key in TIME_MODES.values():
                if dss.Properties.Value(key):
                    dss.Properties.Value(key, "vp_flat")
