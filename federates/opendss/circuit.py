"""From a model's files to a circuit that is ready for power flows."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...solver.errors import InputError
from ..text import listing
from .engine import (
    DEVICES,
    LEAK,
    TIME_MODES,
    Engine,
    each,
    enabled,
    reported_copies,
    silence_inverter_controls,
    terminals,
)
from .refusals import detuned, is_supplied, refuse_unusable
from .reuse import Stamp
from .scout import Step
from .script import NAME_THE_MASTER, Script

SPECK_KVA = 1e-9
_ADMITTANCE_MODEL = 2


@dataclass(frozen=True)
class Compiled:
    notices: list[str]
    files: dict[Path, Stamp]  # all that were read
    gives_bases: bool  # the files state voltage bases of their own


def compile_circuit(dss: Engine, path: Path, inverter_controls: bool, step: Step) -> Compiled:
    """Run the files and fill in what they leave out."""
    with tempfile.TemporaryDirectory(prefix="voltpursuit-") as scratch:
        script = Script(dss, Path(scratch), step, inverter_controls)
        script.run(path)
    step(path, "")
    if not dss.Basic.NumCircuits():
        raise InputError(path, "", "the file defines no circuit", NAME_THE_MASTER)
    if not inverter_controls:
        silence_inverter_controls(dss)
    notices = script.notices + _idle_unrated_pv(dss)
    refuse_unusable(dss, path)
    notices += _choose_power_flow(dss)  # which undoes the frequency of a harmonics study
    if not is_supplied(dss):
        raise detuned(dss, *script.detuned_at or (path, ""))
    notices += _ground_solid_neutrals(dss)
    dss.Text.Command("makebuslist")
    _open_disabled_switches(dss)
    _anchor_loose_nodes(dss)
    notices += _fill_voltage_bases(dss, script.lists_bases)
    return Compiled(notices, script.files, script.lists_bases or script.sets_a_base)


def _idle_unrated_pv(dss: Engine) -> list[str]:
    """Exports hold placeholders rated 0 kVA. OpenDSS divides by that, so they get a speck."""
    names = [name for name in each(dss.PVsystems) if dss.PVsystems.kVARated() == 0]
    for name in names:
        dss.Text.Command(f'edit "pvsystem.{name}" kva={SPECK_KVA} pmpp=0 kvarmax=0 kvarmaxabs=0')
    return [f"PV systems rated 0 kVA give nothing: {listing(names)}."] if names else []


def _choose_power_flow(dss: Engine) -> list[str]:
    solution, notices = dss.Solution, []
    if solution.Mode() != 0 and solution.Mode() not in TIME_MODES:
        notices.append(f"The files leave the {solution.ModeID()} mode; a power flow is solved.")
        solution.Mode(0)
    if solution.LoadModel() == _ADMITTANCE_MODEL:
        notices.append(
            "LoadModel=Admittance makes every load an impedance. Generators, PV systems and"
            " batteries keep their own models, though OpenDSS would make impedances of them too."
        )
        dss.Text.Command("set loadmodel=powerflow")
        dss.Text.Command("batchedit load..* model=2")
    if reported_copies(dss) > 1:
        notices.append(
            "With CktModel=Positive, powers are those of the one phase, as in the files."
            " OpenDSS's own reports show three times as much."
        )
    return notices


def _ground_solid_neutrals(dss: Engine) -> list[str]:
    """OpenDSS keeps Rneut=0 out of a load's currents, and so never converges to a tolerance."""
    solid = {}
    for name in each(dss.Loads):
        if dss.Loads.Rneut() == 0 and dss.Loads.Xneut() == 0 and not dss.Loads.IsDelta():
            bus, *nodes = dss.CktElement.BusNames()[0].split(".")
            neutral = nodes[dss.CktElement.NumPhases() :]
            if neutral and neutral[0] != "0":
                solid[name] = f"{bus}.{neutral[0]}"
    for name, node in solid.items():
        dss.Text.Command(f'edit "load.{name}" rneut=-1')
        dss.Text.Command(f'new "reactor.{name}_rneut" phases=1 bus1="{node}" r=1e-6 x=0')
    return [f"Rneut=0 grounds the neutral of: {listing(list(solid))}."] if solid else []


