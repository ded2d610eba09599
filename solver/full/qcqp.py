"""The OPF (5) of a case or a feeder, as a quadratically constrained program like (15).

The variables x are real and per unit. Each row has two complex affine forms of x, a and b, and is
either ``lower <= Re(a * conj(b)) + linear @ x <= upper`` or, for a disc,
``abs(a * conj(b)) + linear @ x <= upper``. So a row has rank two, and splits into convex and
concave parts with no eigenvalues.
The cost is ``quadratic @ x**2 + price @ x + constant``, and is convex.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Complexes, Floats, Ints, Sparse
from ..solution import Constraint, Slack

Kind = Literal["voltage", "active_balance", "reactive_balance", "flow", "angle", "definition"]


class Label(NamedTuple):
    """What a row stands for. A definition is no limit of the user's, and is never given up."""

    kind: Kind
    element: str = ""
    phase: str = ""
    unit: str = "pu"
    scale: float = 1.0  # of `unit` in one unit of the row


@dataclass(frozen=True, eq=False)
class Forms:
    """Complex affine forms of the variables: ``matrix @ x + offset``."""

    matrix: Sparse
    offset: Complexes

    def __call__(self, x: Floats) -> Complexes:
        return np.asarray(self.matrix @ x + self.offset)

    def __len__(self) -> int:
        return len(self.offset)

    def mapped(self, rows: Sparse) -> "Forms":
        """The forms ``rows @ self``."""
        return Forms(sp.csr_array(rows @ self.matrix), np.asarray(rows @ self.offset))

    def times(self, factor: complex | Complexes | Floats) -> "Forms":
        return self.mapped(sp.diags_array(factor * np.ones(len(self), complex)))

    def take(self, rows: Ints | Bools) -> "Forms":
        return Forms(self.matrix[rows], self.offset[rows])


@dataclass(frozen=True, eq=False)
class QCQP:
    left: Forms
    right: Forms
    linear: Sparse
    lower: Floats
    upper: Floats
    disc: Bools
    labels: tuple[Label, ...]
    x_min: Floats  # hard bounds
    x_max: Floats
    quadratic: Floats
    price: Floats
    constant: float
    start: Floats  # the flat start
    voltages: Forms  # per bus of a case, or per node of a feeder
    dispatch: Forms  # P + jQ per unit of a case; per inverter, then per generator, of a feeder
    # In a case, x begins with the real and then the imaginary parts of this many bus voltages,
    # and every product is of these alone, unless it has ties, or a cost that is concave or
    # above the second degree.
    buses: int = 0
    # The least and the greatest magnitude that a step may give each of those voltages.
    magnitude_bounds: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    # Loads whose power follows their voltage add a term to their rows. Given abs(a) of every row,
    # this returns that term and its derivative. `frozen` removes it.
    law: Callable[[Floats], tuple[Floats, Floats]] | None = None
    soft: Bools = field(init=False)  # the rows that have a slack: all but definitions

    def __post_init__(self) -> None:
        soft = np.array([label.kind != "definition" for label in self.labels], bool)
        object.__setattr__(self, "soft", soft)

    def cost(self, x: Floats) -> float:
        return float(self.quadratic @ x**2 + self.price @ x + self.constant)

    def values(self, x: Floats) -> Floats:
        """Each row at `x`, in per unit: the powers (12), (13) and squared voltages (14)."""
        a = self.left(x)
        product = a * self.right(x).conj()
        values = np.where(self.disc, abs(product), product.real) + self.linear @ x
        return np.asarray(values if self.law is None else values + self.law(np.abs(a))[0])

    def excess(self, values: Floats) -> Floats:
        """How far each row is above its upper limit or, if negative, below its lower one."""
        return values - np.clip(values, self.lower, self.upper)

    def frozen(self, x: Floats) -> "QCQP":
        """The pure QCQP in which every load keeps the power that it draws at `x`."""
        if self.law is None:
            return self
        term = self.law(np.abs(self.left(x)))[0]
        return replace(self, lower=self.lower - term, upper=self.upper - term, law=None)

    def slacks(self, x: Floats, tolerance: float = 1e-8) -> tuple[Slack, ...]:
        """The broken limits in their own units, largest first: one for each element and phase."""
        values = self.values(x)
        excess = self.excess(values)
        magnitudes = abs(self.left(x) * self.right(x))
        found = [
            _slack(self.labels[row], values[row], excess[row], magnitudes[row])
            for row in np.flatnonzero(self.soft & (abs(excess) > tolerance))
        ]
        worst: dict[tuple[str, ...], Slack] = {}
        for slack in sorted(found, key=lambda slack: -slack.per_unit):
            worst.setdefault(slack[:3], slack)
        return tuple(worst.values())


