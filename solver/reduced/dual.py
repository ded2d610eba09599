"""The convex subproblem, solved by Newton's method on its dual.

Given the multipliers of the few limits, the units decouple, and each one's answer is a projection
onto its own region. So the kVA circle is exact, and the work grows only linearly with the fleet.
Vectors over units interleave P and Q.
"""

import math
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..compiled import inner, kernel

# Columns of a unit's region. The cone is |Q| <= Q_PER_P * P; a negative Q_PER_P means none.
P_LOW, P_HIGH, Q_LOW, Q_HIGH, KVA, Q_PER_P = range(6)
SOLVED, INFEASIBLE, STALLED = range(3)
MAX_NEWTON_STEPS = 80
Index = Any  # an int64; a literal 0 would have numba compile the callee a second time


@inner
def _project(
    regions: Floats, j: int, p0: float, q0: float, hp: float, hq: float
) -> tuple[float, float, float, float, float]:
    """The point of a region nearest to (p0, q0) with weights (hp, hq), and how it yields.

    Returns p, q, then u_p, u_q and w: a force f moves the point by ``u (u . f) + (0, w**2 f_q)``.
    """
    p_low, p_high, kva, slope = (
        regions[j, P_LOW], regions[j, P_HIGH], regions[j, KVA], regions[j, Q_PER_P],
    )  # fmt: skip
    q_low, q_high, sign = regions[j, Q_LOW], regions[j, Q_HIGH], 1.0
    if min(max(q0, q_low), q_high) < 0.0:  # mirror, so that the answer has q >= 0
        q0, q_low, q_high, sign = -q0, -q_high, -q_low, -1.0
    p, q = min(max(p0, p_low), p_high), min(max(q0, q_low), q_high)
    up = 1.0 / math.sqrt(hp) if p_low < p0 < p_high else 0.0
    uq, w = 0.0, 1.0 / math.sqrt(hq) if q_low < q0 < q_high else 0.0
    q_low = max(q_low, 0.0)
    if slope > 0.0 and q > slope * p:
        stiffness = hp + hq * slope * slope
        free = (hp * p0 + hq * slope * q0) / stiffness
        p = min(max(free, p_low, q_low / slope), p_high, q_high / slope)
        q, w = slope * p, 0.0
        up = 1.0 / math.sqrt(stiffness) if p == free else 0.0
        uq = slope * up
    if p * p + q * q > kva * kva:
        free, outward, push = p0, max(q0, 0.0), 0.0
        for _ in range(30 if p0 > 0.0 else 0):  # Newton on the circle's multiplier, from below
            free, across = hp * p0 / (hp + push), hq * outward / (hq + push)
            radius = math.sqrt(free * free + across * across)
            if radius <= kva * (1.0 + 1e-14):
                break
            bend = free * free / (hp + push) + across * across / (hq + push)
            push += (radius / kva - 1.0) * radius * radius / bend
        first = max(p_low, math.sqrt(max(kva * kva - q_high * q_high, 0.0)))
        if slope > 0.0:
            first = max(first, kva / math.sqrt(1.0 + slope * slope))
        p = min(max(free, first), p_high, math.sqrt(max(kva * kva - q_low * q_low, 0.0)))
        q, w = math.sqrt(max(kva * kva - p * p, 0.0)), 0.0
        give = 1.0 / math.sqrt((hp + push) * q * q + (hq + push) * p * p) if p == free else 0.0
        up, uq = give * q, -give * p
    return p, sign * q, up, sign * uq, w


@kernel
def respond(
    regions: Floats, centre: Floats, pull: Floats, curvature: Floats, x: Floats, yields: Floats
) -> float:
    """Minimise ``pull . d + curvature . d**2 / 2``, with x = centre + d in the regions."""
    value = 0.0
    for j in range(len(regions)):
        a, b = 2 * j, 2 * j + 1
        hp, hq = curvature[a], curvature[b]
        x[a], x[b], yields[j, 0], yields[j, 1], yields[j, 2] = _project(
            regions, j, centre[a] - pull[a] / hp, centre[b] - pull[b] / hq, hp, hq
        )
        dp, dq = x[a] - centre[a], x[b] - centre[b]
        value += dp * (pull[a] + 0.5 * hp * dp) + dq * (pull[b] + 0.5 * hq * dq)
    return value


@kernel
def least_value(regions: Floats, centre: Floats, pull: Floats, curvature: Floats) -> float:
    """The least of ``pull . d + curvature . d**2 / 2`` with centre + d in the regions."""
    x, yields = np.empty(len(centre)), np.empty((len(regions), 3))
    return respond(regions, centre, pull, curvature, x, yields)


