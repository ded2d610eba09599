"""Brings values to W/m², a multiplier or kW, and refuses those that are plainly something else."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Floats
from ...solver.errors import InputError
from .formats.numbers import add_missing
from .settings import (
    IN_KW,
    MAX_IRRADIANCE,
    MAX_MULTIPLIER,
    MOST_KW_M2,
    POWER_UNITS,
    UNITS,
    ProfileSource,
    Quantity,
)
from .timeline import Timeline

FULL: dict[Quantity, float] = {"irradiance": 1000.0, "load": 1.0}
SOME_POWER = "power"  # a heading that names a power, but not its unit

_CODES = (-99999.0, -9999.9, -9999.0, -9900.0, -7999.0, -6999.0, -999.9, -999.0)
_IRRADIANCE_CODES = (9999.0, 9999.9, 99999.0, 7999.0, 6999.0)
_LEAST_IRRADIANCE = -98.0  # a pyranometer's offset at night is far smaller
_ROUNDING = 5e-6  # a code matches to six digits, since it may have been stored as float32
_AREA = r" ?(per )?(m ?2|sq ?m)\b"
_IN_HEADING = (
    ("kWh/m2", rf"\bkw ?hr?{_AREA}"),
    ("Wh/m2", rf"\bw ?hr?{_AREA}"),
    ("kW/m2", rf"\bkw{_AREA}"),
    ("W/m2", rf"\b(w|watts?){_AREA}"),
    ("W/ft2", r"\bw (ft ?2|sf)\b"),
    ("pu", r"\b(pu|p u|per unit|mult|multiplier|factor|normali[sz]ed)\b"),
    ("%", r"%|\b(percent|pct)\b"),
    ("kWh", r"\b(kwh|kilowatt ?hours?)\b"),
    ("MWh", r"\bmwh\b"),
    ("Wh", r"\b(wh|watt ?hours?)\b"),
    ("kW", r"\b(kw|kilowatts?)\b"),
    ("MW", r"\bmw\b"),
    ("W", r"\b(w|watts?)\b"),
    (SOME_POWER, r"\b([km]?va|[km]?varh?|power)\b"),
)


@dataclass(frozen=True, eq=False)
class Column:
    """A column's numbers along a timeline, with NaN for those that are missing."""

    line: Timeline
    name: str  # as a message gives it
    values: Floats
    unit: str | None  # that the scenario or the file names
    per_hour: bool = False  # they are a running total's rise an hour, and no energy in each step

    def fault(self, at: int | None, problem: str, cure: str) -> InputError:
        return self.line.table.fault(None if at is None else self.line.rows[at], problem, cure)

    @property
    def power(self) -> Floats:
        """The values, with an energy in each step divided by the step's hours."""
        energy = "Wh" in (self.unit or "") and not self.per_hour
        return self.values * (3600 / self.line.steps_s) if energy else self.values


def unit_in(text: str) -> str | None:
    """The unit that a heading names."""
    text = re.sub(r"(?<=[a-z])(?=K[Ww])", " ", unicodedata.normalize("NFKC", text))
    words = re.sub(r"[^a-z0-9%]+", " ", text.lower())
    return next((unit for unit, pattern in _IN_HEADING if re.search(pattern, words)), None)


def without_codes(
    values: Floats, unit: str | None, source: ProfileSource, quantity: Quantity
) -> Floats:
    """NaN in place of every code that marks a missing value."""
    codes = [*_CODES, *(code for code in source.missing if not isinstance(code, str))]
    absent = np.abs(values) > 1e30
    if quantity == "irradiance" and unit not in (*POWER_UNITS, SOME_POWER):
        codes += _IRRADIANCE_CODES
        absent |= values < _LEAST_IRRADIANCE
    least = min(map(abs, codes)) * (1 - _ROUNDING)
    large = np.flatnonzero(np.abs(values) >= least)
    for code in codes:
        absent[large] |= np.abs(values[large] - code) <= _ROUNDING * abs(code)
    return np.where(absent, np.nan, values)


