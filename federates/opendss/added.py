"""PV systems that the scenario adds to a circuit."""

import re
from itertools import combinations

from ...solver.errors import InputError
from ..feeder import AddedPV, FeederSource
from ..text import did_you_mean, listing
from .engine import Engine, volts
from .grid import ROOT3, Grid, opposed, within_reach


def add_pv(dss: Engine, grid: Grid, source: FeederSource) -> None:
    """Add each system at full sun, with no cut-in, and constant power from 0.5 to 1.5 pu."""
    taken = set(dss.PVsystems.AllNames())
    nodes_of: dict[str, dict[str, int]] = {}
    for node, (bus, phase) in enumerate(zip(grid.nodes.bus, grid.nodes.phase, strict=True)):
        nodes_of.setdefault(bus, {})[phase] = node
    labels = [name.rpartition(".")[2] for name in dss.Circuit.YNodeOrder()]
    voltage, reached = volts(dss).copy(), within_reach(grid)
    for pv in source.added_pv:
        if not re.fullmatch(r"[\w.\-]+", pv.name):
            raise _refusal(source, pv, "OpenDSS cannot take this name", "Use letters and digits.")
        if pv.name.lower() in taken:
            raise _refusal(source, pv, "another PV system has this name", "Rename it.")
        taken.add(pv.name.lower())
        bus = pv.bus.lower()
        if bus not in nodes_of:
            cure = did_you_mean(bus, nodes_of) or "Name one of its buses."
            if (found := re.fullmatch(r"([^.]+)((?:\.[0-4])+)", bus)) and found[1] in nodes_of:
                letters = "".join("abc"[int(node) - 1] for node in found[2] if node in "123")
                cure = f'Write bus = "{found[1]}" and phases = "{letters}".'
            raise _refusal(source, pv, f"the model has no bus {pv.bus!r}", cure)
        here = {phase: node for phase, node in nodes_of[bus].items() if phase in "abc"}
        dead = {phase for phase, node in here.items() if not reached[node]}
        if dead and (dead == set(here) or dead & set(pv.phases.lower())):
            what = "is dead" if dead == set(here) else f"has dead phases, {listing(sorted(dead))}"
            problem = f"bus {pv.bus} {what}: no line or transformer leads there from a source"
            raise _refusal(source, pv, problem, "Connect it in the model, or choose another.")
        here = {phase: node for phase, node in here.items() if phase not in dead}
        phases = pv.phases.lower() or "".join(sorted(here))
        if not phases or not set(phases) <= set(here) or len(set(phases)) < len(phases):
            cure = f"Choose among {', '.join(sorted(here))}."
            raise _refusal(source, pv, f"bus {pv.bus} has no phases {phases!r}", cure)
        nodes = [here[phase] for phase in phases]
        no_ground = grid.ungrounded[nodes[0]] and bus not in grid.neutral
        high_leg = len(nodes) > 1 and not grid.high_legs.isdisjoint(nodes)
        split = any(opposed(*pair) for pair in combinations(voltage[nodes], 2))
        delta = pv.connection == "delta" or (pv.connection == "auto" and (no_ground or high_leg))
        if delta and len(nodes) == 1:
            cure = "Give two or three phases, such as 'ab'."
            raise _refusal(source, pv, "a delta connection needs more than one phase", cure)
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
        dss.Text.Command(
            f'new pvsystem.{pv.name} phases={count} bus1="{where}" kv={kv!r}'
            f" conn={'delta' if delta else 'wye'} pmpp={float(pv.pmpp_kw)!r} kva={float(pv.kva)!r}"
            " irradiance=1 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"
        )


def _refusal(source: FeederSource, pv: AddedPV, problem: str, cure: str) -> InputError:
    return InputError(source.scenario or source.path, f"PV system {pv.name!r}", problem, cure)
