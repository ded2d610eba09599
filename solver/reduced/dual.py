"""The convex subproblem, solved by Newton's method on its dual.

Given the multipliers of the few limits, the units decouple, and each one's answer is a projection
onto its own region. So the kVA circle is exact, and the work grows only linearly with the fleet.
Vectors over units interleave P and Q.
"""

import math
from typing import TypeAlias

import numpy as np

from ..arrays import Bools, Floats, Index, Ints
from ..compiled import inner, kernel

# Columns of a unit's region. The cone is |Q| <= Q_PER_P * P; a negative Q_PER_P means none.
P_LOW, P_HIGH, Q_LOW, Q_HIGH, KVA, Q_PER_P = range(6)
SOLVED, INFEASIBLE, STALLED = range(3)
MAX_NEWTON_STEPS = 80
TILED_UP_TO = 400  # rows, beyond which they leave the cache and BLAS is quicker
# The two halves of a `Subproblem`, as plain tuples, which numba types quickly:
Rows: TypeAlias = tuple[Floats, Ints, Floats, Floats]  # rows, spans, excess, softness
Model: TypeAlias = tuple[Floats, Floats, Floats, Floats]  # regions, centre, gradient, curvature
# The Cholesky factor over the free multipliers, those in its order, and which ones are free:
Factor: TypeAlias = tuple[Floats, Ints, Bools]


@inner
def _project(
    regions: Floats, j: int, p0: float, q0: float, hp: float, hq: float
) -> tuple[float, float, float, float, float]:
    """The point of a region nearest to (p0, q0) with weights (hp, hq), and its derivative.

    The region is the paper's (1): 0 <= P <= available, P**2 + Q**2 <= kVA**2, |Q| <= P tan(theta).
    Returns kW and kvar, then the factors u_p, u_q and w of the derivative: a fall f of the gradient
    moves the point by ``u (u . f) + (0, w**2 f_q)``.
    """
    p_low, p_high, kva, slope = (
        regions[j, P_LOW], regions[j, P_HIGH], regions[j, KVA], regions[j, Q_PER_P],
    )  # fmt: skip
    q_low, q_high, sign = regions[j, Q_LOW], regions[j, Q_HIGH], 1.0
    if min(max(q0, q_low), q_high) < 0.0:  # mirror, so that the answer has q >= 0
        q0, q_low, q_high, sign = -q0, -q_high, -q_low, -1.0
    way = 1.0
    if min(max(p0, p_low), p_high) < 0.0:  # likewise for p, of a battery that charges
        p0, p_low, p_high, way = -p0, -p_high, -p_low, -1.0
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
        free, outward, multiplier = p0, max(q0, 0.0), 0.0
        for _ in range(30 if p0 > 0.0 else 0):  # Newton's method on the circle, from below
            free, across = hp * p0 / (hp + multiplier), hq * outward / (hq + multiplier)
            radius = math.sqrt(free * free + across * across)
            if radius <= kva * (1.0 + 1e-14):
                break
            bend = free * free / (hp + multiplier) + across * across / (hq + multiplier)
            multiplier += (radius / kva - 1.0) * radius * radius / bend
        first = max(p_low, math.sqrt(max(kva * kva - q_high * q_high, 0.0)))
        if slope > 0.0:
            first = max(first, kva / math.sqrt(1.0 + slope * slope))
        p = min(max(free, first), p_high, math.sqrt(max(kva * kva - q_low * q_low, 0.0)))
        q, w = math.sqrt(max(kva * kva - p * p, 0.0)), 0.0
        along = (hp + multiplier) * q * q + (hq + multiplier) * p * p
        scale = 1.0 / math.sqrt(along) if p == free else 0.0
        up, uq = scale * q, -scale * p
    return way * p, sign * q, way * up, sign * uq, w


@kernel
def respond(
    regions: Floats, centre: Floats, gradient: Floats, curvature: Floats, x: Floats, factors: Floats
) -> float:
    """Minimise ``gradient . d + curvature . d**2 / 2``, with x = centre + d in the regions."""
    value = 0.0
    for j in range(len(regions)):
        a, b = 2 * j, 2 * j + 1
        hp, hq = curvature[a], curvature[b]
        x[a], x[b], factors[j, 0], factors[j, 1], factors[j, 2] = _project(
            regions, j, centre[a] - gradient[a] / hp, centre[b] - gradient[b] / hq, hp, hq
        )
        dp, dq = x[a] - centre[a], x[b] - centre[b]
        value += dp * (gradient[a] + 0.5 * hp * dp) + dq * (gradient[b] + 0.5 * hq * dq)
    return value


