"""The power flow and its adjoint as fixed-point sweeps over one LU of the admittance matrix.

Vectors over nodes have one more entry, always zero, which stands for ground. The sweeps
work on the core of the network (see `ordering`), and the other nodes follow once at the end.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .arrays import Complexes, Floats, Index, Ints
from .compiled import inner, kernel
from .law import (
    COEFFICIENTS,
    CUTOFF,
    CUTOFF_STEEPNESS,
    EXPONENT_P,
    EXPONENT_Q,
    NORMAL,
    SERIES_REACH,
    SERIES_TERMS,
    SIZE,
    V_LOW,
    V_MAX,
    V_MIN,
)

Indices = NDArray[np.uint32]  # unsigned, which spares a test for negative indices

START, END, DEVICE, LAW = range(4)
SHARE, PER_RATED = range(2)
START_ROW, END_ROW, START_COLUMN, END_COLUMN = range(4)
SQUARE, MAGNITUDE, ON_P, ON_Q = range(4)
MAX_SWEEPS = 60

# Plain tuples, since numba takes as long to type a named one as to sweep a small feeder.
# A matrix's inverse, as the row operations of its two triangular solves. They come in four stages:
# from the outer nodes to the core, forward and then back in the core, and out again.
Factors: TypeAlias = tuple[
    Indices,  # nodes, (places + 1, 2): whose row, and whose column, each place of the factors holds
    Indices,  # ports, (branches, 4): the places START_ROW, END_ROW, START_COLUMN, END_COLUMN
    Indices,  # steps, (operations, 2): the place that changes, and the one that it reads
    Complexes,  # values, one for each step
    Complexes,  # pivots, inverted
    tuple[int, int, int, int],  # the first place of the core, and the first step of stages 2 to 4
]
# The energised branches of every load and inverter, in the order of their laws:
Devices: TypeAlias = tuple[
    Indices,  # links, (branches, 4): START, END, DEVICE, LAW
    Floats,  # sizes, (2, branches): SHARE in pu per kVA, PER_RATED
    Floats,  # laws, the distinct ones, with their series
    Complexes,  # steadying: admittance that the factored matrix holds on each branch's behalf
    Indices,  # runs: the first branch of each law, then the number of branches
]


@inner
def _substitute(factors: Factors, first: Index, last: int, work: Complexes) -> None:
    steps, values = factors[2], factors[3]
    for k in range(np.uint64(first), np.uint64(last)):
        work[steps[k, 0]] -= values[k] * work[steps[k, 1]]


@inner
def _substitute_transposed(factors: Factors, first: int, last: int, work: Complexes) -> None:
    steps, values = factors[2], factors[3]
    for back in range(last - 1, first - 1, -1):
        k = np.uint64(back)
        work[steps[k, 1]] -= values[k] * work[steps[k, 0]]


@inner
def _pivot(factors: Factors, first: Index, work: Complexes) -> None:
    pivots = factors[4]
    for k in range(np.uint64(first), np.uint64(len(pivots))):
        work[k] *= pivots[k]


@kernel
def solve_factored(factors: Factors, currents: Complexes) -> Complexes:
    """The state ``inverse(Y) currents``."""
    nodes, backward, size, zero = factors[0], factors[5][2], len(currents), np.int64(0)
    work, state = np.empty(size, np.complex128), np.zeros(size + 1, np.complex128)
    for k in range(size):
        work[k] = currents[nodes[k, 0]]
    _substitute(factors, zero, backward, work)
    _pivot(factors, zero, work)
    _substitute(factors, backward, len(factors[3]), work)
    for k in range(size):
        state[nodes[k, 1]] = work[k]
    return state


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
def _series(laws: Floats, law: int, part: int, m: float) -> float:
    """``m**exponent`` within SERIES_REACH of 1, where this is as exact and many times as quick."""
    total = 0.0
    for k in range(SERIES_TERMS):
        total = total * (m - 1.0) + laws[law, np.uint64(SIZE + (part + 1) * SERIES_TERMS - 1 - k)]
    return total


@inner
def _curved(laws: Floats, law: int, region: int, part: int, m: float) -> tuple[float, float]:
    """The factor on P (part 0) or Q (part 1), and its slope, with an exponent or a cut-off."""
    z, i, c = _terms(laws, law, region, part)
    slope = 2.0 * z * m + i
    exponent = laws[law, EXPONENT_P + part]
    if exponent != 0.0 and region == NORMAL:
        c *= _series(laws, law, part, m) if abs(m - 1.0) < SERIES_REACH else m**exponent
        slope += c * exponent / m
    value = (z * m + i) * m + c
    if laws[law, CUTOFF] > 0.0 and region > 0:
        edge = math.tanh(CUTOFF_STEEPNESS * (m - laws[law, CUTOFF]))
        slope = 0.5 * (slope * (1.0 + edge) + value * CUTOFF_STEEPNESS * (1.0 - edge * edge))
        value *= 0.5 * (1.0 + edge)
    return value, slope


@inner
def _apply_laws(devices: Devices, scratch: Floats, regions: Ints, frozen: bool) -> None:
    """From the SQUARE of each branch's voltage, set its MAGNITUDE and its factors ON_P and ON_Q.

    Nearly every branch is in its law's normal region. So all are first taken to be, in loops that
    the processor runs several branches at a time, and the exceptions are then put right.
    """
    _, sizes, laws, _, runs = devices
    square, m, on_p, on_q = scratch[SQUARE], scratch[MAGNITUDE], scratch[ON_P], scratch[ON_Q]
    for b in range(len(m)):
        m[b] = math.sqrt(square[b]) * sizes[PER_RATED, b]
    for law in range(len(laws)):
        first, last = np.uint64(runs[law]), np.uint64(runs[law + 1])
        low, high = laws[law, V_MIN], laws[law, V_MAX] if laws[law, CUTOFF] == 0.0 else 0.0
        for part, factor in ((0, on_p), (1, on_q)):
            z, i, c = _terms(laws, law, NORMAL, part)
            if laws[law, EXPONENT_P + part] == 0.0:
                for b in range(first, last):
                    factor[b] = (z * m[b] + i) * m[b] + c
            else:
                low, high = max(low, 1.0 - SERIES_REACH), min(high, 1.0 + SERIES_REACH)
                for b in range(first, last):
                    factor[b] = (z * m[b] + i) * m[b] + c * _series(laws, law, part, m[b])
        for b in range(first, last):
            if low < m[b] <= high and not frozen:
                regions[b] = NORMAL
            else:
                regions[b] = regions[b] if frozen else _region(laws, law, m[b])
                on_p[b], _, on_q[b], _ = _factors(laws, law, regions[b], m[b])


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
    links, sizes, _, steadying, _ = devices
    nodes, ports, (first, forward, backward, outward) = factors[0], factors[1], factors[5]
    core, ground = np.uint64(first), np.uint64(len(v) - 1)
    work, by_place = np.zeros(len(v), np.complex128), np.empty(len(v), np.complex128)
    for k in range(core, np.uint64(len(v))):
        by_place[k] = v[nodes[k, 1]]
    count = len(links)
    nominal, across = np.empty(count, np.complex128), np.empty(count, np.complex128)
    current, more = np.zeros(count, np.complex128), np.empty(count, np.complex128)
    scratch, regions = np.empty((4, count)), np.empty(count, np.int64)
    for b in range(count):
        power = power_kva[links[b, DEVICE]]
        nominal[b] = complex(sizes[SHARE, b] * power.real, -sizes[SHARE, b] * power.imag)
    last, frozen = math.inf, False
    for sweep in range(MAX_SWEEPS):
        for b in range(count):
            across[b] = u = by_place[ports[b, START_COLUMN]] - by_place[ports[b, END_COLUMN]]
            scratch[SQUARE, b] = u.real * u.real + u.imag * u.imag + 1e-24
        _apply_laws(devices, scratch, regions, frozen)
        for b in range(count):
            p, q = scratch[ON_P, b] / scratch[SQUARE, b], scratch[ON_Q, b] / scratch[SQUARE, b]
            drawn = complex(nominal[b].real * p, nominal[b].imag * q)
            injected = (steadying[b] - drawn) * across[b]
            more[b], current[b] = injected - current[b], injected
        for b in range(count):
            work[ports[b, START_ROW]] += more[b]
            if ports[b, END_ROW] != ground:
                work[ports[b, END_ROW]] -= more[b]
        _substitute(factors, forward, backward, work)
        _pivot(factors, first, work)
        _substitute(factors, backward, outward, work)
        step = total = 0.0
        for k in range(core, ground):
            change, work[k] = work[k], 0.0
            if sweep == 0:
                change += no_load[nodes[k, 1]] - by_place[k]
            by_place[k] += change
            square = change.real * change.real + change.imag * change.imag
            step, total = square if square > step else step, total + square
        step = math.sqrt(step)
        if not total < 10.0 * len(v):
            return False
        # What is left is about the next step. Early rates flatter, hence the floor.
        if step * (max(step / last, 0.1) if sweep else 1.0) <= tolerance:
            for k in range(core, ground):
                work[k] = by_place[k] - no_load[nodes[k, 1]]
            _substitute(factors, outward, len(factors[3]), work)
            for k in range(ground):
                v[nodes[k, 1]] = no_load[nodes[k, 1]] + work[k]
            return True
        # A law that jumps may have no solution on either side: stay on the present one.
        frozen = frozen or (sweep >= 8 and 0.9 * last < step < 0.02)
        last = step
    return False


@kernel
def linearise(devices: Devices, power_kva: Complexes, v: Complexes, slopes: Complexes) -> None:
    """How each branch's injected current moves with u, conj(u), and its device's kW and kvar."""
    links, sizes, laws, steadying, _ = devices
    for b in range(len(links)):
        u = v[links[b, START]] - v[links[b, END]]
        square = u.real * u.real + u.imag * u.imag + 1e-24
        m, law = math.sqrt(square) * sizes[PER_RATED, b], links[b, LAW]
        p, p_slope, q, q_slope = _factors(laws, law, _region(laws, law, m), m)
        power, scale = power_kva[links[b, DEVICE]], sizes[SHARE, b] / square
        drawn = scale * complex(power.real * p, -power.imag * q)
        bent = 0.5 * m * scale * complex(power.real * p_slope, -power.imag * q_slope)
        slopes[b, 0] = steadying[b] - bent
        slopes[b, 1] = (drawn - bent) * u * u * (1.0 / square)
        slopes[b, 2] = -scale * p * u
        slopes[b, 3] = 1j * scale * q * u


@kernel
def sweep_adjoint(
    factors: Factors,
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
    nodes, ports, (first, forward, backward, outward) = factors[0], factors[1], factors[5]
    core, end = np.uint64(first), np.uint64(len(functional))
    work, reduced = np.empty(end, np.complex128), np.empty(end, np.complex128)
    for k in range(end):
        reduced[k] = functional[nodes[k, 1]]
    _substitute_transposed(factors, outward, len(factors[3]), reduced)
    for _ in range(MAX_SWEEPS):
        for k in range(core, end):
            work[k] = reduced[k]
        for b in range(len(links)):
            fed_back = slopes[b, 0] * across[b] + (slopes[b, 1] * across[b]).conjugate()
            work[ports[b, START_COLUMN]] += fed_back
            if ports[b, END_COLUMN] != end - 1:
                work[ports[b, END_COLUMN]] -= fed_back
        _substitute_transposed(factors, backward, outward, work)
        _pivot(factors, first, work)
        _substitute_transposed(factors, forward, backward, work)
        work[len(work) - 1] = 0.0
        step = size = 0.0
        for b in range(len(links)):
            new = work[ports[b, START_ROW]] - work[ports[b, END_ROW]]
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
