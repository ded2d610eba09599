"""A controller of the user's own: measurements in, setpoints out."""

import os
import re
import runpy
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...federates.feeder import FeederModel
from ...federates.inverters import delivered
from ...federates.link import clock_time
from ...federates.signals import Measurement, Setpoints
from ...federates.text import did_you_mean, find_file, missing_file_cure
from ...solver.arrays import Floats
from ...solver.errors import InputError, VoltpursuitError
from ...solver.problem import Problem

BUILT_IN = ("none", "volt_var", "agent")


@dataclass(frozen=True, eq=False)
class Measurements:
    """What a controller is told at one interval. NaN marks what is not measured."""

    time_s: float  # when it was measured, from midnight of the first day
    inverters: tuple[str, ...]  # the order of the next five arrays, and of the setpoints
    kva: Floats
    available_kw: Floats
    p_kw: Floats
    q_kvar: Floats  # positive when injected
    voltage_pu: Floats  # the mean over the phases that the inverter is connected to
    probes: tuple[str, ...]  # every "bus.phase": the order of the last three arrays
    probe_voltage_pu: Floats
    v_min: Floats  # infinite where there is no limit
    v_max: Floats


class Controller(Protocol):
    """A function, or an object that is called like one. A class is made anew for each run."""

    def __call__(self, now: Measurements, /) -> tuple[ArrayLike, ArrayLike]:
        """The upper limit on P in kW, and Q in kvar: for each inverter, or one number for all."""


Own: TypeAlias = Controller | type[Controller]
Controllers: TypeAlias = Iterable[Own] | Mapping[str, Own]


def by_name(controllers: Controllers | Own | None, argument: str = "controllers") -> dict[str, Own]:
    """A name is the key of a mapping, else the controller's `name`, else that of its definition."""
    if isinstance(controllers, Mapping):
        pairs = list(controllers.items())
    else:
        single = callable(controllers) or isinstance(controllers, str)
        given: Any = [controllers] if single else controllers or ()
        pairs = [(_own_name(one), one) for one in given]
    taken, named = set(BUILT_IN), {}
    for name, controller in pairs:
        if not callable(controller):
            problem = f"{controller!r} cannot be called"
            cure = "Give a function that takes Measurements and returns p_kw, q_kvar."
            raise InputError(f"`{argument}`", "", problem, cure)
        if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) <= 80:
            cure = "Give it a name of 1 to 80 printable characters."
            raise InputError(f"`{argument}`", "", f"{name!r} cannot name a controller", cure)
        if folder_name(name).lower() in taken:
            problem = f"the name {name!r} is that of another controller, or too like it"
            raise InputError(f"`{argument}`", "", problem, "Give each a name of its own.")
        taken.add(folder_name(name).lower())
        named[name] = controller
    return named


def folder_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name)


def _own_name(controller: object) -> Any:
    controller = getattr(controller, "func", controller)  # of functools.partial
    defined = getattr(controller, "__name__", type(controller).__name__)
    return getattr(controller, "name", defined)


def load_controller(reference: str) -> Own:
    """Run a Python file and take a controller from it, as in "droop.py:Droop"."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        cure = "Write FILE.py:NAME, with the name of a function or a class in that file."
        raise InputError("`controller`", "", f"{reference!r} names no controller", cure)
    path = find_file(Path(), file)
    if not os.path.isfile(path):
        raise InputError(path, "", "there is no such file", missing_file_cure(path))
    sys.path.append(folder := str(path.absolute().parent))  # for the modules beside it
    try:
        defined = runpy.run_path(str(path))
    except Exception as error:
        problem = f"it cannot be run: {type(error).__name__}: {error}"
        raise InputError(path, _line_in(error, path), problem, "Correct it.") from error
    finally:
        sys.path.remove(folder)
    if name not in defined:
        cure = did_you_mean(name, defined) or "Name a function or a class of this file."
        raise InputError(path, "", f"it does not define {name!r}", cure)
    controller: Own = defined[name]
    return controller


def _line_in(error: BaseException, path: Path | None = None) -> str:
    """Where the user's code failed: the last line in `path`, by default the first file called."""
    trace, place = error.__traceback__, ""
    while trace := trace and trace.tb_next:
        file = Path(trace.tb_frame.f_code.co_filename)
        if file == (path := path or file):
            place = f"line {trace.tb_lineno}"
    return place


class Adapter:
    """Shows a plant's measurements to a user's controller, and checks what it answers."""

    def __init__(self, name: str, controller: Own, model: FeederModel, problem: Problem) -> None:
        self._name, self._problem, network = name, problem, model.network
        self._inverters, self._probes = network.inverters, network.probes.names
        self._source = controller
        self._controller: Any = None
        # An inverter's branch is seen by the probes that share the most nodes with it.
        terminals = abs(self._inverters.branches.incidence(network.size))
        shared = (terminals @ (abs(network.probes.rows) > 0).T).tocoo()
        kept = _best_of_each(shared.row, shared.data.real, terminals.shape[0])
        self._inverter = self._inverters.branches.device[shared.row[kept]]
        self._probe = shared.col[kept]

    def __call__(self, measurement: Measurement) -> Setpoints:
        now = self._measurements(measurement)
        try:
            if self._controller is None:
                source = self._source
                self._controller = source() if isinstance(source, type) else source
            answer = self._controller(now)
        except Exception as error:
            where = _line_in(error)
            raise self._fault(now, f"{type(error).__name__}: {error} ({where})") from error
        count = len(now.inverters)
        try:
            p_kw, q_kvar = (np.broadcast_to(np.asarray(part, float), count) for part in answer)
        except (TypeError, ValueError):
            wanted = f"p_kw, q_kvar, each one number or {count} of them"
            raise self._fault(now, f"it must return {wanted}, not {answer!r:.80}") from None
        # P is only a limit, so Q has the room that the sun leaves; all of it, if that is unknown.
        unlimited, sun_kw = np.full(count, np.inf), np.nan_to_num(measurement.available_kw)
        limit_kw, _ = delivered(self._inverters, p_kw, q_kvar, unlimited)
        _, q_kvar = delivered(self._inverters, np.minimum(limit_kw, sun_kw), q_kvar, unlimited)
        return Setpoints(limit_kw, q_kvar)

    def _measurements(self, state: Measurement) -> Measurements:
        """Copies, so that a controller that works in place changes nothing of ours."""
        count = len(self._inverters.names)
        total = np.bincount(self._inverter, state.voltage_pu[self._probe], count)
        terms = np.bincount(self._inverter, minlength=count)
        return Measurements(
            time_s=state.time_s,
            inverters=self._inverters.names,
            kva=self._inverters.kva.copy(),
            available_kw=state.available_kw.copy(),
            p_kw=state.pv_kw.copy(),
            q_kvar=state.pv_kvar.copy(),
            voltage_pu=total / np.where(terms, terms, np.nan),
            probes=self._probes,
            probe_voltage_pu=state.voltage_pu.copy(),
            v_min=self._problem.v_min.copy(),
            v_max=self._problem.v_max.copy(),
        )

    def _fault(self, now: Measurements, what: str) -> VoltpursuitError:
        return VoltpursuitError(
            f"The controller {self._name!r} failed at {clock_time(now.time_s)}: {what}"
        )


def _best_of_each(row: Any, score: Floats, rows: int) -> Any:
    best = np.zeros(rows)
    np.maximum.at(best, row, score)
    return score == best[row]
