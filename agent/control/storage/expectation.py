"""The load and sun to expect over the horizon: a forecast or yesterday's, corrected by today's."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....federates.feeder import FeederModel
from ....federates.profiles.clock import DAY_S
from ....federates.series import Profile
from ....solver.arrays import Bools, Complexes, Floats

BIN_S = 900.0  # of the memory of yesterday
BINS = round(DAY_S / BIN_S)
SAMPLES = 15  # of a forecast, in each slot
RECENT_S = 1800.0  # over which the present error is averaged, so that one cloud counts for little
SUN_LASTS_S = 6 * 3600.0  # the time constants with which that error is taken to fade
LOAD_LASTS_S = 3 * 3600.0
DIM = 0.03  # of the fleet's rating: the forecast of a dimmer sun says little about its error
MOST_RATIO = 5.0


class Expected(NamedTuple):
    """Per slot."""

    demand_kva: Complexes
    available_kw: Floats
    blind: bool  # nothing is known of the load in some slot


def known_at(profile: Profile | None, times_s: Floats) -> Floats:
    """Past its end, a forecast repeats its last day. NaN where it has nothing to say."""
    if profile is None:
        return np.full(times_s.shape, np.nan)
    own = profile.times_s
    if profile.period_s is not None:
        times_s = own[0] + (times_s - own[0]) % profile.period_s
    elif len(own) > 1:
        first, last = 2 * own[0] - own[1], 2 * own[-1] - own[-2]
        times_s = times_s - DAY_S * np.ceil(np.maximum(times_s - last, 0.0) / DAY_S)
        times_s = np.where(times_s < first, np.nan, times_s)
    return np.asarray(np.interp(times_s, own, profile.values))


def within(edges_s: Floats) -> Floats:
    """Evenly spread times in each slot."""
    return edges_s[:-1, None] + np.outer(np.diff(edges_s), (np.arange(SAMPLES) + 0.5) / SAMPLES)


class Yesterday:
    """The mean of each quarter of an hour, as it was last seen."""

    def __init__(self, size: int, kind: type) -> None:
        self.means: NDArray[Any] = np.full((BINS, size), np.nan, kind)
        self._sum: NDArray[Any] = np.zeros(size, kind)
        self._bin = self._count = 0

    def add(self, time_s: float, values: NDArray[Any], interval_s: float) -> None:
        if (now := int(time_s // BIN_S)) != self._bin and self._count:
            lasted = min(now - self._bin, math.ceil(interval_s / BIN_S), BINS)
            self.means[(self._bin + np.arange(lasted)) % BINS] = self._sum / self._count
            self._sum, self._count = 0 * self._sum, 0
        self._bin, self._sum, self._count = now, self._sum + values, self._count + 1

    def over(self, times_s: Floats) -> NDArray[Any]:
        """The mean over each row of times, or NaN. The present quarter is still a day old."""
        bins = (times_s // BIN_S).astype(int) % BINS
        return np.array([self.means[np.unique(row)].mean(axis=0) for row in bins])


class Expectation:
    """`profiles` may be replaced at any time by a newer forecast."""

    def __init__(self, model: FeederModel, profiles: Mapping[str, Profile], interval_s: float):
        self._model, self.profiles, self._interval_s = model, dict(profiles), interval_s
        inverters, stated = model.network.inverters, model.state.demand_kva
        self._rated_kw = np.minimum(inverters.pmpp_kw, inverters.kva)
        kw = np.array([nominal for _, nominal in model.nominal_loads()])
        turn = np.divide(stated.imag, stated.real, out=0.0 * kw, where=stated.real != 0)
        self._nominal_kva = kw * (1.0 + 1j * turn)
        self.loads, self.suns = (
            Yesterday(len(kw), np.complex64),
            Yesterday(len(inverters.kva), np.float32),
        )
        self.recent_kva = np.zeros((2, len(kw)), complex)  # measured, and expected
        self.recent_kw = np.zeros(2)  # of the whole fleet's sun, likewise
        self.daily_kw = np.zeros(2)  # of the whole load, likewise, over about a day
        self._seen, self._had = 0, False

    def observe(self, time_s: float, demand_kva: Complexes, available_kw: Floats) -> None:
        self.loads.add(time_s, demand_kva, self._interval_s)
        self.suns.add(time_s, available_kw, self._interval_s)
        (load,), (sun,), (known,) = self._uncorrected(np.array([[time_s]]))
        self._seen = 1 if known != self._had else self._seen + 1
        self._had, weight = known, max(min(self._interval_s / RECENT_S, 1.0), 1 / self._seen)
        self.recent_kva += weight * (np.array([demand_kva, load]) - self.recent_kva)
        sun_kw = available_kw.sum(), np.nan_to_num(sun.sum(), nan=available_kw.sum())
        self.recent_kw += weight * (sun_kw - self.recent_kw)
        if known:
            moving = self._nominal_kva != 0
            totals = demand_kva.real[moving].sum(), load.real[moving].sum()
            self.daily_kw = math.exp(-self._interval_s / DAY_S) * self.daily_kw + totals
        self._available_kw = available_kw

    def over(self, edges_s: Floats) -> Expected:
        times_s = within(edges_s - self._interval_s / 2)  # centred on the slot's decisions
        load, sun, known = self._uncorrected(times_s)
        lead_s = times_s.mean(axis=1, keepdims=True) - edges_s[0]
        # A lasting error of scale is believed in step with the evidence: by half after six hours.
        prior = 0.25 * DAY_S / self._interval_s * abs(self.recent_kva[1].real.sum()) + 1e-9
        gain = np.clip((self.daily_kw[0] + prior) / (abs(self.daily_kw[1]) + prior), 0.5, 2.0)
        measured, expected = self.recent_kva
        lasting = np.where(self._nominal_kva == 0, 1.0, np.exp(-lead_s / LOAD_LASTS_S))
        gain = np.where(self._nominal_kva == 0, 1.0, gain)
        load = gain * load + lasting * (measured - gain * expected) * self._had
        dim_kw = DIM * self._rated_kw.sum() + 1e-9
        ratio = min((self.recent_kw[0] + dim_kw) / (self.recent_kw[1] + dim_kw), MOST_RATIO)
        sun = sun * (1.0 + (ratio - 1.0) * np.exp(-lead_s / SUN_LASTS_S))
        # With nothing to go by, the load stays as it is and the sun is not counted on for long.
        sun = np.where(np.isnan(sun), self._available_kw * np.exp(-lead_s / LOAD_LASTS_S), sun)
        ceiling_kw = np.maximum(self._rated_kw, self._available_kw)
        load = np.where(known[:, None], load, measured)
        return Expected(load, np.minimum(sun, ceiling_kw), not known.all())

    def _uncorrected(self, times_s: Floats) -> tuple[Complexes, Floats, Bools]:
        """For each row of times: the demand, the sun or NaN, and whether the demand is known."""
        factor = known_at(self.profiles.get("load"), times_s).mean(axis=1)
        load = factor[:, None] * self._nominal_kva
        if np.count_nonzero(lacking := np.isnan(factor)):
            load[lacking] = self.loads.over(times_s[lacking])
        irradiance = known_at(self.profiles.get("irradiance"), times_s).mean(axis=1)
        sun = np.array([self._sun_kw(w_m2) for w_m2 in np.nan_to_num(irradiance).tolist()])
        if np.count_nonzero(lacking := np.isnan(irradiance)):
            sun[lacking] = self.suns.over(times_s[lacking])
        return np.nan_to_num(load), sun, ~np.isnan(load).any(axis=1)

    def _sun_kw(self, irradiance_w_m2: float) -> Floats:
        return self._model.available_kw(np.full(len(self._rated_kw), irradiance_w_m2))
