"""The few ways in which an OpenDSS engine is solved and read."""

import cmath
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from dss import DSSException

from ...solver.arrays import Complexes, Floats, Ints

Engine: TypeAlias = Any  # opendssdirect ships no types

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
SOURCES = ("vsource", "isource")
DEVICES = ("load", "generator", "storage", "pvsystem")
MACHINES = ("indmach012", "vccs")
LEAK = "vp_leak"  # names the reactors that only keep OpenDSS's matrix regular
TIME_MODES = {1: "daily", 2: "yearly", 6: "duty"}
CONTROLS_OFF, STATIC = -1, 0  # control modes
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
# Switches put up to 3e11 pu into Y, and round-off then keeps a step above about 1e-8 pu.
TOLERANCES = (1e-8, 1e-7, 1e-6, 1e-5)
LOOSE_TOLERANCE = 1e-4  # OpenDSS's own, for a circuit that meets none of those
MIN_ITERATIONS = 200
_CONTROLS_HUNT = 485
_WHOLE_MATRIX = 2
_POSITIVE_SEQUENCE = 1


def message(error: Any) -> str:
    """OpenDSS's words for an error, on one line and without its preamble."""
    text = " ".join(str(error.args[-1]).split())
    return text.rpartition("Error Description:")[2].strip()[:400]


def solve_with_controls(dss: Engine) -> bool:
    """Solve at the present time. False when the controls do not come to rest."""
    solution = dss.Solution
    solution.MaxIterations(max(solution.MaxIterations(), MIN_ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), MIN_ITERATIONS))
    return solve_snapshot(dss)


def solve_snapshot(dss: Engine) -> bool:
    """`solve_with_controls` at the iteration limits in force."""
    try:
        dss.Solution.SolveSnap()
    except DSSException as error:
        dss.Text.Command("get mode")  # any command lifts the engine's refusal to solve again
        if error.args[0] != _CONTROLS_HUNT:
            raise
        return False
    return True


def refine(dss: Engine) -> float | None:
    """Solve as tightly as round-off allows, controls held. The tolerance met, or None."""
    for tolerance in TOLERANCES:
        dss.Solution.Convergence(tolerance)
        dss.Solution.SolveNoControl()
        if converged(dss):
            return tolerance
    return None


def solve_afresh(dss: Engine) -> float | None:
    """Solve from the start, controls acting, then tighten. The tolerance met, or None."""
    for tighten in (True, False):
        restart(dss)
        dss.Solution.Convergence(LOOSE_TOLERANCE)
        solve_snapshot(dss)
        if not converged(dss):
            return None
        if tighten and (tolerance := refine(dss)):
            return tolerance
    return LOOSE_TOLERANCE


def converged(dss: Engine) -> bool:
    return bool(dss.Solution.Converged()) and cmath.isfinite(np.add.reduce(volts(dss)))


def restart(dss: Engine) -> None:
    """Forget a diverged solution: start again from the one with all loads as impedances."""
    dss.YMatrix.SolutionInitialized(False)
    np.copyto(volts(dss), 0.0)
    for kind in ("load", "pvsystem"):  # any edit brings an element's admittance up to date
        dss.Text.Command(f"batchedit {kind}..* basefreq={dss.Solution.Frequency()}")
    dss.Solution.SolveDirect()


def rebuild(dss: Engine) -> None:
    """Bring every element's admittance up to date."""
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)


def volts(dss: Engine) -> Complexes:
    """The node voltages, as a view that is valid until the next call to the engine."""
    size = 16 * (dss.dss_lib.Circuit_Get_NumNodes() + 1)
    return np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.VVector(), size), complex, offset=16)


def each(collection: Any) -> Iterator[str]:
    """Activate each enabled element of a class in turn, and give its name."""
    more = collection.First()
    while more:
        yield collection.Name()
        more = collection.Next()


def enabled(dss: Engine, *kinds: str) -> list[str]:
    """The enabled elements of some classes, as "class.name"."""
    names = []
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        names += [f"{kind}.{name}" for name in each(dss.ActiveClass) if dss.CktElement.Enabled()]
    return names


def count(dss: Engine, kind: str) -> int:
    """How many objects a class has, enabled or not."""
    dss.Circuit.SetActiveClass(kind)
    return int(dss.ActiveClass.Count())


def disable(dss: Engine, *kinds: str) -> None:
    for name in enabled(dss, *kinds):
        dss.Circuit.Disable(name)


def silence_inverter_controls(dss: Engine) -> None:
    for name in pv_controls(dss):
        dss.Circuit.Disable(name)


def pv_controls(dss: Engine) -> list[str]:
    """The enabled inverter controls, but for those of batteries alone."""
    names = []
    for name in enabled(dss, *INVERTER_CONTROLS):
        dss.Circuit.SetActiveElement(name)
        units = names_in(dss, "derlist")
        if not units or not all(unit.startswith("storage.") for unit in units):
            names.append(name)
    return names


def reported_copies(dss: Engine) -> int:
    """OpenDSS reports three times the powers of a positive-sequence circuit's one phase."""
    return 3 if dss.Settings.CktModel() == _POSITIVE_SEQUENCE else 1


def pv_output(dss: Engine) -> tuple[Floats, Floats]:
    """The kW and the kvar of the PV systems, at their rated voltage."""
    given = [(dss.PVsystems.kW(), dss.PVsystems.kvar()) for _ in each(dss.PVsystems)]
    kw, kvar = np.array(given, float).reshape(-1, 2).T.copy()
    return kw, kvar


def terminals(dss: Engine) -> Ints:
    """The active element's nodes, a row for each terminal. Ground is -1."""
    element = dss.CktElement
    return np.array(element.NodeRef(), np.int64).reshape(element.NumTerminals(), -1) - 1


def primitive(dss: Engine) -> Complexes:
    """The active element's admittance in siemens. OpenDSS stores it column by column."""
    values = pairs(dss.CktElement.YPrim())
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T


def multipliers(dss: Engine) -> tuple[Floats, Floats]:
    """The active load shape's P and Q, as arrays: lists of a year's values are slow."""
    shape = dss.to_dss_python().ActiveCircuit.LoadShapes
    return shape.Pmult[: shape.Npts], shape.Qmult[: shape.Npts]


def pairs(values: list[float]) -> Complexes:
    return np.array(values, float).view(complex)


def number(dss: Engine, name: str) -> float:
    """A numeric property of the active element."""
    return float(dss.Properties.Value(name))


def numbers(dss: Engine, name: str) -> list[float]:
    """An array property of the active object."""
    return [float(x) for x in names_in(dss, name)]


def names_in(dss: Engine, name: str) -> list[str]:
    """A property of the active object that lists names."""
    return str(dss.Properties.Value(name)).strip("[]() ").replace(",", " ").lower().split()


def flag(dss: Engine, name: str) -> bool:
    return str(dss.Properties.Value(name)).lower() in ("yes", "true")


def select(dss: Engine, kind: str, name: str) -> None:
    """Activate an object that is no circuit element, such as a curve."""
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)
