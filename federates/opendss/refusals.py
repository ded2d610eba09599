"""What OpenDSS accepts, and we cannot model or it cannot solve."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...solver.errors import InputError
from ..text import listing
from .engine import (
    DEVICES,
    MACHINES,
    PASSIVE,
    SOURCES,
    Engine,
    each,
    enabled,
    multipliers,
    number,
    numbers,
    primitive,
    select,
)

_CARRY_NO_CURRENT = (
    *("regcontrol", "capcontrol", "swtcontrol", "invcontrol", "expcontrol", "espvlcontrol"),
    *("upfccontrol", "gendispatcher", "storagecontroller", "relay", "recloser", "fuse"),
    *("monitor", "energymeter", "sensor"),
)
_POSITIVE = {"regcontrol": ("vreg", "ptratio", "ctprim"), "pvsystem": ("kva", "kv")}


def refuse_unusable(dss: Engine, path: Path) -> None:
    for place, problem, cure in _faults(dss):
        raise InputError(path, place, problem, cure)


def is_supplied(dss: Engine) -> bool:
    """Whether some source has the circuit's frequency. At any other it gives 0 V."""
    active = dss.Element.Name()
    frequencies = [dss.Vsources.Frequency() for _ in each(dss.Vsources)]
    if active:  # a line that starts with "~" goes on with it
        select(dss, *active.split(".", 1))
    return any(abs(hz - dss.Solution.Frequency()) <= 1e-3 for hz in frequencies)


def detuned(dss: Engine, file: Path, place: str) -> InputError:
    dss.Vsources.First()
    circuit_hz, source_hz = dss.Solution.Frequency(), dss.Vsources.Frequency()
    problem = (
        f"this leaves the circuit at a frequency of {circuit_hz:g} Hz and its source at"
        f" {source_hz:g} Hz, so every voltage is 0"
    )
    cure = "Give the frequency only once, as 'Set DefaultBaseFrequency=...' before 'New Circuit'."
    return InputError(file, place, problem, cure)


def _faults(dss: Engine) -> Iterator[tuple[str, str, str]]:
    known = {*PASSIVE, *SOURCES, *DEVICES, *MACHINES, *_CARRY_NO_CURRENT}
    kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
    if unknown := enabled(dss, *sorted(kinds - known)):
        cure = "Replace it with a load, generator or PV system, or disable it."
        yield listing(unknown), "this kind of element cannot be modelled", cure
    if not enabled(dss, "vsource"):
        yield "", "no voltage source is enabled", "Enable one."
    elif not any(dss.Vsources.PU() * dss.Vsources.BasekV() for _ in each(dss.Vsources)):
        yield "", "every voltage source gives 0 V", "Give one a BasekV and a pu above zero."
    if not all(0 < kv < np.inf for kv in dss.Settings.VoltageBases() or [0]):
        yield "Set VoltageBases", "a voltage base is not above zero", "List them in kV."
    for kind, keys in _POSITIVE.items():
        for name in enabled(dss, kind):
            dss.Circuit.SetActiveElement(name)
            for key in keys:
                if not number(dss, key) > 0:
                    yield name, f"{key} is not above zero", "Correct it, or disable the element."
    for kind in ("loadshape", "tshape"):
        dss.Circuit.SetActiveClass(kind)
        for name in each(dss.ActiveClass):
            if number(dss, "interval") <= 0 and len(numbers(dss, "hour")) < number(dss, "npts"):
                yield f"{kind}.{name}", "its points have no times", "Give an interval or hours."
    for name in each(dss.LoadShape):
        if len(multipliers(dss)[0]) < dss.LoadShape.Npts():
            yield f"loadshape.{name}", "it has no values", "Give npts first, and then mult."


def singular(dss: Engine, path: Path) -> InputError:
    """The error for equations with no finite solution, naming the elements to blame."""
    names = []
    for name in enabled(dss, *PASSIVE, *DEVICES, "vsource"):
        dss.Circuit.SetActiveElement(name)
        if not np.isfinite(primitive(dss)).all():
            names.append(name)
    cure = "Look for an impedance, a voltage or a rating of zero."
    return InputError(path, listing(names), "the circuit's equations are singular", cure)