def _open_disabled_switches(dss: Engine) -> None:
    """Turn `enabled=no` switches into open ones, which can close and keep the nodes' order."""
    if dss.Lines.Count() == 0:
        return
    known = set(dss.Circuit.AllNodeNames())
    for name in sorted(set(dss.Lines.AllNames()) - set(each(dss.Lines))):
        dss.Lines.Name(name)
        ends = set()
        for end in dss.CktElement.BusNames():
            bus, *nodes = end.lower().split(".")
            nodes += map(str, range(len(nodes) + 1, dss.CktElement.NumPhases() + 1))
            ends |= {f"{bus}.{node}" for node in nodes if node != "0"}
        if (dss.Lines.IsSwitch() or name.startswith("sw")) and ends <= known:
            dss.CktElement.Enabled(True)
            dss.CktElement.Open(1, 0)
            dss.CktElement.Open(2, 0)
    dss.Text.Command("makebuslist")


def _anchor_loose_nodes(dss: Engine) -> None:
    """Give a leak to each node that only devices touch.

    Once they idle, OpenDSS's matrix is singular, and it returns garbage for the whole circuit.
    """
    loose = set(range(1, dss.Circuit.NumNodes() + 1))
    for collection in (dss.PDElements, dss.Vsources):
        more = collection.First()
        while more:
            loose.difference_update(dss.CktElement.NodeRef())
            more = collection.Next()
    if not loose:
        return
    nodes = set()
    for name in enabled(dss, *DEVICES):
        dss.Circuit.SetActiveElement(name)
        bus = dss.CktElement.BusNames()[0].partition(".")[0]
        ends = zip(dss.CktElement.NodeRef(), dss.CktElement.NodeOrder(), strict=True)
        nodes |= {f"{bus.lower()}.{label}" for node, label in ends if node in loose}
    for index, node in enumerate(sorted(nodes)):
        dss.Text.Command(f'new reactor.{LEAK}{index} phases=1 bus1="{node}" r=1e12 x=0')
    dss.Text.Command("makebuslist")
    dss.YMatrix.SolutionInitialized(False)


def _fill_voltage_bases(dss: Engine, listed: bool) -> list[str]:
    """Give a base to each bus that has none, or whose base was found while it was dead."""
    given = _bases(dss)
    opened = [
        (name, terminal, phase)
        for name in each(dss.Lines)
        for terminal in (1, 2)
        if dss.CktElement.IsOpen(terminal, 0)
        for phase in range(1, dss.CktElement.NumPhases() + 1)
        if dss.CktElement.IsOpen(terminal, phase)
    ]
    if all(given) and not opened:
        return []
    notices = []
    dss.Text.Command("calcvoltagebases")
    if not listed:
        ratings = _rated_voltages(dss)
        dss.Settings.VoltageBases(ratings)
        if not all(given):
            found = ", ".join(f"{kv:.4g}" for kv in ratings)
            notices.append(f"The files set no voltage bases; the ratings give {found} kV.")
    keep = []
    for index, base in enumerate(given):
        dss.Circuit.SetActiveBusi(index)
        keep.append(base > 0 and np.abs(dss.Bus.Voltages()).max() > 1e-3)
    for name, terminal, phase in opened:
        dss.Lines.Name(name)
        dss.CktElement.Close(terminal, phase)
    dss.Text.Command("calcvoltagebases")
    for name, terminal, phase in opened:
        dss.Lines.Name(name)
        dss.CktElement.Open(terminal, phase)
    for bus, old, new, kept in zip(
        dss.Circuit.AllBusNames(), given, _bases(dss), keep, strict=True
    ):
        if kept and old != new:
            dss.Text.Command(f'setkvbase bus="{bus}" kvln={old!r}')
    return notices


def _bases(dss: Engine) -> list[float]:
    bases = []
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        bases.append(dss.Bus.kVBase())
    return bases


def _rated_voltages(dss: Engine) -> list[float]:
    """Line-to-line kV of the sources and windings; a three-phase rating wins over one near it."""
    rated, derived = [], []
    for _ in each(dss.Vsources):
        single = dss.Vsources.Phases() == 1
        rated.append(dss.Vsources.BasekV() * (math.sqrt(3) if single else 1.0))
    for _ in each(dss.Transformers):
        single = dss.CktElement.NumPhases() == 1
        order = np.reshape(dss.CktElement.NodeOrder(), terminals(dss).shape)
        for winding, nodes in enumerate(order, 1):
            dss.Transformers.Wdg(winding)
            across_phases = all(1 <= node <= 3 for node in nodes[:2])
            if single and not across_phases:
                derived.append(dss.Transformers.kV() * math.sqrt(3))
            else:
                rated.append(dss.Transformers.kV())
    dss.Circuit.SetActiveClass("autotrans")
    for _ in each(dss.ActiveClass):
        rated += [float(kv) for kv in dss.Properties.Value("kvs").strip("[], ").split(",")]
    bases: list[float] = []
    for kv in rated + derived:
        if kv > 0 and all(abs(kv / other - 1) > 0.01 for other in bases):
            bases.append(kv)
    return sorted(bases, reverse=True)
