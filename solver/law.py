"""How a device's power depends on the voltage across it.

With m the voltage magnitude over the device's rated voltage, the device draws
``P = P0 * f_p(m)`` and ``Q = Q0 * f_q(m)``. Three thresholds cut m into four regions, and in each
``f(m) = z * m**2 + i * m + c``. In the normal region the last term is ``c * m**exponent``.
A law is stored as one row of floats, so that compiled code can read it.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .arrays import Floats

Zip: TypeAlias = tuple[float, float, float]
IMPEDANCE: Zip = (1.0, 0.0, 0.0)
CURRENT: Zip = (0.0, 1.0, 0.0)
POWER: Zip = (0.0, 0.0, 1.0)

# Columns of a row. The coefficients follow, by region, then P or Q, then z, i and c.
V_LOW, V_MIN, V_MAX, EXPONENT_P, EXPONENT_Q, CUTOFF, COEFFICIENTS = range(7)
NORMAL = 2
SIZE = COEFFICIENTS + 4 * 6
CUTOFF_STEEPNESS = 500.0
SERIES_TERMS, SERIES_REACH = 12, 0.12  # of m**exponent about m = 1, and how far from 1 they do


def voltage_law(
    p: Sequence[Zip] = (POWER,) * 4,
    q: Sequence[Zip] = (POWER,) * 4,
    thresholds: tuple[float, float, float] = (0.0, 0.0, np.inf),
    exponents: tuple[float, float] = (0.0, 0.0),
    cutoff: float = 0.0,
) -> Floats:
    """Build a law; the default is constant power at every voltage.

    `p` and `q` hold the coefficients for m <= low, m <= min, m <= max (the normal region) and
    above, where `thresholds` is (low, min, max). A positive `cutoff` multiplies both by
    ``(1 + tanh(500 * (m - cutoff))) / 2`` above the low threshold.
    """
    coefficients = np.stack([np.array(p, float), np.array(q, float)], axis=1)
    return np.concatenate([thresholds, exponents, [cutoff], coefficients.ravel()])


def as_polynomials(laws: Floats) -> Floats:
    """The same laws, with exponents of 1 and 2 moved into the coefficients, which is quicker."""
    laws = laws.copy()
    for part, column in enumerate((EXPONENT_P, EXPONENT_Q)):
        constant = COEFFICIENTS + 6 * NORMAL + 3 * part + 2
        for exponent in (1, 2):
            rows = laws[:, column] == exponent
            laws[rows, constant - exponent] += laws[rows, constant]
            laws[rows, constant] = laws[rows, column] = 0.0
    return laws


def with_series(laws: Floats) -> Floats:
    """The laws, each followed by the binomial series of ``m**exponent`` for P, then for Q."""
    k = np.arange(SERIES_TERMS - 1)
    ratios = (laws[:, [EXPONENT_P, EXPONENT_Q], None] - k) / (k + 1)
    terms = np.concatenate([np.ones((len(laws), 2, 1)), ratios.cumprod(axis=2)], axis=2)
    return np.hstack([laws, terms.reshape(len(laws), 2 * SERIES_TERMS)])


def law_factors(laws: Floats, m: Floats) -> tuple[Floats, Floats]:
    """The factors on P and on Q of each row of `laws`, at its own relative voltage."""
    upper = np.where(m <= laws[:, V_MAX], NORMAL, NORMAL + 1)
    region = np.where(m > laws[:, V_MIN], upper, m > laws[:, V_LOW])
    z, i, c = laws[:, COEFFICIENTS:].reshape(-1, 4, 2, 3)[np.arange(len(m)), region].T
    exponents = np.where(region == NORMAL, laws[:, [EXPONENT_P, EXPONENT_Q]].T, 0.0)
    factors = z * m**2 + i * m + c * m**exponents
    edge = 0.5 * (1.0 + np.tanh(CUTOFF_STEEPNESS * (m - laws[:, CUTOFF])))
    factors *= np.where((laws[:, CUTOFF] > 0) & (region > 0), edge, 1.0)
    return factors[0], factors[1]
