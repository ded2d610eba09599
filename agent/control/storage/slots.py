"""Cuts the horizon into slots: short ones first, on the clock and at each change of price."""

import math

import numpy as np

from ....federates.profiles.clock import DAY_S
from ....federates.series import Profile
from ....solver.arrays import Floats
from .expectation import known_at, within

# Up to each lead time, the length of a slot. A mean hides the peaks that ask for most power.
SLOTS_S = ((3600.0, 300.0), (4 * 3600.0, 900.0), (DAY_S, 3600.0), (math.inf, 7200.0))
MOST_PRICE_CHANGES = 48  # beyond so many, a slot has the mean of several prices


def slot_edges(time_s: float, horizon_s: float, interval_s: float, price: Profile | None) -> Floats:
    """Every edge is a decision time, since a battery's power changes at no other."""
    end_s = time_s + max(horizon_s, interval_s)
    edges = [time_s]
    while edges[-1] < end_s:
        length = next(slot for lead, slot in SLOTS_S if edges[-1] - time_s < lead)
        edges.append((edges[-1] // length + 1) * length)
    if price is not None:
        edges += _changes(price, time_s, end_s)[:MOST_PRICE_CHANGES].tolist()
    decisions = np.ceil((np.minimum(edges, end_s) - time_s) / interval_s - 1e-6)
    return np.asarray(time_s + interval_s * np.unique(decisions))


def slot_prices(price: Profile, edges_s: Floats) -> Floats:
    """Where the tariff has nothing to say, its last price goes on."""
    prices = np.nan_to_num(known_at(price, within(edges_s)), nan=price.values[-1])
    return np.asarray(prices.mean(axis=1))


def final_price(price: Profile, edges_s: Floats) -> float:
    """What a kWh left at the end is worth: the lowest price of the horizon, or of the day."""
    day_s = edges_s[0] + np.linspace(0.0, DAY_S, 97)
    return max(float(min(slot_prices(price, edges).min() for edges in (edges_s, day_s))), 0.0)


def _changes(price: Profile, start_s: float, end_s: float) -> Floats:
    times_s = price.times_s[1:][np.diff(price.values) != 0]
    if price.period_s is None:
        last_day = times_s[times_s > price.times_s[-1] - DAY_S]
        period_s, once = DAY_S, times_s
    else:
        period_s, last_day, once = price.period_s, times_s, times_s[:0]
    if len(last_day):
        first = math.floor((start_s - last_day[-1]) / period_s)
        first = first if price.period_s else max(first, 1)
        turns = first + np.arange(min((end_s - start_s) / period_s + 3, MOST_PRICE_CHANGES))
        once = np.append(once, last_day + period_s * turns[:, None])
    return np.sort(once[(once > start_s) & (once < end_s)])
