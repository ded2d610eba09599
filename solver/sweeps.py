"""The power flow and its adjoint as fixed-point sweeps over one LU of the admittance matrix.

Vectors over nodes have one more entry, always zero, which stands for ground.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Complexes, Floats
from .compiled import inner, kernel
from .law import (
    COEFFICIENTS,
    CUTOFF,
    CUTOFF_STEEPNESS,
    EXPONENT_P,
    EXPONENT_Q,
    NORMAL,
    V_LOW,
    V_MAX,
    V_MIN,
)

Indices = NDArray[np.uint32]  # unsigned, which spares a test for negative indices

START, END, DEVICE, LAW = range(4)
SHARE, PER_RATED = range(2)
MAX_SWEEPS = 60

# Plain tuples, since numba takes as long to type a named one as to sweep a small feeder.
# A matrix's inverse, as the row operations of its two triangular solves in order:
Factors: TypeAlias = tuple[
    Indices,  # places, (nodes + 1, 2): where a right side goes, and where its solution is found
    Indices,  # steps, (operations, 2): the entry that changes, and the one that it reads
    Complexes,  # values, one for each step
    int,  # forward: how many steps come before the pivots
    Complexes,  # pivots, inverted
]
# The energised branches of every load and inverter:
Devices: TypeAlias = tuple[
    Indices,  # links, (branches, 4): START, END, DEVICE, LAW
    Floats,  # sizes, (branches, 2): SHARE in pu per kVA, PER_RATED
    Floats,  # laws, the distinct ones
    Complexes,  # steadying: admittance that the factored matrix holds on each branch's behalf
]


@inner
def _substitute(factors: Factors, work: Complexes) -> None:
    _, steps, values, forward, pivots = factors
    for k in range(np.uint64(forward)):
        work[steps[k, 0]] -= values[k] * work[steps[k, 1]]
    for k in range(len(pivots)):
        work[k] *= pivots[k]
    for k in range(np.uint64(forward), np.uint64(len(values))):
        work[steps[k, 0]] -= values[k] * work[steps[k, 1]]


@inner
def _region(laws: Floats, law: int, m: float) -> int:
    if m > laws[law, V_MIN]:
        return NORMAL if m <= laws[law, V_MAX] else NORMAL + 1
    return 1 if m > laws[law, V_LOW] else 0


@inner
def _terms(laws: Floats, law: int, region: int, part: int) -> tuple[float, float, float]:
    at = COEFFICIENTS + 6 * region + 3 * part
    return laws[law, np.uint64(at)], laws[law, np.uint64(at + 1)], laws[law, np.uint64(at + 2)]


@inner
def _factors(laws: Floats, law: int, region: int, m: float) -> tuple[float, float, float, float]:
    """A law's factor on P and its slope, then those on Q."""
    if laws[law, CUTOFF] > 0.0 or laws[law, EXPONENT_P] != 0.0 or laws[law, EXPONENT_Q] != 0.0:
        return _curved(laws, law, region, 0, m) + _curved(laws, law, region, 1, m)
    (zp, ip, cp), (zq, iq, cq) = _terms(laws, law, region, 0), _terms(laws, law, region, 1)
    return (zp * m + ip) * m + cp, 2.0 * zp * m + ip, (zq * m + iq) * m + cq, 2.0 * zq * m + iq


@inner
def _curved(laws: Floats, law: int, region: int, part: int, m: float) -> tuple[float, float]:
    """The factor on P (part 0) or Q (part 1), and its slope, with an exponent or a cut-off."""
    z, i, c = _terms(laws, law, region, part)
    slope = 2.0 * z * m + i
    exponent = laws[law, EXPONENT_P + part]
    if exponent != 0.0 and region == NORMAL:
        c *= m**exponent
        slope += c * exponent / m
    value = (z * m + i) * m + c
    if laws[law, CUTOFF] > 0.0 and region > 0:
        edge = math.tanh(CUTOFF_STEEPNESS * (m - laws[law, CUTOFF]))
        slope = 0.5 * (slope * (1.0 + edge) + value * CUTOFF_STEEPNESS * (1.0 - edge * edge))
        value *= 0.5 * (1.0 + edge)
    return value, slope


