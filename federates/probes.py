"""Which voltages of a feeder are measured and limited."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ..solver.arrays import Bools
from ..solver.network import GROUND, Nodes, Probes, difference_rows

_PAIRS = ("ab", "bc", "ca")


def build_probes(
    nodes: Nodes,
    served: Collection[str],
    ungrounded: Bools | None = None,
    neutral: Mapping[str, int] | None = None,
    high_legs: Collection[int] = (),
) -> Probes:
    """One probe for each phase of each bus, in the order in which the buses first appear.

    A node whose phase starts with "n" is no phase. Phases are measured to the node that `neutral`
    gives for their bus. Without one they are measured to ground, or against each other where
    `ungrounded` (per node) says that the section has no ground. `served` names the buses that
    have a load or an inverter. The `high_legs` of four-wire deltas are nodes whose nominal voltage
    to ground is √3 times their base.
    """
    served, neutral = set(served), neutral or {}
    phases_of: dict[str, dict[str, int]] = {}
    for node, (bus, phase) in enumerate(zip(nodes.bus, nodes.phase, strict=True)):
        if not phase.startswith("n"):
            phases_of.setdefault(bus, {})[phase] = node

    found: list[tuple[str, str, int, int, float]] = []
    for bus, at in phases_of.items():
        pairs = []
        if bus not in neutral and ungrounded is not None:
            pairs = [p for p in _PAIRS if all(x in at and ungrounded[at[x]] for x in p)]
        found += [(bus, p, at[p[0]], at[p[1]], 1 / math.sqrt(3)) for p in pairs]
        alone = sorted(set(at) - set("".join(pairs)))
        for phase in alone:
            scale = 1 / math.sqrt(3) if at[phase] in high_legs else 1.0
            found.append((bus, phase, at[phase], neutral.get(bus, GROUND), scale))

    start = np.array([probe[2] for probe in found], np.int64)
    end = np.array([probe[3] for probe in found], np.int64)
    return Probes(
        bus=tuple(probe[0] for probe in found),
        phase=tuple(probe[1] for probe in found),
        rows=difference_rows(start, end, np.array([probe[4] for probe in found]), len(nodes.bus)),
        base_kv=nodes.base_v[start] * math.sqrt(3) / 1000,
        served=np.array([probe[0] in served for probe in found], bool),
    )
