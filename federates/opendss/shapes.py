"""The model's own load, generation, irradiance and temperature shapes, played as OpenDSS does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...solver.arrays import Bools, Complexes, Floats, Ints
from .devices import EXEMPT, FIXED, Demands
from .engine import TIME_MODES, Engine, each, number, numbers, select

_FALLBACKS = {
    None: ("yearly", "daily", "duty"),
    "daily": ("daily",),
    "yearly": ("yearly", "daily"),
    "duty": ("duty", "daily"),
}


@dataclass(frozen=True, eq=False)
class _Block:
    """Shapes on one time axis: a fixed interval, or else `hours`."""

    devices: Ints
    columns: Ints  # of `values`, for each of `devices`
    values: Complexes  # a row for each point; P and Q
    interval_h: float
    hours: Floats

    def at(self, hour: float) -> Complexes:
        if self.interval_h > 0:  # the nearest point; the first lies one interval after the start
            row = self.values[(round(hour / self.interval_h) - 1) % len(self.values)]
            return np.asarray(row[self.columns])
        if hour > self.hours[-1] > 0:
            hour %= self.hours[-1]
        return np.full(len(self.devices), np.interp(hour, self.hours, self.values[:, 0]))


@dataclass(frozen=True, eq=False)
class Shapes:
    """One shape, or none, for each device of a class. Shapes repeat after their last point."""

    present: Bools
    actual: Bools  # the values are kW and kvar, not multipliers
    blocks: tuple[_Block, ...]

    def at(self, time_s: float) -> Complexes:
        values = np.full(len(self.present), 1 + 1j)
        for block in self.blocks:
            values[block.devices] = block.at(time_s / 3600)
        return values


def read_shapes(dss: Engine, collection: Any, temperature: bool = False) -> Shapes:
    """The shapes of the files' time mode; without one, the yearly, daily or duty shape."""
    keys = _FALLBACKS[TIME_MODES.get(dss.Solution.Mode())]
    users: dict[str, list[int]] = {}
    count = 0
    for count, _ in enumerate(each(collection), 1):
        names = (dss.Properties.Value("t" * temperature + key) for key in keys)
        users.setdefault(next(filter(None, names), ""), []).append(count - 1)
    users.pop("", None)

    present, actual = np.zeros(count, bool), np.zeros(count, bool)
    axes: dict[object, list[tuple[list[int], Complexes, float, Floats]]] = {}
    for name, devices in users.items():
        values, interval_h, hours, in_kw = (_temperatures if temperature else _powers)(dss, name)
        if len(values):
            present[devices], actual[devices] = True, in_kw
            axis = (interval_h, len(values)) if interval_h > 0 else name
            axes.setdefault(axis, []).append((devices, _compact(values), interval_h, hours))
    blocks = [
        _Block(
            np.concatenate([shape[0] for shape in group]),
            np.repeat(np.arange(len(group)), [len(shape[0]) for shape in group]),
            np.stack([shape[1] for shape in group], axis=1),
            *group[0][2:],
        )
        for group in axes.values()
    ]
    return Shapes(present, actual, tuple(blocks))


def _compact(values: Complexes) -> Any:
    """Single precision, since a model can hold a year of values for each of its loads."""
    return values.astype(np.complex64)


def _powers(dss: Engine, name: str) -> tuple[Complexes, float, Floats, bool]:
    shape = dss.LoadShape
    shape.Name(name)
    p = np.array(shape.PMult())[: shape.Npts()]
    q = np.array(shape.QMult())[: shape.Npts()]
    if len(q) != len(p) or (len(q) == 1 and q[0] == 0):
        q = 0 * p if shape.UseActual() else p
    hours = np.array(shape.TimeArray() if shape.HrInterval() == 0 else [])[: len(p)]
    return p + 1j * q, shape.HrInterval(), hours, shape.UseActual()


def _temperatures(dss: Engine, name: str) -> tuple[Complexes, float, Floats, bool]:
    select(dss, "tshape", name)
    interval_h = number(dss, "interval")
    hours = np.array(numbers(dss, "hour") if interval_h == 0 else [])
    return np.array(numbers(dss, "temp"), complex), interval_h, hours, True


def shaped_demand(
    demands: Demands, shapes: Shapes | None, time_s: float, multiplier: float, yearly: bool = False
) -> Complexes:
    """The true loads' demand. An exempt load ignores the multiplier, except in yearly mode."""
    fixed = demands.status == FIXED
    factor = np.where(fixed | ((demands.status == EXEMPT) & (not yearly)), 1.0, multiplier)
    if shapes is None or not shapes.blocks:
        return demands.scaled(factor, factor)
    values = np.where(fixed, 1 + 1j, shapes.at(time_s))
    demand = demands.scaled(factor * values.real, factor * values.imag)
    if shapes.actual.any():
        q = np.where(values.imag != 0, values.imag, values.real * demands.q_per_p)
        actual = values.real + 1j * np.where(demands.fixed_q, demands.base_kva.imag, q)
        demand = np.where(shapes.actual & ~fixed, actual, demand)
    return demand