@kernel
def sweep_flow(
    factors: Factors,
    devices: Devices,
    no_load: Complexes,
    power_kva: Complexes,
    v: Complexes,
    tolerance: float,
) -> bool:
    """Move `v` to the power flow in which each device draws `power_kva`; False if it diverges.

    Each sweep is ``v = no_load + inverse(Y) C' i(C v)`` in pu, until v moves by under `tolerance`.
    After the first sweep only changes of current are solved for. Their round-off shrinks with
    them, so the sweeps do not stall on the huge admittances of switches.
    """
    (links, sizes, laws, steadying), places = devices, factors[0]
    work = np.zeros(len(v), np.complex128)
    current = np.zeros(len(links), np.complex128)
    regions = np.empty(len(links), np.int64)
    last, frozen = math.inf, False
    for sweep in range(MAX_SWEEPS):
        for b in range(len(links)):
            start, end = links[b, START], links[b, END]
            u = v[start] - v[end]
            square = u.real * u.real + u.imag * u.imag + 1e-24
            m, law = math.sqrt(square) * sizes[b, PER_RATED], links[b, LAW]
            if not frozen:
                regions[b] = _region(laws, law, m)
            power, scale = power_kva[links[b, DEVICE]], sizes[b, SHARE] / square
            p, _, q, _ = _factors(laws, law, regions[b], m)
            drawn = complex(scale * power.real * p, -scale * power.imag * q)
            injected = (steadying[b] - drawn) * u
            more, current[b] = injected - current[b], injected
            work[places[start, 0]] += more
            work[places[end, 0]] -= more
        _substitute(factors, work)
        step = total = 0.0
        for node in range(len(v) - 1):
            change = work[places[node, 1]]
            work[places[node, 1]] = 0.0
            if sweep == 0:
                change += no_load[node] - v[node]
            v[node] += change
            square = change.real * change.real + change.imag * change.imag
            step, total = max(square, step), total + square
        step = math.sqrt(step)
        if not total < 10.0 * len(v):
            return False
        # What is left is about the next step. Early rates flatter, hence the floor.
        if step * (max(step / last, 0.1) if sweep else 1.0) <= tolerance:
            return True
        # A law that jumps may have no solution on either side: stay on the present one.
        frozen = frozen or (sweep >= 8 and 0.9 * last < step < 0.02)
        last = step
    return False


@kernel
def linearise(devices: Devices, power_kva: Complexes, v: Complexes, slopes: Complexes) -> None:
    """How each branch's injected current moves with u, conj(u), and its device's kW and kvar."""
    links, sizes, laws, steadying = devices
    for b in range(len(links)):
        u = v[links[b, START]] - v[links[b, END]]
        square = u.real * u.real + u.imag * u.imag + 1e-24
        m, law = math.sqrt(square) * sizes[b, PER_RATED], links[b, LAW]
        p, p_slope, q, q_slope = _factors(laws, law, _region(laws, law, m), m)
        power, scale = power_kva[links[b, DEVICE]], sizes[b, SHARE] / square
        drawn = scale * complex(power.real * p, -power.imag * q)
        bent = 0.5 * m * scale * complex(power.real * p_slope, -power.imag * q_slope)
        slopes[b, 0] = steadying[b] - bent
        slopes[b, 1] = (drawn - bent) * u * u * (1.0 / square)
        slopes[b, 2] = -scale * p * u
        slopes[b, 3] = 1j * scale * q * u


@kernel
def sweep_adjoint(
    transposed: Factors,
    links: Indices,
    slopes: Complexes,
    functional: Complexes,
    across: Complexes,
    gradient: Complexes,
    tolerance: float,
) -> bool:
    """Add the gradient of ``Re(functional @ v)`` by each device's kW and kvar to `gradient`.

    Each sweep is ``w = inverse(Y') (functional + C' (di/du)' C w)``, and the gradient is in the
    functional's unit per kW and kvar. `across` is ``C w``: a guess on entry, and the solution
    on return.
    """
    places = transposed[0]
    work = np.zeros(len(functional), np.complex128)
    for _ in range(MAX_SWEEPS):
        for node in range(len(functional)):
            work[places[node, 0]] = functional[node]
        for b in range(len(links)):
            fed_back = slopes[b, 0] * across[b] + (slopes[b, 1] * across[b]).conjugate()
            work[places[links[b, START], 0]] += fed_back
            work[places[links[b, END], 0]] -= fed_back
        _substitute(transposed, work)
        work[len(work) - 1] = 0.0
        step = size = 0.0
        for b in range(len(links)):
            new = work[places[links[b, START], 1]] - work[places[links[b, END], 1]]
            change = new - across[b]
            step += change.real * change.real + change.imag * change.imag
            size += new.real * new.real + new.imag * new.imag
            across[b] = new
        if step <= tolerance * tolerance * size < math.inf:
            for b in range(len(links)):
                gradient[links[b, DEVICE]] += complex(
                    (across[b] * slopes[b, 2]).real, (across[b] * slopes[b, 3]).real
                )
            return True
    return False


@kernel
def near_thresholds(
    v: Complexes, start: Indices, end: Indices, thresholds: Floats, reach: float
) -> tuple[bool, bool]:
    """Whether some branch's voltage is just under its threshold, and whether one is just over."""
    under = over = False
    for b in range(len(thresholds)):
        u = v[start[b]] - v[end[b]]
        distance = math.sqrt(u.real * u.real + u.imag * u.imag) / thresholds[b] - 1.0
        under, over = under or -reach < distance <= 0.0, over or 0.0 < distance < reach
    return under, over


@kernel
def past_threshold(
    v: Complexes, w: Complexes, start: Indices, end: Indices, thresholds: Floats
) -> bool:
    """Whether some branch's voltage is over its threshold in one state and not in the other."""
    for b in range(len(thresholds)):
        one, other, edge = v[start[b]] - v[end[b]], w[start[b]] - w[end[b]], thresholds[b] ** 2
        if (one.real**2 + one.imag**2 > edge) != (other.real**2 + other.imag**2 > edge):
            return True
    return False