@kernel
def least_value(regions: Floats, centre: Floats, gradient: Floats, curvature: Floats) -> float:
    """The least of ``gradient . d + curvature . d**2 / 2`` with centre + d in the regions."""
    x, factors = np.empty(len(centre)), np.empty((len(regions), 3))
    return respond(regions, centre, gradient, curvature, x, factors)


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
def nonnegative_newton(
    gram: Floats, ridge: Floats, slope: Floats, z: Floats, tolerance: float, factor: Factor
) -> None:
    """Move z >= 0 to the top of the quadratic with Hessian ``-gram``, which includes `ridge`.

    Lawson and Hanson's method. It admits one multiplier at a time, which copes with the nearly
    equal rows of neighbouring buses. `slope` is the gradient at z, and `factor` is kept up to date.
    """
    (chol, order, is_free), size, zero = factor, len(z), np.int64(0)
    step, free = np.empty(size), zero
    for i in range(size):
        free += is_free[i]
    for _ in range(20 + 10 * size):
        best = -1
        for i in range(size):
            if not is_free[i] and z[i] > 0.0:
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
            z[order[blocked]], is_free[order[blocked]] = 0.0, False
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
                if not is_free[i] and slope[i] > steepest:
                    best, steepest = i, slope[i]
            if best < 0:
                return
        row = chol[free]
        for a in range(free):
            row[a] = (gram[best, order[a]] - _dot(chol[a], row, zero, a)) / chol[a, a]
        row[free] = math.sqrt(max(gram[best, best] - _dot(row, row, zero, free), ridge[best]))
        order[free], is_free[best] = best, True
        free += 1


