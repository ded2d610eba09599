"""Turns the tables of a case file into a `Case` of what is in service."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from ...solver.case import Buses, Case, Circuits, Units
from ...solver.errors import InputError
from ..text import read_text
from .columns import BRANCH, BUS, COST, GEN
from .costs import read_curves
from .expressions import Value
from .statements import read_fields
from .tables import Table, read_table

MAX_BYTES = 64_000_000
REFERENCE, ISOLATED = 3, 4

# Fields of MATPOWER and its relatives that change the problem. Others, such as names, do not.
_UNSUPPORTED = {
    "DC lines": "dcline",
    "a DC grid": "busdc convdc branchdc dcbus dcconv dcbranch",
    "extra linear constraints": "A l u",
    "extra costs": "N Cw H fparm",
    "extra variables": "z0 zl zu",
    "extra constraints": "user_constraints",
    "callback functions": "userfcn",
    "reserve requirements": "reserves",
    "interface flow limits": "if",
    "soft limits": "softlims",
    "storage units": "storage",
    "switches": "switch",
    "three-phase elements": "bus3p buslink gen3p load3p line3p xfmr3p shunt3p",
}


def read_case(path: Path) -> Case:
    """Read a MATPOWER case file of format 1 or 2. The file is parsed, and never run."""
    path = Path(path)
    fields = read_fields(path, read_text(path, MAX_BYTES))
    bus = read_table(path, fields, "bus", BUS, 13)
    _refuse_unsupported(path, fields)
    base = _base_mva(path, fields)
    index = _bus_indices(bus)
    gen = read_table(path, fields, "gen", GEN, 10)
    branch = read_table(path, fields, "branch", BRANCH, 11)
    if _is_format_1(path, fields):  # its further columns hold the results of a solve
        gen, branch = replace(gen, data=gen.data[:, :10]), replace(branch, data=branch.data[:, :11])
    units = _units(gen, read_table(path, fields, "gencost", COST, 4), index)
    circuits = _circuits(branch, index)
    buses = _buses(bus.keep(bus.column("BUS_TYPE") != ISOLATED))
    return Case(path.stem, base, buses, units, circuits)


def _refuse_unsupported(path: Path, fields: dict[str, Value]) -> None:
    meanings = {name: what for what, names in _UNSUPPORTED.items() for name in names.split()}
    for name, value in fields.items():
        what, data = meanings.get(name.partition(".")[0]), value.data
        if name == "dcline" and isinstance(data, np.ndarray) and data.shape[1] > 2:
            data = data[data[:, 2] != 0]  # those in service
        if what and not (isinstance(data, np.ndarray) and data.size == 0):
            problem = f"mpc.{name} adds {what}, which cannot be modelled"
            cure = "Remove the field to solve the case without it."
            raise InputError(path, f"line {value.line}", problem, cure)


def _is_format_1(path: Path, fields: dict[str, Value]) -> bool:
    version = fields.get("version")
    if version is None or not isinstance(version.data, str):
        return False
    if version.data not in ("1", "2"):
        problem = f"the case is of format {version.data!r}"
        raise InputError(path, f"line {version.line}", problem, "Save it in format 2.")
    return version.data == "1"


def _base_mva(path: Path, fields: dict[str, Value]) -> float:
    data = read_table(path, fields, "baseMVA", {}, 1).data
    if data.size != 1 or not 0 < data.item() < np.inf:
        place = f"line {fields['baseMVA'].line}"
        raise InputError(path, place, "baseMVA is not one positive number", "It is usually 100.")
    return float(data.item())


def _bus_indices(bus: Table) -> dict[float, int]:
    """The index of each bus number among the buses in service; -1 for an isolated one."""
    number, kind = bus.column("BUS_I"), bus.column("BUS_TYPE")
    whole = (number % 1 == 0) & (abs(number) <= 2**53)
    bus.refuse(~whole, "the bus number is {}", "Use a whole number.", number)
    repeated = np.ones(len(bus), bool)
    repeated[np.unique(number, return_index=True)[1]] = False
    bus.refuse(repeated, "bus {} is listed twice", "Give each bus its own number.", number)
    bus.refuse(~np.isin(kind, (1, 2, 3, 4)), "BUS_TYPE is {}", "Use 1, 2, 3 or 4.", kind)
    live = kind != ISOLATED
    if not live.any():
        raise InputError(bus.path, f"line {bus.source.line}", "no bus is in service", "Add one.")
    return dict(zip(number.tolist(), np.where(live, np.cumsum(live) - 1, -1).tolist(), strict=True))


def _at_buses(table: Table, column: str, index: dict[float, int]) -> Ints:
    number = table.column(column)
    unknown = ~np.isin(number, list(index))
    table.refuse(unknown, "bus {} is not in mpc.bus", "Add the bus, or correct the row.", number)
    return np.array([index[each] for each in number.tolist()], np.int64)


def _buses(bus: Table) -> Buses:
    v_min, v_max = bus.limits("VMIN", "VMAX")
    bus.refuse(v_max <= 0, "VMAX is {}", "Give the limit in per unit, such as 1.05.", v_max)
    return Buses(
        number=bus.column("BUS_I").astype(np.int64),
        demand_mva=bus.column("PD") + 1j * bus.column("QD"),
        shunt_mva=bus.column("GS") + 1j * bus.column("BS"),
        v_min=np.maximum(v_min, 0.0),
        v_max=v_max,
        reference=bus.column("BUS_TYPE") == REFERENCE,
        angle_deg=bus.column("VA"),
    )


def _units(gen: Table, gencost: Table, index: dict[float, int]) -> Units:
    count = len(gen)
    if len(gencost) not in (count, 2 * count):
        problem = f"gencost has {len(gencost)} rows for {count} generators"
        cure = "Give one for each, or two for each to price reactive power too."
        raise InputError(gen.path, f"line {gencost.source.line}", problem, cure)
    gen = gen.keep(gen.column("GEN_STATUS") > 0)
    gen = gen.keep(_at_buses(gen, "GEN_BUS", index) >= 0)
    if not len(gen):
        problem, cure = "no generator is in service", "Set GEN_STATUS, column 8, to 1."
        raise InputError(gen.path, f"line {gen.source.line}", problem, cure)
    p, q = gen.limits("PMIN", "PMAX"), gen.limits("QMIN", "QMAX")
    problem = "its capability curve (PC1 to QC2MAX) narrows its limits, and cannot be modelled"
    cure = "Set those six columns to 0, and narrow QMIN and QMAX instead."
    gen.refuse(_cut_by_capability(gen, p, q), problem, cure)
    reactive = read_curves(gencost.keep(gen.rows + count)) if len(gencost) > count else ()
    cost = read_curves(gencost.keep(gen.rows))
    return Units(_at_buses(gen, "GEN_BUS", index), *p, *q, cost, reactive)


def _cut_by_capability(gen: Table, p: tuple[Floats, Floats], q: tuple[Floats, Floats]) -> Bools:
    first, second = gen.column("PC1"), gen.column("PC2")
    cut = np.zeros(len(gen), bool)
    with np.errstate(all="ignore"):
        for side, limit, sign in ("MIN", q[0], -1), ("MAX", q[1], 1):
            start, end = (gen.column(f"QC{k}{side}", infinite=True) for k in (1, 2))
            for power in p:
                reach = start + (end - start) * (power - first) / (second - first)
                cut |= sign * (limit - reach) > 1e-6
    return np.asarray(cut & (first != second))


def _circuits(branch: Table, index: dict[float, int]) -> Circuits:
    branch = branch.keep(branch.column("BR_STATUS") != 0)
    ends = [_at_buses(branch, column, index) for column in ("F_BUS", "T_BUS")]
    live = (ends[0] >= 0) & (ends[1] >= 0)
    branch, start, end = branch.keep(live), ends[0][live], ends[1][live]
    problem, cure = "both ends are at bus {}", "Correct one, or set BR_STATUS to 0."
    branch.refuse(start == end, problem, cure, branch.column("F_BUS"))
    impedance = branch.column("BR_R") + 1j * branch.column("BR_X")
    cure = "Give it a small reactance, such as 1e-4, or merge its buses."
    branch.refuse(abs(impedance) < 1e-12, "the branch has no impedance", cure)
    ratio, rating = branch.column("TAP"), branch.column("RATE_A", infinite=True)
    branch.refuse(ratio < 0, "TAP is {}", "Give a positive ratio, or 0 for a line.", ratio)
    branch.refuse(rating < 0, "RATE_A is {}", "Give a positive limit, or 0 for none.", rating)
    low, high = _angle_limits(branch)
    return Circuits(
        start=start,
        end=end,
        impedance=impedance,
        charging=branch.column("BR_B"),
        tap=np.where(ratio == 0, 1.0, ratio) * np.exp(1j * np.radians(branch.column("SHIFT"))),
        rating_mva=np.where(rating == 0, np.inf, rating),
        angle_min_deg=low,
        angle_max_deg=high,
    )


def _angle_limits(branch: Table) -> tuple[Floats, Floats]:
    """Two zeros mean no limit, and so does a full turn."""
    low, high = branch.limits("ANGMIN", "ANGMAX")
    free = (low == 0) & (high == 0)
    return np.where(free | (low <= -360), -np.inf, low), np.where(
        free | (high >= 360), np.inf, high
    )
