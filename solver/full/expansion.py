"""The derivatives of a QCQP at one point.

A step moves the bus voltages of a case in magnitude and angle. Turning a whole region by ten
degrees changes none of its flows, which a straight step in real and imaginary parts cannot know.
Every other variable moves in a straight line.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Sparse
from .qcqp import QCQP

TINY = 1e-12


def moved(qcqp: QCQP, x: Floats, step: Floats) -> Floats:
    """The point that `step` leads to, inside the hard bounds."""
    following, n = x + step, qcqp.buses
    v = x[:n] + 1j * x[n : 2 * n]
    magnitude = np.clip(abs(v) + step[:n], *qcqp.magnitude_bounds)
    v = magnitude * np.exp(1j * (np.angle(v) + step[n : 2 * n]))
    following[:n], following[n : 2 * n] = v.real, v.imag
    return np.clip(following, qcqp.x_min, qcqp.x_max)


def step_bounds(qcqp: QCQP, x: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest step that the hard bounds allow in each coordinate."""
    below, above, n = qcqp.x_min - x, qcqp.x_max - x, qcqp.buses
    below[:n], above[:n] = qcqp.magnitude_bounds - abs(x[:n] + 1j * x[n : 2 * n])
    return below, above


def scaled_rows(matrix: Sparse, factors: Floats | Complexes) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class Expansion:
    """Values, Jacobian and Hessian of the rows, per unit and per radian of a step."""

    def __init__(self, qcqp: QCQP, x: Floats) -> None:
        self.qcqp, self.x = qcqp, x
        self._a, self._b = qcqp.left(x), qcqp.right(x)
        self.products = self._a * self._b.conj()
        self.values = qcqp.values(x)
        # A disc's value is the real part of its product, once that is rotated onto the real axis.
        self._rotation = np.where(qcqp.disc, np.exp(-1j * np.angle(self.products)), 1.0)
        self._left, self._right = qcqp.left.matrix, qcqp.right.matrix
        if qcqp.buses:
            tangents = self._tangents()
            self._left, self._right = self._left @ tangents, self._right @ tangents

    @cached_property
    def product_jacobian(self) -> Sparse:
        """``d(a * conj(b)) = conj(b) * da + a * conj(db)``."""
        by_left = scaled_rows(self._left, self._b.conj())
        return by_left + scaled_rows(self._right.conj(), self._a)

    @cached_property
    def jacobian(self) -> Sparse:
        jacobian = scaled_rows(self.product_jacobian, self._rotation).real + self.qcqp.linear
        if self.qcqp.law is None:
            return jacobian
        slope = self.qcqp.law(np.abs(self._a))[1]
        return jacobian + scaled_rows(self._left, slope * np.exp(-1j * np.angle(self._a))).real

    def hessian(self, multipliers: Floats) -> Sparse:
        """The Hessian of ``multipliers @ rows``, in which most terms cancel."""
        half = (self._left.T @ scaled_rows(self._right.conj(), multipliers * self._rotation)).real
        if n := self.qcqp.buses:
            gradient = self.jacobian.T @ multipliers
            magnitude = abs(self.x[:n] + 1j * self.x[n : 2 * n])
            bus = np.arange(n)
            polar = np.concatenate([gradient[n : 2 * n] / magnitude, -gradient[:n] * magnitude / 2])
            places = np.concatenate([bus, bus + n]), np.tile(bus + n, 2)
            half = half + sp.csr_array((polar, places), shape=half.shape)
        return sp.csr_array(half + half.T)

    def disc_hessian(self, multipliers: Floats) -> Sparse:
        """What linearising ``abs(S)`` leaves out: ``multiplier * abs(S) * d(angle(S))**2``."""
        rows = np.flatnonzero(self.qcqp.disc & (multipliers > 0))
        along = scaled_rows(self.product_jacobian[rows], self._rotation[rows]).imag
        curvature = multipliers[rows] / np.maximum(abs(self.products[rows]), TINY)
        return along.T @ scaled_rows(along, curvature)

    def _tangents(self) -> Sparse:
        """The Jacobian of x by a step: ``dv = v / abs(v) * d(magnitude) + 1j * v * d(angle)``."""
        n, size = self.qcqp.buses, len(self.x)
        v = self.x[:n] + 1j * self.x[n : 2 * n]
        unit, real, rest = v / abs(v), np.arange(n), np.arange(2 * n, size)
        data = np.concatenate([unit.real, unit.imag, -v.imag, v.real, np.ones(len(rest))])
        rows = np.concatenate([real, real + n, real, real + n, rest])
        columns = np.concatenate([real, real, real + n, real + n, rest])
        return sp.csr_array((data, (rows, columns)), shape=(size, size))
