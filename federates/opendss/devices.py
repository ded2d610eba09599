"""The loads, generators, storage and PV systems of a circuit."""

import math
from dataclasses import dataclass, field

import numpy as np

from ...solver.arrays import Bools, Complexes, Floats
from ...solver.law import SIZE, voltage_law
from ...solver.network import Branches, Inverters, Loads
from .engine import Engine, each, flag, number, numbers, pairs, reported_copies, select
from .laws import FIXED_Q_LOAD_MODELS, generation_law, load_law
from .machines import Machine, read_machines

FIXED, EXEMPT = 1, 2  # a load's status
HOLDS_VOLTAGE = 3  # a generator's model
SOME_SUN_KW = 1e-9


@dataclass
class _BranchList:
    base_v: Floats
    rows: list[tuple[int, int, int, float, float]] = field(default_factory=list)
    laws: list[Floats] = field(default_factory=list)

    def add(self, dss: Engine, device: int, kv: float, delta: bool, law: Floats) -> None:
        """Add the active element. Its kV is phase to phase unless it has a single branch."""
        nodes = [node - 1 for node in dss.CktElement.NodeRef()]
        phases = dss.CktElement.NumPhases()
        rated_v = 1000 * kv / (math.sqrt(3) if phases in (2, 3) and not delta else 1.0)
        for phase in range(phases):
            ends = nodes[phase], nodes[(phase + 1) % len(nodes) if delta else -1]
            if ends[0] != ends[1]:
                start, end = ends if ends[0] >= 0 else ends[::-1]
                self.rows.append((start, end, device, 1 / phases, rated_v / self.base_v[start]))
                self.laws.append(law)

    def build(self) -> Branches:
        table = np.array(self.rows, float).reshape(-1, 5).T.copy()
        start, end, device = table[:3].astype(np.int64)
        laws = np.array(self.laws, float).reshape(-1, SIZE)
        return Branches(start, end, device, table[3], table[4], laws)


@dataclass(frozen=True, eq=False)
class Demands:
    """Loads, then generators and storage, then machines. The arrays cover the true loads alone."""

    loads: Loads
    base_kva: Complexes  # before growth, multipliers and shapes
    growth: Floats
    status: Floats
    fixed_q: Bools
    q_per_p: Floats  # under a shape in kW alone: by the power factor where one was given, else zero
    injections: tuple[str, ...]  # the generators and storage
    machines: tuple[Machine, ...]

    def with_measured(self, dss: Engine, demand_kva: Complexes) -> Complexes:
        """The true loads' demand, followed by what the solved circuit's other devices draw."""
        injected = np.array([-injected_kva(dss, name) for name in self.injections], complex)
        return np.concatenate([demand_kva, injected, *(m.drawn_kva(dss) for m in self.machines)])

    def scaled(self, p_factor: Floats, q_factor: Floats) -> Complexes:
        """The true loads' demand under the product of their multipliers and shapes."""
        q_factor = np.where(self.fixed_q, 1.0, q_factor * self.growth)
        base = self.base_kva
        return np.asarray(base.real * p_factor * self.growth + 1j * (base.imag * q_factor))


def read_demands(dss: Engine, base_v: Floats) -> Demands:
    branches, load = _BranchList(base_v), dss.Loads
    names, base, status, fixed_q, growth, q_per_p = [], [], [], [], [], []
    for index, name in enumerate(each(load)):
        model = int(load.Model())
        thresholds = number(dss, "vlowpu"), load.Vminpu(), load.Vmaxpu()
        zipv = (*load.ZipV(), *[0.0] * 7)[:7] if model == 8 else ()
        law = load_law(model, thresholds, (load.CVRwatts(), load.CVRvars()), zipv)
        branches.add(dss, index, load.kV(), load.IsDelta(), law)
        names.append(name)
        base.append(complex(load.kW(), load.kvar()))
        status.append(int(load.Status()))
        fixed_q.append(model in FIXED_Q_LOAD_MODELS)
        growth.append(load.Growth())
        shaped = load.Yearly() or load.Daily() or load.Duty()
        factor = load.PF() if shaped and '"PF"' in dss.Element.ToJSON() else 1.0
        q_per_p.append(math.copysign(math.sqrt(max(factor**-2 - 1, 0)), factor) if factor else 0.0)
    for kind, collection in (("generator", dss.Generators), ("storage", dss.Storages)):
        for name in each(collection):
            _add_generation(dss, branches, len(names), kind)
            names.append(f"{kind}.{name}")
    injections, machines = tuple(names[len(base) :]), read_machines(dss)
    for machine in machines:
        for name, (start, end) in machine.branches.items():
            branches.rows.append(
                (start, end, len(names), 1.0, math.sqrt(3 if machine.delta else 1))
            )
            branches.laws.append(voltage_law())
            names.append(name)
    factors = {shape: _growth(dss, shape) for shape in set(growth)}
    return Demands(
        Loads(tuple(names), branches.build()),
        np.array(base, complex),
        np.array([factors[shape] for shape in growth]),
        np.array(status, float),
        np.array(fixed_q, bool),
        np.array(q_per_p, float),
        injections,
        machines,
    )


def _add_generation(dss: Engine, branches: _BranchList, device: int, kind: str) -> None:
    delta = dss.Properties.Value("conn").lower() in ("delta", "ll")
    law = generation_law(
        int(number(dss, "model")),
        number(dss, "vminpu"),
        number(dss, "vmaxpu"),
        delta and dss.CktElement.NumPhases() == 1,
        kind != "generator" and flag(dss, "limitcurrent"),
    )
    branches.add(dss, device, number(dss, "kv"), delta, law)


