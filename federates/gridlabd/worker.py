"""GridLAB-D in a process of its own, under a guard. This file runs as a script.

GridLAB-D keeps global state, exits on some errors and holds Python's lock while it hangs. So the
worker cannot watch its owner. The guard does: it passes requests on, and when its input closes,
for whatever reason, it kills the worker and removes the working folder.
"""

import cmath
import ctypes
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from datetime import datetime, timedelta
from typing import Any

MODEL = "model.glm"
LOG = "gridlabd.log"
_NEVER = "2200-01-01 00:00:00"
_TIME = "%Y-%m-%d %H:%M:%S"
_STATES = {"CLOSED": 1.0, "GOOD": 1.0, "TRUE": 1.0, "OPEN": 0.0, "BLOWN": 0.0, "FALSE": 0.0}
_POLAR = re.compile(r"(.*[^e])([+-].*)([dr])")


def number(text: str) -> complex:
    """The value of a property such as "+120-3j V", "2400+30d" or "CLOSED"; NaN if it has none."""
    word = text.partition(" ")[0]
    try:
        return complex(word)
    except ValueError:
        if word in _STATES:
            return _STATES[word]
    try:
        if polar := _POLAR.fullmatch(word):
            angle = float(polar[2]) * (cmath.pi / 180 if polar[3] == "d" else 1)
            return cmath.rect(float(polar[1]), angle)
        return complex(word.removesuffix("i") + "j")
    except ValueError:
        return complex("nan")


class Stepper:
    """Moves GridLAB-D to an exact time, through the library behind the Python package.

    The package's own `step` and `step_to` run on to the model's next event, however far past the
    target, and then turn the clock back: players, schedules and houses are left in the future.
    The library's `exec_step` stops at `global_step_time`, after one pass over the objects.
    """

    def __init__(self, extension: str) -> None:
        library = ctypes.CDLL(extension)
        try:
            self._step = library["_Z9exec_stepv"]
            self._invalid = library["_Z19exec_sync_isinvalidRSt10shared_ptrI9sync_dataE"]
            self._clock = ctypes.c_int64.in_dll(library, "global_clock")
            self._target = ctypes.c_int64.in_dll(library, "global_step_time")
            self._passes_left = ctypes.c_int.in_dll(library, "iteration_counter")
            self._pass_limit = ctypes.c_int.in_dll(library, "global_iteration_limit")
        except (AttributeError, ValueError):
            sys.exit("this build cannot be stepped; use gridlabd 6.0 on Linux")

    def solve_after(self, seconds: int) -> None:
        target = self._target.value = self._clock.value + seconds
        self._clock.value = min(self._clock.value, target - 1)
        # The count of passes is reset when the objects agree and commit.
        while self._clock.value < target or self._passes_left.value != self._pass_limit.value:
            before = self._clock.value = min(self._clock.value, target - 1)
            self._pass()
            if self._clock.value == before:  # it pauses when no event lies ahead
                self._pass()
            if not before < self._clock.value <= target:
                raise RuntimeError

    def _pass(self) -> None:
        """`exec_step` reports success even when an object has failed and stopped the clock."""
        main_clock = (ctypes.c_void_p * 2)()  # an empty shared pointer
        if not self._step() or self._invalid(main_clock) & 0xFF:
            raise RuntimeError


class Engine:
    """The requests that a worker answers."""

    def __init__(self) -> None:
        import gridlabd

        self._core = gridlabd.DirectGridLabD()
        self._stepper = Stepper(gridlabd.gridlabd_core.__file__)
        self._success = gridlabd.GLDErrorCode.SUCCESS
        self._watched: list[tuple[str, str]] = []

    def _check(self, code: Any) -> None:
        if code != self._success:
            raise RuntimeError

    def start(self, day: str | None, after_midnight_s: int | None) -> list[str]:
        """Load the model and initialise it. The day and the time default to its own start.

        Returns its own starttime, stoptime and minimum_timestep.
        """
        self._check(self._core.load_glm([MODEL]))
        start = self._core.get_time()[1]
        own = [start, *(self._core.get_global(key) for key in ("stoptime", "minimum_timestep"))]
        if after_midnight_s is not None:
            midnight = datetime.strptime(day or start[:10], "%Y-%m-%d")
            start = (midnight + timedelta(seconds=after_midnight_s)).strftime(_TIME)
        for name, value in (("starttime", start), ("clock", start), ("stoptime", _NEVER)):
            self._core.set_global(name, value)
        self._check(self._core.step_to(start)[0])  # initialises, and does not solve
        return own

    def read(self, properties: list[tuple[str, str]]) -> list[str]:
        return [self._core.get_property(*pair)[1] for pair in properties]

    def watch(self, properties: list[tuple[str, str]]) -> None:
        self._watched = properties

    def solve(self, changes: list[tuple[str, str, str]], seconds: int) -> list[complex]:
        """Set properties, move the clock on by `seconds` (which may be 0) and solve."""
        for change in changes:
            self._check(self._core.set_property(*change))
        self._stepper.solve_after(seconds)
        return [number(text) for text in self.read(self._watched)]


def work() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what GridLAB-D prints goes to the log
    engine = Engine()
    try:
        while True:
            name, arguments = pickle.load(sys.stdin.buffer)
            os.ftruncate(2, 0)  # the log holds what the present request caused, and no more
            pickle.dump(getattr(engine, name)(*arguments), replies)
            replies.flush()
    except (EOFError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and error.args:  # an object threw it
            print(f"\nERROR [] : {error}", file=sys.stderr, flush=True)
        os._exit(1)


def guard(folder: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with open(os.path.join(folder, LOG), "ab") as log:
        command = [sys.executable, "-P", __file__]
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log, cwd=folder)
    assert worker.stdin
    try:
        os.close(1)  # the owner then sees the end of the replies when the worker dies
        while data := os.read(0, 1 << 16):
            worker.stdin.write(data)
            worker.stdin.flush()
    except BrokenPipeError:
        while os.read(0, 1 << 16):  # the owner still has to read the log
            pass
    finally:
        worker.kill()
        worker.wait()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)


if __name__ == "__main__":
    guard(sys.argv[1]) if sys.argv[1:] else work()
