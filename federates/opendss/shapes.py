"""The model's own load, generation, irradiance and temperature shapes, played as OpenDSS does."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...solver.arrays import Bools, Complexes, Floats, Ints
from .devices import EXEMPT, FIXED, Demands
from .engine import TIME_MODES, Engine, each, multipliers, number, numbers, select

_SAME_HOUR = 1e-5
_FALLBACKS = {
    None: ("yearly", "daily", "duty"),
    "daily": ("daily",),
    "yearly": ("yearly", "daily"),
    "duty": ("duty", "daily"),
}


@dataclass(frozen=True)
class _Axis:
    """The times of a shape's points: a fixed interval, or else `hours`."""

    interval_h: float
    hours: tuple[float, ...]
    holds: bool = False  # each value lasts until the next, by Interpolation=Edge


@dataclass(frozen=True, eq=False)
class _Block:
    """Shapes on one time axis."""

    devices: Ints
    rows: Ints  # of `values`, for each of `devices`
    values: NDArray[np.complex64]  # a row for each shape; P and Q
    interval_h: float
    hours: Floats
    holds: bool

    def at(self, hour: float) -> Complexes:
        if self.interval_h > 0:  # the nearest point; the first lies one interval after the start
            steps = hour / self.interval_h
            count = math.floor(steps) if self.holds else round(steps)
            return self._point((count - 1) % self.values.shape[1])
        if hour > self.hours[-1] > 0:
            hour %= self.hours[-1]
        if self.holds:
            point = int(np.searchsorted(self.hours, hour + _SAME_HOUR)) - 1
            return self._point(point) * (point >= 0)
        share, whole = math.modf(np.interp(hour, self.hours, np.arange(len(self.hours))))
        before = self._point(int(whole))
        return before + share * (self._point(int(whole) + 1) - before) if share else before

    def _point(self, index: int) -> Complexes:
        return np.asarray(self.values[self.rows, index], complex)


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


def shape_name(dss: Engine, mode: str | None, temperature: bool = False) -> str:
    """The active element's shape in a time mode; without one, its yearly, daily or duty shape."""
    names = (dss.Properties.Value("t" * temperature + key) for key in _FALLBACKS[mode])
    return next(filter(None, names), "")


def read_shapes(dss: Engine, collection: Any, temperature: bool = False) -> Shapes:
    """The shapes that the devices of a class follow, by the mode that the files leave."""
    mode = TIME_MODES.get(dss.Solution.Mode())
    users: dict[str, list[int]] = {}
    count = 0
    for count, _ in enumerate(each(collection), 1):
        users.setdefault(shape_name(dss, mode, temperature), []).append(count - 1)
    users.pop("", None)

    present, actual = np.zeros(count, bool), np.zeros(count, bool)
    axes: dict[tuple[_Axis, int], list[tuple[list[int], NDArray[np.complex64]]]] = {}
    for name, devices in users.items():
        values, axis, in_kw = (_temperatures if temperature else _powers)(dss, name)
        if len(values):
            present[devices], actual[devices] = True, in_kw
            axes.setdefault((axis, len(values)), []).append((devices, values))
    blocks = [
        _Block(
            np.concatenate([devices for devices, _ in group]),
            np.repeat(np.arange(len(group)), [len(devices) for devices, _ in group]),
            np.stack([values for _, values in group]),
            axis.interval_h,
            np.array(axis.hours),
            axis.holds,
        )
        for (axis, _), group in axes.items()
    ]
    return Shapes(present, actual, tuple(blocks))


def _powers(dss: Engine, name: str) -> tuple[NDArray[np.complex64], _Axis, bool]:
    """In single precision, since a model can hold a year of values for each of its loads."""
    shape = dss.LoadShape
    shape.Name(name)
    p, q = multipliers(dss)
    if len(q) != len(p) or (len(q) == 1 and q[0] == 0):
        q = 0 * p if shape.UseActual() else p
    values = p.astype(np.complex64)
    values.imag = q
    hours = shape.TimeArray()[: len(p)] if shape.HrInterval() == 0 else ()
    select(dss, "loadshape", name)
    holds = dss.Properties.Value("interpolation").lower() == "edge"
    return values, _Axis(shape.HrInterval(), tuple(hours), holds), shape.UseActual()


def _temperatures(dss: Engine, name: str) -> tuple[NDArray[np.complex64], _Axis, bool]:
    select(dss, "tshape", name)
    interval_h = number(dss, "interval")
    hours = numbers(dss, "hour") if interval_h == 0 else ()
    return np.array(numbers(dss, "temp"), np.complex64), _Axis(interval_h, tuple(hours)), True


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
