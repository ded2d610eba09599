"""The `Solve` commands of a model's files, which set its operating point.

Inverter controls average past voltages, batteries fill, and taps stay where an earlier hour put
them. So a time series is played whole where it has such a memory and is short. Of any other, only
the last step is solved.
"""

from ..text import listing
from .engine import (
    CONTROLS_OFF,
    INVERTER_CONTROLS,
    TIME_MODES,
    Engine,
    each,
    enabled,
    silence_inverter_controls,
    solve_with_controls,
)

MOST_WORK = 2e6  # nodes times iterations, for all of a model's series: about half a second
STEP_WORK = 100  # what a step costs besides
_SIGNALS = ("price", "loadlevel")  # only OpenDSS's own loop looks them up
_CONTROLS = (*INVERTER_CONTROLS, "regcontrol", "capcontrol")


class Series:
    """A plant, which has no `inverter_controls`, plays no series: it has a run of its own."""

    def __init__(self, dss: Engine, inverter_controls: bool) -> None:
        self._dss, self._inverter_controls = dss, inverter_controls
        self._work_left = MOST_WORK
        self._step_is_open = False

    def solve(self) -> str:
        """Run one `Solve`. Returns a notice, or nothing."""
        dss, solution = self._dss, self._dss.Solution
        if solution.Mode() != 0 and solution.Mode() not in TIME_MODES:
            return f"the {solution.ModeID()} study is skipped"
        if not self._inverter_controls:
            silence_inverter_controls(dss)
        if solution.Mode() == 0:
            solve_with_controls(dss)
            return ""
        steps = left = solution.Number()
        remembering = _remembering(dss) if self._inverter_controls else []
        if remembering and not _follows_signals(dss):
            left -= self._play(steps)
        if left or not steps:
            self._solve_after(left)
        if left <= 1:
            return ""
        skipped = f"of this time series of {steps} steps only the last is solved"
        if not remembering:
            return skipped
        return (
            f"{skipped}, so the operating point may differ from OpenDSS's, where these remember"
            f" the earlier ones: {listing(remembering)}"
        )

    def end_step(self) -> None:
        """Let the last step enter the averages and charges, since the files go on after it."""
        if self._step_is_open:
            self._step_is_open = False
            self._dss.Solution.IntervalHrs(self._dss.Solution.StepSize() / 3600)
            self._dss.Solution.Cleanup()

    def _play(self, steps: int) -> int:
        """Play as many steps as there is time for, and none if that is plainly too few."""
        solution, nodes = self._dss.Solution, self._dss.Circuit.NumNodes()
        played = 0
        while 0 < (steps - played) * (STEP_WORK + 2 * nodes) <= self._work_left:
            self._solve_after(1)
            self._step_is_open = True
            self._work_left -= STEP_WORK + nodes * solution.Iterations()
            played += 1
        return played

    def _solve_after(self, steps: int) -> None:
        self.end_step()
        solution = self._dss.Solution
        hours, seconds = divmod(solution.Seconds() + steps * solution.StepSize(), 3600)
        solution.Hour(solution.Hour() + int(hours))
        solution.Seconds(seconds)
        solve_with_controls(self._dss)


def _remembering(dss: Engine) -> list[str]:
    acting = dss.Solution.ControlMode() != CONTROLS_OFF
    return enabled(dss, "storage", *(_CONTROLS if acting else ()))


def _follows_signals(dss: Engine) -> bool:
    return any(dss.Properties.Value("dispmode").lower() in _SIGNALS for _ in each(dss.Storages))