@kernel
def nearest(regions: Floats, target: Floats) -> Floats:
    """The point of the regions that is nearest to `target`."""
    x = np.empty(len(target))
    for j in range(len(regions)):
        x[2 * j], x[2 * j + 1], _, _, _ = _project(
            regions, j, target[2 * j], target[2 * j + 1], 1.0, 1.0
        )
    return x


@inner
def _dot(a: Floats, b: Floats, first: Index, last: Index) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(max(first, last))):
        total += a[k] * b[k]
    return total


@inner
def _add(target: Floats, scale: float, source: Floats, first: Index, last: Index) -> None:
    for k in range(np.uint64(first), np.uint64(last)):
        target[k] += scale * source[k]


@kernel
def _nonnegative_newton(
    roots: Floats, spans: Ints, ridge: Floats, slope: Floats, z: Floats, tolerance: float
) -> None:
    """Move z >= 0 to the top of the quadratic with Hessian ``-(roots roots' + ridge)``.

    Lawson and Hanson's method. It admits one multiplier at a time, which copes with the nearly
    equal rows of neighbouring buses. `slope` is the gradient at z.
    """
    size, zero = len(z), np.int64(0)
    gram, chol = np.empty((size, size)), np.empty((size, size))
    step, order, standing = np.empty(size), np.empty(size, np.int64), np.zeros(size, np.int64)
    free = zero  # standing: 0 never free, 1 free, 2 free before
    for _ in range(20 + 10 * size):
        best = -1
        for i in range(size):
            if standing[i] != 1 and z[i] > 0.0:
                best = i
        settling = best >= 0
        blocked = -1
        if not settling:
            for a in range(free):
                step[a] = (slope[order[a]] - _dot(chol[a], step, zero, a)) / chol[a, a]
            length = 1.0
            for a in range(free - 1, -1, -1):
                step[a] /= chol[a, a]
                _add(step, -step[a], chol[a], zero, a)
                if z[order[a]] + length * step[a] < 0.0:
                    length, blocked = -z[order[a]] / step[a], a
            for a in range(free):
                z[order[a]] = max(z[order[a]] + length * step[a], 0.0)
                _add(slope, -length * step[a], gram[order[a]], zero, size)
        if blocked >= 0:  # take its row out of the factor, and rotate the rest back into shape
            z[order[blocked]], standing[order[blocked]] = 0.0, 2
            free -= 1
            for a in range(blocked, free):
                order[a] = order[a + 1]
                for b in range(a + 2):
                    chol[a, b] = chol[a + 1, b]
            for a in range(blocked, free):
                norm = math.sqrt(chol[a, a] * chol[a, a] + chol[a, a + 1] * chol[a, a + 1])
                cos, sin = chol[a, a] / norm, chol[a, a + 1] / norm
                for b in range(a, free):
                    left, right = chol[b, a], chol[b, a + 1]
                    chol[b, a], chol[b, a + 1] = cos * left + sin * right, cos * right - sin * left
            continue
        if not settling:
            steepest = tolerance
            for i in range(size):
                if standing[i] != 1 and slope[i] > steepest:
                    best, steepest = i, slope[i]
            if best < 0:
                return
        if standing[best] == 0:
            for i in range(size):
                first, last = max(spans[i, 0], spans[best, 0]), min(spans[i, 1], spans[best, 1])
                known = standing[i] != 0
                gram[best, i] = gram[i, best] if known else _dot(roots[i], roots[best], first, last)
            gram[best, best] += ridge[best]
        row = chol[free]
        for a in range(free):
            row[a] = (gram[best, order[a]] - _dot(chol[a], row, zero, a)) / chol[a, a]
        row[free] = math.sqrt(max(gram[best, best] - _dot(row, row, zero, free), ridge[best]))
        order[free], standing[best] = best, 1
        free += 1


