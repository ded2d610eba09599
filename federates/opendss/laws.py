"""OpenDSS's models of loads and of generation, as voltage laws."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...solver.arrays import Bools, Floats
from ...solver.law import CURRENT, IMPEDANCE, POWER, V_MAX, V_MIN, Zip, law_factors, voltage_law

FIXED_Q_LOAD_MODELS = (6, 7)  # their reactive power ignores multipliers and shapes


@lru_cache(maxsize=1024)
def load_law(
    model: int,
    thresholds: tuple[float, float, float],
    cvr: tuple[float, float] = (1.0, 2.0),
    zipv: Sequence[float] = (),
) -> Floats:
    """The law of load models 1 to 8; `thresholds` are Vlowpu, Vminpu and Vmaxpu."""
    low, least, most = thresholds
    least = max(least, 1e-6)
    impedance = np.array([IMPEDANCE] * 4)
    power = np.array([IMPEDANCE, _ramp(low, least, 1 / least), POWER, (most**-2, 0, 0)])
    current = np.array([IMPEDANCE, _ramp(low, least, 1.0), CURRENT, (1 / most, 0, 0)])
    p, q, exponents, cutoff = power.copy(), power.copy(), (0.0, 0.0), 0.0
    if model == 2:
        p = q = impedance
    elif model == 3:
        q[2] = IMPEDANCE
    elif model == 4:
        exponents = cvr
    elif model == 5:
        p = q = current
    elif model in FIXED_Q_LOAD_MODELS:
        p[1] = least**-2, 0, 0
        q = impedance
        q[2] = POWER if model == 6 else IMPEDANCE
    elif model == 8:
        p = zipv[0] * impedance + zipv[1] * current + zipv[2] * power
        q = zipv[3] * impedance + zipv[4] * current + zipv[5] * power
        p[0] = q[0] = IMPEDANCE
        cutoff = zipv[6]
    return voltage_law(p.tolist(), q.tolist(), (low, max(low, least), most), exponents, cutoff)


def _ramp(low: float, least: float, current: float) -> Zip:
    """The current runs straight from an impedance's at `low` to `current` at `least`."""
    slope = (current - low) / (least - low) if least > low else 1.0
    return slope, low * (1.0 - slope), 0.0


@lru_cache(maxsize=1024)
def generation_law(
    model: int, least: float, most: float, single_delta: bool, limits_current: bool = False
) -> Floats:
    """The law of a PV system, storage or generator, by the generator's model numbers.

    As an impedance, a one-phase delta device gives a third of its power: OpenDSS divides by three
    as it does for three phases.
    """
    share = 1 / 3 if single_delta else 1.0
    impedance: Zip = (share, 0.0, 0.0)
    below: Zip = (share / least**2, 0.0, 0.0) if least > 0 else POWER
    p: list[Zip] = [below, below, POWER, (share / most**2, 0.0, 0.0)]
    q = p
    if model == 2:
        p = q = [impedance] * 4
    elif model == 3:
        p = q = [POWER] * 4
    elif model in (4, 5):
        q = [impedance, impedance, POWER if model == 4 else impedance, impedance]
    elif limits_current or model == 7:
        below = (0.0, 1 / least, 0.0) if least > 0 else POWER
        p = q = [below, below, POWER, POWER]
    return voltage_law(p, q, (0.0, least, most))


def is_constant_power(laws: Floats) -> Bools:
    """Which laws of generation give their stated power from Vminpu to Vmaxpu."""
    inside = (laws[:, V_MIN] + laws[:, V_MAX]) / 2
    return np.asarray(
        (law_factors(laws, inside)[0] == 1) & (law_factors(laws, inside + 1e-3)[0] == 1)
    )
