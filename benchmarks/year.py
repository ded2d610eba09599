"""A synthetic, seeded year of sun and load at 15 minutes, in which no two days are alike."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from voltpursuit.agent import Scenario
from voltpursuit.solver.arrays import Floats

from .studies import shared_scenario

STEP_S = 900
PER_DAY = 86400 // STEP_S
LATITUDE = np.radians(35.0)
# The load's share of its nominal value in mild weather, by the hour.
WEEKDAY = {0: 0.24, 4: 0.15, 7: 0.50, 10: 0.36, 15: 0.36, 19: 0.68, 22: 0.48, 24: 0.24}
WEEKEND = {0: 0.26, 5: 0.15, 9: 0.46, 13: 0.50, 16: 0.46, 19: 0.62, 22: 0.48, 24: 0.26}


def synthetic_year(folder: Path, days: int = 365, seed: int = 0) -> Scenario:
    """IEEE 123 with its PV and its taps held, from 1 January. The profiles go into `folder`."""
    random, times_s = np.random.default_rng(seed), STEP_S * np.arange(365 * PER_DAY + 1)
    path, day = folder / "year.csv", times_s / 86400
    columns = np.column_stack([times_s, irradiance_w_m2(day, random), load(day, random)])
    formats, header = ("%d", "%.1f", "%.4f"), "time_s,irradiance,load"
    np.savetxt(path, columns, formats, ",", header=header, comments="")
    span = {"start": "00:00", "stop": f"{24 * days}:00", "step_s": STEP_S, "interval_s": STEP_S}
    profiles = {name: {"file": str(path), "column": name} for name in ("irradiance", "load")}
    tables = {"name": "synthetic_year", "time": span, "profiles": profiles}
    return shared_scenario("ieee123_cloud", tables)


def irradiance_w_m2(day: Floats, random: np.random.Generator) -> Floats:
    """The sun's path through the seasons, dimmed by fronts that last days and by passing clouds."""
    declination = np.radians(23.45) * np.sin(2 * np.pi * (day - 80) / 365)
    height = np.sin(LATITUDE) * np.sin(declination)
    height -= np.cos(LATITUDE) * np.cos(declination) * np.cos(2 * np.pi * day)
    weather = 1.5 * _wandering(day, 1.5, random) + _wandering(day, 0.02, random)
    clearness = 0.15 + 0.85 / (1 + np.exp(-2.0 - weather))
    return 1100 * np.maximum(height, 0.0) ** 1.15 * clearness


def load(day: Floats, random: np.random.Generator) -> Floats:
    """Weekdays and weekends, with heating and cooling that follow the temperature."""
    weekday, weekend = (
        np.interp(24 * (day % 1), [*shape], [*shape.values()]) for shape in (WEEKDAY, WEEKEND)
    )
    celsius = 15 - 11 * np.cos(2 * np.pi * (day - 15) / 365) - 4 * np.cos(2 * np.pi * (day - 0.17))
    celsius += 3 * _wandering(day, 3.0, random)
    comfort = 1 + 0.015 * np.maximum(12 - celsius, 0) + 0.04 * np.maximum(celsius - 22, 0)
    habits = np.where(day % 7 < 5, weekday, weekend)
    return habits * comfort * (1 + 0.03 * _wandering(day, 0.04, random))


def _wandering(day: Floats, memory_days: float, random: np.random.Generator) -> Floats:
    """First-order autoregressive noise of unit variance."""
    kept = np.exp(-1 / (PER_DAY * memory_days))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(len(day)))