def in_kw(column: Column, source: ProfileSource) -> Floats:
    """A meter's power."""
    factor = IN_KW.get((column.unit or "").removesuffix("h"))
    if factor is None:
        problem = f"real_kw needs the unit of {column.name}, and the file names no power or energy"
        cure = 'Add unit = "kW" for a power, or unit = "kWh" for the energy of each step.'
        raise column.fault(None, problem, cure)
    return column.power * factor * (1.0 if source.scale is None else source.scale)


def scaled(column: Column, source: ProfileSource, quantity: Quantity) -> Floats:
    """The column in W/m², or as a multiplier."""
    name, unit, units = column.name, column.unit, UNITS[quantity]
    power = unit in (*POWER_UNITS, SOME_POWER)
    # A scale is a factor on the file's own numbers, unless the scenario states their unit too.
    values = column.values if source.scale is not None and not source.unit else column.power
    sized = source.scale is not None or source.peak is not None
    if not sized and not power and unit not in (None, *units):
        problem = f"{name} is in {unit}, which is not a unit of {quantity}"
        raise column.fault(None, problem, "Name another column.")
    if source.peak is not None or (source.unit in POWER_UNITS and not sized):
        if (largest := float(np.nanmax(values))) <= 0:
            raise column.fault(None, f"{name} has no positive peak", "Use scale in place of peak.")
        factor = (FULL[quantity] if source.peak is None else source.peak) / largest
    elif source.scale is not None:
        factor = source.scale * units.get(source.unit or "", 1.0)
    elif power:
        what = "W/m²" if quantity == "irradiance" else "a multiplier"
        cure = f"Add peak = {FULL[quantity]:g} to use its shape, or a scale to multiply it by."
        raise column.fault(None, f"{name} is a power, not {what}", cure)
    else:
        factor = units.get(unit or "", 1.0)
    return _PLAUSIBLE[quantity](column, values * factor, source)


def _plausible_load(column: Column, values: Floats, source: ProfileSource) -> Floats:
    stated = any(key is not None for key in (source.scale, source.peak, source.unit))
    top = int(np.nanargmax(np.abs(values)))
    if not stated and abs(values[top]) > MAX_MULTIPLIER:
        problem = f"{values[top]:g} under {column.name} looks like kW or percent, not a multiplier"
        raise column.fault(top, problem, 'Add peak = 1, unit = "%", or a scale.')
    return values


def _plausible_sun(column: Column, values: Floats, source: ProfileSource) -> Floats:
    top = int(np.nanargmax(values))
    largest, sized = float(values[top]), source.scale is not None or source.peak is not None
    if 0 < largest <= MOST_KW_M2 and not sized and source.unit is None:
        problem = f"the irradiance peaks at {largest:g}, which looks like kW/m², not W/m²"
        raise column.fault(top, problem, 'Add unit = "kW/m2", or unit = "W/m2" if it is that dark.')
    if 0 < largest <= MOST_KW_M2 and sized and source.unit != "W/m2":
        key = "scale" if source.peak is None else "peak"
        problem = f"{key} brings the irradiance to {largest:g} W/m² at most, which is no sun"
        instead = "" if key == "peak" else " in its place"
        cure = f'Write peak = 1000{instead} for full sun, or add unit = "W/m2" if it is that dark.'
        raise column.fault(top, problem, cure)
    if largest > MAX_IRRADIANCE:
        cure = "Check the column and its unit"
        codes = np.unique(column.values[values > MAX_IRRADIANCE])
        if len(codes) <= 3 and source.peak is None and not column.per_hour:
            cure += f", or {add_missing([*source.missing, *codes[1:]], float(codes[0]))}."
        else:
            cure += ", or write peak = 1000 to use only its shape."
        raise column.fault(top, f"{largest:g} W/m² is more than the sun gives", cure)
    return np.maximum(values, 0.0)


_PLAUSIBLE = {"irradiance": _plausible_sun, "load": _plausible_load}
