"""Finds what a scenario's names and patterns mean in a feeder's model."""

import fnmatch
from collections.abc import Sequence

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.text import did_you_mean
from ...solver.arrays import Bools, Floats
from ...solver.network import Probes
from .document import Document, Key
from .sections import Limits

LEVEL_TOLERANCE = 0.02
SPARE_PU = 0.25  # no tap, capacitor or source puts a working conductor this far from nominal
MODEL = "the model"


class Names:
    """The names of one kind of element in `owner`. Letter case is ignored."""

    def __init__(
        self, kind: str, names: Sequence[str], document: Document, owner: str = MODEL
    ) -> None:
        self.kind, self.names, self.document, self._owner = kind, names, document, owner
        self._places: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._places.setdefault(name.lower(), []).append(index)

    def matching(self, pattern: str, key: Key) -> list[int]:
        """Where a name or glob pattern matches; it is an error if that is nowhere."""
        plain = pattern.lower()
        found = [plain] if plain in self._places else fnmatch.filter(self._places, plain)
        if not found:
            examples = ", ".join(list(dict.fromkeys(self.names))[:4])
            cure = did_you_mean(pattern, self.names)
            cure = cure or (f"Its names are like {examples}." if examples else "It has none.")
            raise self.document.fault(key, f"{self._owner} has no {self.kind} {pattern!r}", cure)
        return [index for name in found for index in self._places[name]]

    def one(self, name: str, key: Key) -> int:
        """The element of that name. Its class, as in "generator.g1", may be left out."""
        plain = name.lower()
        for spelling in (f"{self.kind}.{plain}", plain, plain.partition(".")[2]):
            if spelling in self._places:
                return self._places[spelling][0]
        found = [places[0] for full, places in self._places.items() if full.endswith(f".{plain}")]
        found = found or self.matching(name, key)
        if len(found) > 1:
            choices = " or ".join(self.names[index] for index in found[:4])
            raise self.document.fault(key, f"{name!r} could mean {choices}", "Name one in full.")
        return found[0]


def voltage_limits(limits: Limits, probes: Probes, document: Document) -> tuple[Floats, Floats]:
    """The lowest and highest voltage for each probe. A later band wins over an earlier one."""
    count = len(probes.bus)
    low, high = np.full(count, limits.v_min), np.full(count, limits.v_max)
    limited = probes.served.copy()
    buses = Names("bus", probes.bus, document)
    for number, band in enumerate(limits.band):
        key = ("limits", "band", number)
        chosen = np.full(count, not band.buses)
        for pattern in band.buses:
            chosen[buses.matching(pattern, (*key, "buses"))] = True
        if band.kv is not None:
            levels = ", ".join(f"{kv:g}" for kv in np.unique(probes.base_kv[chosen].round(3)))
            chosen &= np.abs(probes.base_kv / band.kv - 1) <= LEVEL_TOLERANCE
            if not chosen.any():
                problem = f"no such bus has a base of {band.kv:g} kV"
                raise document.fault((*key, "kv"), problem, f"The levels are {levels} kV.")
        if band.buses or band.exempt:
            limited[chosen] = not band.exempt
        if band.v_min is not None:
            low[chosen] = band.v_min
        if band.v_max is not None:
            high[chosen] = band.v_max
        if len(crossed := np.flatnonzero(low >= high)):
            at = crossed[0]
            problem = f"bus {probes.bus[at]} gets v_min = {low[at]:g} and v_max = {high[at]:g}"
            raise document.fault(key, problem, "Keep v_min below v_max.")
    return np.where(limited, low, -np.inf), np.where(limited, high, np.inf)


def spare_conductors(model: FeederModel) -> Bools:
    """The probes of conductors that feed no device and are far from nominal even at no load."""
    network, probes = model.network, model.network.probes
    spare = ~(np.abs(model.state.voltage_pu - 1.0) < SPARE_PU) & probes.served
    if spare.any():
        from ...solver.flow import PowerFlow

        devices = network.loads, network.inverters
        used = np.concatenate([[*part.branches.start, *part.branches.end] for part in devices])
        spare &= ~np.isin(np.ravel(probes.rows.real.argmax(axis=1)), used)
        v = PowerFlow(network).solve(*(np.zeros(len(part.names), complex) for part in devices))
        spare &= v is not None and np.abs(np.abs(probes.rows @ v) - 1.0) >= SPARE_PU
        spare &= network.live_rows(probes.rows)
    return np.asarray(spare)