def _growth(dss: Engine, shape: str) -> float:
    year = dss.Solution.Year()
    if year == 0:
        return 1.0
    if not shape:
        return float((1 + dss.Solution.PctGrowth() / 100) ** (year - 1))
    select(dss, "growthshape", shape)
    years, rates = numbers(dss, "year"), numbers(dss, "mult")
    passed = np.searchsorted(years, np.arange(years[0], year), side="right") - 1
    return float(np.prod(np.array(rates)[passed]))


def injected_kva(dss: Engine, name: str) -> complex:
    """What a solved generator or storage unit produces at its rated voltage."""
    kind, _, short = name.partition(".")
    if kind == "storage":
        dss.Storages.Name(short)
        return complex(number(dss, "kw"), number(dss, "kvar"))
    generator = dss.Generators
    generator.Name(short)
    if generator.Model() == HOLDS_VOLTAGE:
        return complex(-pairs(dss.CktElement.Powers()).sum()) / reported_copies(dss)
    fixed_q = generator.Model() in (4, 5)
    return complex(generator.kW(), number(dss, "kvar") if fixed_q else generator.kvar())


@dataclass(frozen=True, eq=False)
class Curve:
    """An XY curve that some PV systems share. Beyond its ends it runs straight on."""

    members: Bools
    x: Floats
    y: Floats

    def at(self, x: Floats) -> Floats:
        if len(self.x) < 2:
            return np.full(len(x), self.y[0])
        k = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1)
        run = self.x[k] - self.x[k - 1]
        slope = (self.y[k] - self.y[k - 1]) / np.where(run == 0, np.inf, run)
        return np.asarray(self.y[k] + slope * (x - self.x[k]))


@dataclass(frozen=True, eq=False)
class Panels:
    """How PV systems turn sun into power."""

    inverters: Inverters
    irradiance_w_m2: Floats  # as the files set it, before shapes
    temperature_c: Floats
    limit_kw: Floats
    cut_in_kw: Floats
    cut_out_kw: Floats
    derating: tuple[Curve, ...]
    efficiency: tuple[Curve, ...]

    def direct_kw(self, irradiance_w_m2: Floats, temperature_c: Floats) -> Floats:
        """The power of the panels, before the inverter."""
        power = self.inverters.pmpp_kw * np.maximum(irradiance_w_m2, 0.0) / 1000
        for curve in self.derating:
            power[curve.members] *= curve.at(temperature_c[curve.members])
        return power

    def available_kw(self, direct_kw: Floats, running: Bools | bool = True) -> Floats:
        """An inverter that is `running` stops below cut-out; another starts at cut-in."""
        power = direct_kw * (direct_kw >= np.where(running, self.cut_out_kw, self.cut_in_kw))
        for curve in self.efficiency:
            some = curve.members
            power[some] *= curve.at(direct_kw[some] / self.inverters.kva[some])
        return np.asarray(np.maximum(np.minimum(power, self.limit_kw), 0.0))


_PV_NUMBERS = (
    *("kva", "pmpp", "%pmpp", "irradiance", "temperature", "%cutin", "%cutout"),
    *("kvarmax", "kvarmaxabs", "%pminnovars", "%pminkvarmax"),
)


def read_panels(dss: Engine, base_v: Floats) -> Panels:
    branches = _BranchList(base_v)
    names, bus, table, follows, derating, efficiency = [], [], [], [], [], []
    for index, name in enumerate(each(dss.PVsystems)):
        _add_generation(dss, branches, index, "pvsystem")
        names.append(name)
        bus.append(dss.CktElement.BusNames()[0].partition(".")[0].lower())
        table.append([number(dss, key) for key in _PV_NUMBERS])
        follows.append(flag(dss, "varfollowinverter"))
        derating.append(dss.Properties.Value("p-tcurve"))
        efficiency.append(dss.Properties.Value("effcurve"))
    columns = np.array(table, float).reshape(-1, len(_PV_NUMBERS)).T.copy()
    given = dict(zip(_PV_NUMBERS, columns, strict=True))
    kva, pmpp = given["kva"], given["pmpp"]
    # Between these two shares of Pmpp the kvar limits ramp up; only the full limits are counted on.
    vars_from = np.maximum(given["%pminnovars"], given["%pminkvarmax"]) * pmpp / 100
    inverters = Inverters(
        names=tuple(names),
        bus=tuple(bus),
        branches=branches.build(),
        kva=kva,
        pmpp_kw=pmpp,
        inject_kvar=np.minimum(np.abs(given["kvarmax"]), kva),
        absorb_kvar=np.minimum(np.abs(given["kvarmaxabs"]), kva),
        vars_from_kw=np.maximum(vars_from, SOME_SUN_KW * np.array(follows)),
    )
    return Panels(
        inverters,
        irradiance_w_m2=1000 * given["irradiance"],
        temperature_c=given["temperature"],
        limit_kw=np.minimum(kva, pmpp * given["%pmpp"] / 100),
        cut_in_kw=kva * given["%cutin"] / 100,
        cut_out_kw=kva * given["%cutout"] / 100,
        derating=_curves(dss, derating),
        efficiency=_curves(dss, efficiency),
    )


def _curves(dss: Engine, names: list[str]) -> tuple[Curve, ...]:
    curves = []
    for name in sorted(set(names) - {""}):
        dss.XYCurves.Name(name)
        x, y = np.array(dss.XYCurves.XArray()), np.array(dss.XYCurves.YArray())
        if len(y):
            curves.append(Curve(np.array(names) == name, x, y))
    return tuple(curves)
