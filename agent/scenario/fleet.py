"""The scenario's [fleet] table: synthetic rooftop PV at loads that a seed draws."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from typing import Literal, NamedTuple

from pydantic import Field, NonNegativeInt, field_validator

from ...federates.feeder import AddedPV, FeederModel, FeederSource
from ...federates.section import Section
from ...solver.errors import InputError
from ...solver.network import GROUND
from .simulators import open_model

MAX_PENETRATION = 20.0
_PHASES = ("a", "b", "c")


class Site(NamedTuple):
    """A load that can take a PV system, and how it is connected."""

    load: str
    kw: float
    bus: str
    phases: str
    connection: Literal["wye", "delta"]


class Sites(NamedTuple):
    sites: tuple[Site, ...]
    total_kw: float  # of all loads, also those that no source reaches


class Fleet(Section):
    """PV systems at a share of the loads, each in proportion to its load."""

    share: float = Field(0.5, gt=0.0, le=1.0)
    penetration: float = Field(1.0, ge=0.0)  # total Pmpp over the nominal kW of all loads
    seed: NonNegativeInt = 0
    kva_per_kw: float = Field(1.1, ge=0.1, le=10.0)  # an inverter's rating over its Pmpp

    @field_validator("share", "penetration", mode="before")
    @classmethod
    def _not_in_percent(cls, value: object) -> object:
        if isinstance(value, int | float) and value > MAX_PENETRATION:
            raise ValueError(f"{value} looks like a percentage. Write {value / 100:g}.")
        return value

    def systems(self, found: Sites) -> tuple[AddedPV, ...]:
        """The penetration only sizes them, and a larger share only adds sites."""
        if not self.penetration:
            return ()
        count = max(1, round(self.share * len(found.sites)))
        drawn = set(sorted(found.sites, key=self._lot)[:count])
        named = [pair for pair in _with_names(found.sites) if pair[1] in drawn]
        scale = self.penetration * found.total_kw / sum(site.kw for _, site in named)
        return tuple(
            AddedPV(name, bus, scale * kw, scale * kw * self.kva_per_kw, phases, connection)
            for name, (_, kw, bus, phases, connection) in named
        )

    def _lot(self, site: Site) -> bytes:
        """A hash, since no library's version and no other load of the model can change it."""
        return hashlib.sha256(f"{self.seed} {site.load.lower()}".encode(errors="replace")).digest()


def read_sites(source: FeederSource) -> Sites:
    with closing(open_model(source)) as model:
        found = find_sites(model)
    if not found.sites:
        problem = f"{source.path.name} has no load that draws power, so the fleet has no site"
        cure = "Name the buses with [[pv]], in place of [fleet]."
        raise InputError(source.scenario or source.path, "fleet", problem, cure)
    return found


def find_sites(model: FeederModel) -> Sites:
    """A load with both wye and delta parts is connected as the larger of the two is."""
    network, nominal = model.network, model.nominal_loads()
    nodes, branches = network.nodes, network.loads.branches
    parts: defaultdict[str, list[Site]] = defaultdict(list)
    for start, end, device, share, live in zip(
        branches.start,
        branches.end,
        branches.device,
        branches.share,
        network.live_branches(branches),
        strict=True,
    ):
        load, kw = nominal[device]
        ends = [nodes.phase[node] for node in (start, end) if node != GROUND]
        phases = "".join(phase for phase in ends if phase in _PHASES)
        if live and kw > 0 and phases:
            connection: Literal["wye", "delta"] = "delta" if len(phases) == 2 else "wye"
            parts[load].append(Site(load, float(kw * share), nodes.bus[start], phases, connection))
    total_kw = float(sum(kw for _, kw in nominal if kw > 0))
    return Sites(tuple(map(_joined, parts.values())), total_kw)


def _joined(parts: list[Site]) -> Site:
    wye, delta = ([part for part in parts if part.connection == it] for it in ("wye", "delta"))
    larger = max(wye, delta, key=lambda some: sum(part.kw for part in some))
    phases = "".join(sorted({phase for part in larger for phase in part.phases}))
    return larger[0]._replace(kw=sum(part.kw for part in parts), phases=phases)


def _with_names(sites: Iterable[Site]) -> list[tuple[str, Site]]:
    """Names that both simulators take, and that do not depend on the draw."""
    named: dict[str, Site] = {}
    for site in sites:
        name = "fleet_" + re.sub(r"[^\w-]", "_", site.load.lower())
        while name in named:
            name += "_"
        named[name] = site
    return list(named.items())
