"""Brings values to W/m² or to a multiplier, and refuses those that are plainly something else."""

import re
import unicodedata

import numpy as np

from ...solver.arrays import Floats
from .numbers import Numbers
from .settings import (
    MAX_IRRADIANCE,
    MAX_MULTIPLIER,
    MOST_KW_M2,
    POWER_UNITS,
    UNITS,
    ProfileSource,
    Quantity,
)
from .table import Table

FULL = {"irradiance": 1000.0, "load": 1.0}

_CODES = (-99999.0, -9999.9, -9999.0, -9900.0, -7999.0, -6999.0, -999.9, -999.0)
_IRRADIANCE_CODES = (9999.0, 9999.9, 99999.0, 7999.0, 6999.0)
_LEAST_IRRADIANCE = -98.0  # a pyranometer's offset at night is far smaller
_IN_HEADING = (
    ("Wh/m2", r"\bwh ?m ?2\b"),
    ("kW/m2", r"\bkw ?(per )?(m ?2|sq ?m)\b"),
    ("W/m2", r"\b(w|watts?) ?(per )?(m ?2|sq ?m)\b"),
    ("W/ft2", r"\bw (ft ?2|sf)\b"),
    ("pu", r"\b(pu|p u|per unit|mult|multiplier|factor|normali[sz]ed)\b"),
    ("%", r"%|\b(percent|pct)\b"),
    ("kW", r"\b([km]?wh?|[km]?va|watts?|power)\b"),
)


def unit_in(text: str) -> str | None:
    """The unit that a heading names. Every unit of power or energy reads "kW"."""
    words = re.sub(r"[^a-z0-9%]+", " ", unicodedata.normalize("NFKC", text).lower())
    return next((unit for unit, pattern in _IN_HEADING if re.search(pattern, words)), None)


def scaled(
    table: Table, column: int, numbers: Numbers, source: ProfileSource, quantity: Quantity
) -> Floats:
    """The column in the run's unit, with NaN for every code that marks a missing value."""
    values = numbers.values
    codes = [*_CODES, *(code for code in source.missing if not isinstance(code, str))]
    named = unit_in(numbers.unit) or unit_in(table.heading(column))
    unit = source.unit or named
    if quantity == "irradiance" and unit not in POWER_UNITS:
        codes += _IRRADIANCE_CODES
        values = np.where(values < _LEAST_IRRADIANCE, np.nan, values)
    values = np.where(np.isin(values, codes) | (np.abs(values) > 1e30), np.nan, values)
    if np.isnan(values).all():
        raise table.fault(None, f"{table.name(column)} has no values", "Name another column.")
    top = int(np.nanargmax(values))
    largest, name = float(values[top]), table.name(column)
    sized = source.scale is not None or source.peak is not None
    if not sized and unit not in (None, *UNITS[quantity], *POWER_UNITS):
        problem = f"{name} is in {unit}, which is not a unit of {quantity}"
        cure = "Name another column, or add a scale: 1 for hourly Wh/m², 4 for quarter-hourly."
        raise table.fault(None, problem, cure if unit == "Wh/m2" else "Name another column.")
    if source.peak is not None or (source.unit in POWER_UNITS and not sized):
        if largest <= 0:
            raise table.fault(None, f"{name} has no positive peak", "Use scale in place of peak.")
        factor = (FULL[quantity] if source.peak is None else source.peak) / largest
    elif source.scale is not None:
        factor = source.scale * UNITS[quantity].get(source.unit or "", 1.0)
    elif unit in POWER_UNITS:
        what = "W/m²" if quantity == "irradiance" else "a multiplier"
        cure = f"Add peak = {FULL[quantity]:g} to use its shape, or a scale to multiply it by."
        raise table.fault(None, f"{name} is a power, not {what}", cure)
    else:
        factor = UNITS[quantity].get(unit or "", 1.0)
    values, largest = values * factor, largest * factor
    stated = sized or source.unit is not None
    if quantity == "load":
        if not stated and np.nanmax(np.abs(values)) > MAX_MULTIPLIER:
            top = int(np.nanargmax(np.abs(values)))
            problem = f"{values[top]:g} under {name} looks like kW or percent, not a multiplier"
            raise table.fault(top, problem, 'Add peak = 1, unit = "%", or a scale.')
        return values
    if not stated and 0 < largest <= MOST_KW_M2:
        problem = f"the irradiance peaks at {largest:g}, which looks like kW/m², not W/m²"
        raise table.fault(top, problem, 'Add unit = "kW/m2", or unit = "W/m2" if it is that dark.')
    if sized and source.unit != "W/m2" and 0 < largest <= MOST_KW_M2:
        key = "scale" if source.peak is None else "peak"
        problem = f"{key} brings the irradiance to {largest:g} W/m² at most, which is no sun"
        cure = 'Write peak = 1000 for full sun, or add unit = "W/m2" if it is that dark.'
        raise table.fault(top, problem, cure)
    if largest > MAX_IRRADIANCE:
        problem = f"{largest:g} W/m² is more than the sun gives"
        cure = f"Check the column and its unit, or add missing = [{largest / factor:g}]."
        raise table.fault(top, problem, cure)
    return np.maximum(values, 0.0)
