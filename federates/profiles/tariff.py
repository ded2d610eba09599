"""Prices. Unlike sun and load, each one holds until the next row's time."""

from dataclasses import replace

import numpy as np

from ..series import Profile, held
from .clock import DAY_S, Span
from .coverage import covering
from .settings import ProfileSource
from .units import Column

_PER_KWH = {"MWh": 1e-3, "Wh": 1e3}


def tariff(column: Column, source: ProfileSource, span: Span) -> Profile:
    """A file of times of day, with no dates, is the tariff of every day."""
    line, values = column.line, column.values
    if source.peak is not None:
        raise column.fault(None, "a price takes no peak", "Remove it, or give a scale.")
    values = values * (
        _PER_KWH.get(column.unit or "", 1.0) if source.scale is None else source.scale
    )
    starts_s = line.times_s - line.steps_s / 2 * line.means
    first_s, end_s = line.extent_s
    daily = line.date is None and 0 <= starts_s[0] < DAY_S >= starts_s[-1]
    daily &= not line.usual_step[1] or end_s - first_s >= DAY_S
    whole = replace(span, start_s=first_s, last_s=line.times_s[-1]) if daily else span
    checked = covering(
        line, values, source.model_copy(update={"repeat": False}) if daily else source, whole
    )
    period_s = DAY_S if daily else checked.period_s
    known = ~np.isnan(values) & (starts_s < starts_s[0] + (period_s or np.inf))
    starts_s, once = np.unique(starts_s[known], return_index=True)
    prices = held(starts_s, values[known][once], starts_s[0] + period_s if period_s else end_s)
    name = f"{line.table.path.name}: {column.name}"
    origin = f"{name}, {prices.values.min():g} to {prices.values.max():g} per kWh"
    return replace(prices, period_s=period_s, origin=origin + ", every day" * bool(daily))
