"""PV systems and batteries that the scenario adds to a circuit."""

import math
import re
from itertools import combinations

from ..feeder import AddedBattery, AddedPV, FeederSource
from ..text import did_you_mean, listing
from .engine import Engine, volts
from .grid import ROOT3, Grid, opposed, within_reach


def add_devices(dss: Engine, grid: Grid, source: FeederSource) -> None:
    """PV has full sun and no cut-in, batteries idle, and power is constant from 0.5 to 1.5 pu."""
    sites = _Sites(dss, grid, source)
    taken = set(dss.PVsystems.AllNames())
    for pv in source.added_pv:
        dss.Text.Command(
            f"new pvsystem.{sites.name(pv, taken)} {sites.wiring(pv)} pmpp={float(pv.pmpp_kw)!r}"
            f" kva={float(pv.kva)!r} irradiance=1 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"
        )
    taken = set(dss.Storages.AllNames())
    for unit in source.added_batteries:
        one_way = 100 * math.sqrt(unit.efficiency)
        dss.Text.Command(
            f"new storage.{sites.name(unit, taken)} {sites.wiring(unit)} kwrated={unit.kw}"
            f" kva={unit.kva} kvarmax={unit.kva} kvarmaxabs={unit.kva} kwhrated={unit.kwh}"
            f" %stored={100 * unit.stored} %reserve={100 * unit.reserve} %effcharge={one_way}"
            f" %effdischarge={one_way} %idlingkw=0 vminpu=0.5 vmaxpu=1.5"
        )


class _Sites:
    """The circuit before anything is added to it."""

    def __init__(self, dss: Engine, grid: Grid, source: FeederSource) -> None:
        self._grid, self._source = grid, source
        self._nodes_of: dict[str, dict[str, int]] = {}
        for node, (bus, phase) in enumerate(zip(grid.nodes.bus, grid.nodes.phase, strict=True)):
            self._nodes_of.setdefault(bus, {})[phase] = node
        self._labels = [name.rpartition(".")[2] for name in dss.Circuit.YNodeOrder()]
        self._voltage, self._reached = volts(dss).copy(), within_reach(grid)

    def name(self, device: AddedPV | AddedBattery, taken: set[str]) -> str:
        source, name = self._source, device.name
        if not re.fullmatch(r"[\w.\-]+", name):
            raise device.refusal(source, "OpenDSS cannot take this name", "Use letters and digits.")
        if name.lower() in taken:
            raise device.refusal(source, f"another {device.kind} has this name", "Rename it.")
        taken.add(name.lower())
        return name

    def wiring(self, device: AddedPV | AddedBattery) -> str:
        """Its phases, bus, voltage and connection, as OpenDSS properties."""
        source, grid, nodes_of = self._source, self._grid, self._nodes_of
        labels, voltage, reached = self._labels, self._voltage, self._reached
        bus = device.bus.lower()
        if bus not in nodes_of:
            cure = did_you_mean(bus, nodes_of) or "Name one of its buses."
            if (found := re.fullmatch(r"([^.]+)((?:\.[0-4])+)", bus)) and found[1] in nodes_of:
                letters = "".join("abc"[int(node) - 1] for node in found[2] if node in "123")
                cure = f'Write bus = "{found[1]}" and phases = "{letters}".'
            raise device.refusal(source, f"the model has no bus {device.bus!r}", cure)
        here = {phase: node for phase, node in nodes_of[bus].items() if phase in "abc"}
        dead = {phase for phase, node in here.items() if not reached[node]}
        if dead and (dead == set(here) or dead & set(device.phases.lower())):
            what = "is dead" if dead == set(here) else f"has dead phases, {listing(sorted(dead))}"
            problem = f"bus {device.bus} {what}: no line or transformer leads there from a source"
            raise device.refusal(source, problem, "Connect it in the model, or choose another.")
        here = {phase: node for phase, node in here.items() if phase not in dead}
        phases = device.phases.lower() or "".join(sorted(here))
        if not phases or not set(phases) <= set(here) or len(set(phases)) < len(phases):
            cure = f"Choose among {', '.join(sorted(here))}."
            raise device.refusal(source, f"bus {device.bus} has no phases {phases!r}", cure)
        nodes = [here[phase] for phase in phases]
        no_ground = grid.ungrounded[nodes[0]] and bus not in grid.neutral
        high_leg = len(nodes) > 1 and not grid.high_legs.isdisjoint(nodes)
        split = any(opposed(*pair) for pair in combinations(voltage[nodes], 2))
        delta = device.connection == "delta" or (
            device.connection == "auto" and (no_ground or high_leg)
        )
        if delta and len(nodes) == 1:
            cure = "Give two or three phases, such as 'ab'."
            raise device.refusal(source, "a delta connection needs more than one phase", cure)
        count = 1 if delta and len(nodes) == 2 else len(nodes)
        across = 2.0 if delta and (high_leg or (split and not no_ground)) else ROOT3
        kv = (
            float(grid.nodes.base_v[nodes[0]])
            / 1000
            * (across if len(nodes) > 1 or nodes[0] in grid.high_legs else 1.0)
        )
        if not delta and bus in grid.neutral:
            nodes.append(grid.neutral[bus])
        where = ".".join([bus, *(labels[node] for node in nodes)])
        return f'phases={count} bus1="{where}" kv={kv!r} conn={"delta" if delta else "wye"}'