@inner
def _cost_ceiling(limits: Rows, y: Floats, units: Model, span: Floats, own: Floats) -> float:
    """More than any point of the regions can cost. `span` and `own` are scratch.

    By weak duality, a dual value above this proves that no point meets the rows.
    """
    (rows, spans, excess, softness), (regions, centre, gradient, curvature) = limits, units
    for j in range(len(centre)):
        low = 2 * (j % 2)
        far = max(centre[j] - regions[j // 2, low], regions[j // 2, low + 1] - centre[j])
        span[j], own[j] = abs(far), gradient[j]
    ceiling = 0.0
    for i in range(len(y)):
        if y[i] > 0.0:
            _add(own, -y[i], rows[i], spans[i, 0], spans[i, 1])
        if softness[i] > 0.0:
            worst = abs(excess[i])
            for j in range(spans[i, 0], spans[i, 1]):
                worst += abs(rows[i, j]) * span[j]
            ceiling += worst * worst / softness[i]
    for j in range(len(centre)):
        ceiling += span[j] * (abs(own[j]) + curvature[j] * span[j])
    return ceiling


@inner
def _dual_gradient(limits: Rows, y: Floats, d: Floats, slope: Floats) -> tuple[float, float]:
    """Set ``slope = excess + rows @ d - softness * y``, in pu.

    Returns the largest error of complementarity, and the rows' part of the dual's value.
    """
    rows, spans, excess, softness = limits
    residual = value = 0.0
    for i in range(len(y)):
        slope[i] = excess[i] + _dot(rows[i], d, spans[i, 0], spans[i, 1]) - softness[i] * y[i]
        residual = max(residual, abs(slope[i]) if y[i] > 0.0 else slope[i])
        value += y[i] * (excess[i] - 0.5 * softness[i] * y[i])
    return residual, value


@inner
def _squared_norm(limits: Rows, i: Index, curvature: Floats) -> float:
    """``sum(row**2 / curvature)``: the pu by which a unit multiplier moves a row, at most."""
    rows, spans, total = limits[0], limits[1], 1e-30
    for j in range(np.uint64(spans[i, 0]), np.uint64(spans[i, 1])):
        total += rows[i, j] * rows[i, j] / curvature[j]
    return total


@kernel
def hessian_roots(rows: Floats, working: Ints, factors: Floats) -> Floats:
    """R, where ``-R R'`` is the dual's Hessian over the working rows.

    R has a column for each direction in which a unit is still free to move.
    """
    columns, width = np.empty(2 * len(factors), np.uint32), np.int64(0)
    on_p, on_q = np.empty(2 * len(factors)), np.empty(2 * len(factors))
    for j in range(len(factors)):
        for p, q in ((factors[j, 0], factors[j, 1]), (0.0, factors[j, 2])):
            if p != 0.0 or q != 0.0:
                columns[width], on_p[width], on_q[width] = 2 * j, p, q
                width += 1
    roots = np.empty((len(working), width))
    for a in range(len(working)):
        row, root = rows[working[a]], roots[a]
        for c in range(width):
            root[c] = row[columns[c]] * on_p[c] + row[columns[c] + np.uint32(1)] * on_q[c]
    return roots


@kernel
def _gram(roots: Floats) -> Floats:
    """``roots @ roots.T``. Only one triangle is computed, in tiles of two rows by four."""
    size, last = len(roots), len(roots) - 1
    if size > TILED_UP_TO:
        return np.dot(roots, roots.T)  # type: ignore[no-any-return]
    gram = np.empty((size, size))
    for j in range(0, size, 4):
        k0, k1, k2, k3 = j, min(j + 1, last), min(j + 2, last), min(j + 3, last)
        r0, r1, r2, r3 = roots[k0], roots[k1], roots[k2], roots[k3]
        for i in range(j, size, 2):
            one, other = roots[i], roots[min(i + 1, last)]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
            for c in range(len(one)):
                a, b = one[c], other[c]
                a0, a1, a2, a3 = a0 + a * r0[c], a1 + a * r1[c], a2 + a * r2[c], a3 + a * r3[c]
                b0, b1, b2, b3 = b0 + b * r0[c], b1 + b * r1[c], b2 + b * r2[c], b3 + b * r3[c]
            for k, a, b in ((k0, a0, b0), (k1, a1, b1), (k2, a2, b2), (k3, a3, b3)):
                gram[i, k] = gram[k, i] = a
                gram[min(i + 1, last), k] = gram[k, min(i + 1, last)] = b
    return gram


@kernel
def line_search(
    units: Model,
    change: Floats,
    dual: tuple[float, float, float, float],
    x: Floats,
    factors: Floats,
) -> tuple[float, float]:
    """The length t at which the dual stops rising, and the units' value there.

    A whole step adds `change` to the gradient, which moves along with `x` and `factors`. `dual` is
    the units' value and the dual's slope at t = 0, then the rows' own slope and curvature.
    """
    (regions, centre, gradient, curvature), (start, gain, fixed, bend) = units, dual
    trial, sharpest, value = np.empty(len(x)), bend + 1e-300, start
    for j in range(len(x)):
        sharpest += change[j] * change[j] / curvature[j]
    short, long, t = min(gain / sharpest, 1.0), 1.0, 1.0
    for attempt in range(60):
        for j in range(len(x)):
            trial[j] = gradient[j] + t * change[j]
        value = respond(regions, centre, trial, curvature, x, factors)
        rising = fixed - t * bend
        for j in range(len(x)):
            rising += change[j] * (x[j] - centre[j])
        risen = value - start + t * (fixed - 0.5 * t * bend)
        if attempt == 0 and (rising >= -1e-3 * gain or risen >= 0.2 * gain):
            break
        if attempt == 59 or -1e-3 * gain <= rising <= 0.05 * gain:
            break
        short, long = (t, long) if rising > 0.0 else (short, t)
        t = math.sqrt(short * long)
    for j in range(len(x)):
        gradient[j] = trial[j]
    return t, value


@kernel
def next_damping(damping: float, t: float) -> float:
    """The ridge, as a share of each row's squared norm, after a step of length t."""
    return max(0.03 * damping, 1e-10) if t > 0.3 else min(0.3 * damping / t, 1e-2)


@kernel
def solve_dual(limits: Rows, y: Floats, units: Model, x: Floats, tolerance: float) -> int:
    """Solve the `Subproblem` to `tolerance` pu, updating `y`, the gradient and `x` in place."""
    (rows, spans, excess, softness), (regions, centre, gradient, curvature) = limits, units
    count, size, zero = len(y), len(x), np.int64(0)
    factors, d, change = np.empty((size // 2, 3)), np.empty(size), np.empty(size)
    slope, norms, working = np.empty(count), np.zeros(count), np.empty(count, np.int64)
    ceiling = _cost_ceiling(limits, y, units, d, change)
    value = respond(regions, centre, gradient, curvature, x, factors)
    damping, picked = 1e-9, zero
    for _ in range(MAX_NEWTON_STEPS):
        for j in range(size):
            d[j], change[j] = x[j] - centre[j], 0.0
        residual, of_rows = _dual_gradient(limits, y, d, slope)
        if residual <= tolerance:
            return SOLVED
        if not value + of_rows <= ceiling:
            return INFEASIBLE

        for i in range(count):  # a row that binds or is broken joins the working set for good
            if norms[i] == 0.0 and (y[i] > 0.0 or slope[i] > tolerance):
                norms[i], working[picked] = _squared_norm(limits, i, curvature), i
                picked += 1
        roots = hessian_roots(rows, working[:picked], factors)
        gram = _gram(roots)
        ridge, rise, step = np.empty(picked), np.empty(picked), np.empty(picked)
        for a in range(picked):
            i = working[a]
            ridge[a], rise[a], step[a] = softness[i] + damping * norms[i], slope[i], y[i]
            gram[a, a] += ridge[a]
        factor = np.empty((picked, picked)), np.empty(picked, np.int64), np.zeros(picked, np.bool_)
        nonnegative_newton(gram, ridge, rise, step, 0.25 * tolerance, factor)

        gain = fixed = bend = 0.0
        for a in range(picked):
            i = working[a]
            step[a] -= y[i]
            if step[a] != 0.0:
                _add(change, step[a], rows[i], spans[i, 0], spans[i, 1])
            gain += step[a] * slope[i]
            fixed += step[a] * (excess[i] - softness[i] * y[i])
            bend += softness[i] * step[a] * step[a]
        if not gain > 0.0:
            return STALLED
        t, value = line_search(units, change, (value, gain, fixed, bend), x, factors)
        for a in range(picked):
            y[working[a]] = max(y[working[a]] + t * step[a], 0.0)
        damping = next_damping(damping, t)
    return STALLED