def _slack(label: Label, value: float, excess: float, magnitude: float) -> Slack:
    """A row's excess as a voltage, an angle or a power, in the unit of its label."""
    assert label.kind != "definition"
    size, limit = abs(float(excess)), float(value - excess)
    constraint: Constraint
    if label.kind == "voltage":
        constraint = "voltage_max" if excess > 0 else "voltage_min"
        size = abs(math.sqrt(max(value, 0.0)) - math.sqrt(limit))
    else:
        constraint = label.kind
    if label.kind == "angle":
        size = math.asin(min(size / magnitude, 1.0))
    rank = size / limit if label.kind == "flow" else size
    return Slack(constraint, label.element, label.phase, size * label.scale, label.unit, rank)


class Builder:
    """Collects variables and rows. Forms made early are widened as variables are added."""

    def __init__(self) -> None:
        self.size = 0
        self.constant = 0.0
        self._variables: list[Floats] = []
        self._prices: list[tuple[Forms, Floats, Floats]] = []
        self._rows: list[tuple[Forms, Forms, Forms, Floats, Floats, Bools]] = []
        self.labels: list[Label] = []

    def variables(
        self, start: Floats, low: Floats | float = -np.inf, high: Floats | float = np.inf
    ) -> Forms:
        """Add real variables, and return them as forms."""
        count, first = len(start), self.size
        self.size += count
        self._variables.append(np.array(np.broadcast_arrays(np.clip(start, low, high), low, high)))
        index = np.arange(count)
        matrix = sp.csr_array((np.ones(count, complex), (index, first + index)), (count, self.size))
        return Forms(matrix, np.zeros(count, complex))

    def phasors(self, start: Complexes) -> Forms:
        """Add free complex variables."""
        return self.sum(self.variables(start.real), self.variables(start.imag).times(1j))

    def constants(self, values: Complexes | Floats) -> Forms:
        return Forms(sp.csr_array((len(values), self.size), dtype=complex), values.astype(complex))

    def sum(self, *terms: Forms) -> Forms:
        first, *others = (self._widened(term) for term in terms)
        matrix = sum((term.matrix for term in others), first.matrix)
        return Forms(matrix, sum((term.offset for term in others), first.offset))

    def stack(self, parts: Sequence[Forms]) -> Forms:
        matrix = sp.vstack([self._widened(part).matrix for part in parts], format="csr")
        return Forms(sp.csr_array(matrix), np.concatenate([part.offset for part in parts]))

    def at_start(self, forms: Forms) -> Complexes:
        return self._widened(forms)(np.concatenate([block[0] for block in self._variables]))

    def add_cost(self, variables: Forms, quadratic: Floats | float, linear: Floats | float) -> None:
        """Add ``quadratic * variable**2 + linear * variable`` to the cost."""
        one = np.ones(len(variables))
        self._prices.append((variables, quadratic * one, linear * one))

    def rows(
        self,
        lower: Floats | float,
        upper: Floats | float,
        *,
        product: tuple[Forms, Forms] | None = None,
        linear: Forms | None = None,
        labels: Sequence[Label] | None = None,
        disc: bool = False,
    ) -> None:
        """Add rows; of `linear`, the real part counts. Rows with no labels are definitions."""
        count = len(product[0] if product else linear or ())
        zero, one = self.constants(np.zeros(count)), np.ones(count)
        left, right = product or (zero, zero)
        linear = linear or zero
        shift = linear.offset.real
        self._rows.append((left, right, linear, lower - shift, upper - shift, one == disc))
        self.labels += [Label("definition")] * count if labels is None else labels

    def build(self, voltages: Forms, dispatch: Forms, buses: int = 0) -> QCQP:
        left, right, linear, lower, upper, disc = zip(*self._rows, strict=True)
        start, x_min, x_max = np.concatenate(self._variables, axis=1)
        quadratic, price = np.zeros(self.size), np.zeros(self.size)
        for variables, second, first in self._prices:
            spread = self._widened(variables).matrix.real.T
            quadratic += spread @ second
            price += spread @ first
        real_part = sp.csr_array(self.stack(linear).matrix.real, copy=True)
        real_part.eliminate_zeros()
        return QCQP(
            left=self.stack(left),
            right=self.stack(right),
            linear=real_part,
            lower=np.concatenate(lower),
            upper=np.concatenate(upper),
            disc=np.concatenate(disc),
            labels=tuple(self.labels),
            x_min=x_min,
            x_max=x_max,
            quadratic=quadratic,
            price=price,
            constant=self.constant,
            start=start,
            voltages=self._widened(voltages),
            dispatch=self._widened(dispatch),
            buses=buses,
        )

    def _widened(self, forms: Forms) -> Forms:
        matrix = sp.csr_array(forms.matrix)
        parts = matrix.data, matrix.indices, matrix.indptr
        return Forms(sp.csr_array(parts, shape=(len(forms), self.size)), forms.offset)