@kernel
def solve_dual(
    rows: Floats,
    spans: Ints,
    excess: Floats,
    softness: Floats,
    y: Floats,
    regions: Floats,
    centre: Floats,
    pull: Floats,
    curvature: Floats,
    x: Floats,
    tolerance: float,
) -> int:
    """Solve the subproblem that `Subproblem` describes, updating `y`, `pull` and `x` in place."""
    count, size, zero = len(y), len(x), np.int64(0)
    yields, d, turn, trial = np.empty((size // 2, 3)), np.empty(size), np.zeros(size), pull.copy()
    slope, reach, chosen = np.empty(count), np.zeros(count), np.empty(count, np.int64)
    before, columns = np.empty(size // 2 + 1, np.int64), np.empty(size, np.int64)

    # By weak duality, a dual value above the cost of every point proves that none is feasible.
    for j in range(size):
        low = 2 * (j % 2)
        far = max(centre[j] - regions[j // 2, low], regions[j // 2, low + 1] - centre[j])
        d[j] = abs(far)
    ceiling = 0.0
    for i in range(count):
        if y[i] > 0.0:
            _add(trial, -y[i], rows[i], spans[i, 0], spans[i, 1])
        if softness[i] > 0.0:
            worst = abs(excess[i])
            for j in range(spans[i, 0], spans[i, 1]):
                worst += abs(rows[i, j]) * d[j]
            ceiling += worst * worst / softness[i]
    for j in range(size):
        ceiling += d[j] * (abs(trial[j]) + curvature[j] * d[j])

    damping, picked = 1e-9, zero
    value = respond(regions, centre, pull, curvature, x, yields)
    for _ in range(MAX_NEWTON_STEPS):
        for j in range(size):
            d[j] = x[j] - centre[j]
        residual, dual = 0.0, value
        for i in range(count):
            slope[i] = excess[i] + _dot(rows[i], d, spans[i, 0], spans[i, 1]) - softness[i] * y[i]
            residual = max(residual, abs(slope[i]) if y[i] > 0.0 else slope[i])
            dual += y[i] * (excess[i] - 0.5 * softness[i] * y[i])
            if reach[i] == 0.0 and (y[i] > 0.0 or slope[i] > tolerance):
                total = 1e-30
                for j in range(np.uint64(spans[i, 0]), np.uint64(spans[i, 1])):
                    total += rows[i, j] * rows[i, j] / curvature[j]
                reach[i], chosen[picked] = total, i
                picked += 1
        if residual <= tolerance:
            return SOLVED
        if not dual <= ceiling:
            return INFEASIBLE

        # The Newton matrix is roots @ roots.T, over the directions in which units still yield.
        width = zero
        for j in range(size // 2):
            before[j] = width
            if yields[j, 0] != 0.0 or yields[j, 1] != 0.0:
                columns[width] = 2 * j
                width += 1
            if yields[j, 2] != 0.0:
                columns[width] = 2 * j + 1
                width += 1
        before[size // 2] = width
        roots, reaches = np.empty((picked, width)), np.empty((picked, 2), np.int64)
        ridge, rise, z = np.empty(picked), np.empty(picked), np.empty(picked)
        for a in range(picked):
            i = chosen[a]
            reaches[a, 0], reaches[a, 1] = before[spans[i, 0] // 2], before[spans[i, 1] // 2]
            for c in range(np.uint64(reaches[a, 0]), np.uint64(reaches[a, 1])):
                at = np.uint64(columns[c])
                unit = at >> np.uint64(1)
                if at & np.uint64(1):
                    roots[a, c] = rows[i, at] * yields[unit, 2]
                else:
                    reactive = rows[i, at + np.uint64(1)]
                    roots[a, c] = rows[i, at] * yields[unit, 0] + reactive * yields[unit, 1]
            ridge[a], rise[a], z[a] = softness[i] + damping * reach[i], slope[i], y[i]
        _nonnegative_newton(roots, reaches, ridge, rise, z, 0.25 * tolerance)

        # Along the step the dual is concave: bracket the place where it stops rising.
        for j in range(size):
            turn[j] = 0.0
        gain = fixed = bend = 0.0
        for a in range(picked):
            i = chosen[a]
            z[a] -= y[i]
            if z[a] != 0.0:
                _add(turn, z[a], rows[i], spans[i, 0], spans[i, 1])
            gain += z[a] * slope[i]
            fixed += z[a] * (excess[i] - softness[i] * y[i])
            bend += softness[i] * z[a] * z[a]
        if not gain > 0.0:
            return STALLED
        sharpest = bend + 1e-300
        for j in range(size):
            sharpest += turn[j] * turn[j] / curvature[j]
        short, long, t, start = min(gain / sharpest, 1.0), 1.0, 1.0, value
        for attempt in range(60):
            for j in range(size):
                trial[j] = pull[j] + t * turn[j]
            value = respond(regions, centre, trial, curvature, x, yields)
            rising = fixed - t * bend
            for j in range(size):
                rising += turn[j] * (x[j] - centre[j])
            risen = value - start + t * (fixed - 0.5 * t * bend)
            if attempt == 0 and (rising >= -1e-3 * gain or risen >= 0.2 * gain):
                break
            if attempt == 59 or -1e-3 * gain <= rising <= 0.05 * gain:
                break
            short, long = (t, long) if rising > 0.0 else (short, t)
            t = math.sqrt(short * long)
        for j in range(size):
            pull[j] = trial[j]
        for a in range(picked):
            y[chosen[a]] = max(y[chosen[a]] + t * z[a], 0.0)
        damping = max(0.03 * damping, 1e-10) if t > 0.3 else min(0.3 * damping / t, 1e-2)
    return STALLED
