"""The mixed-integer linear program that proposes a move.

Over whole steps n, and in each case the shares t of the fleet's ways and a slack z for each zone:

    minimise    price . |n| + sum over cases of (weight * cost(n, t) + penalty * sum(z))
    subject to  excess + S n + F t <= min(z of the limit's zone, the limit's ceiling)

It holds only the limits that come nearest to binding; the exact power flow then judges them all.
The steps are relaxed to fractions, and then rounded one control at a time while the others are free
to make up for it. That takes about one linear program for each control, where branch and bound
spends seconds on taps in series, which can stand in for each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Ints
from .moves import Moves
from .sensitivity import FleetSensitivity, StepSensitivity

ROW_SCALE = 1e3  # limits in thousandths of a pu, so that the solver's tolerances suit them
KNOTS = np.array([0.0, 0.03, 0.12, 0.4, 1.0])  # of the chords that stand for a way's cost
ROUNDS = 4  # of adding the limits that the relaxation would break
ROOM_PU = 0.006  # among equal choices, so much room at a limit is sought: it survives rounding
TRACE_PU = 1e-5  # a smaller sensitivity would only make the matrix dense
MISSED_PU = 2e-4  # by which a limit that the program does not hold may be passed


@dataclass(frozen=True, eq=False)
class LinearCase:
    """One operating point, linearised at the positions in hand."""

    excess: Floats  # per limit, in pu
    ceiling: Floats  # the most that each excess may become
    by_step: StepSensitivity
    by_fleet: FleetSensitivity
    weight: float  # on its cost
    penalty: float  # per pu of each zone's worst excess
    rows: Bools  # the limits that the program holds. It adds to them.


class Range(NamedTuple):
    """The steps in hand, and what may be added to them."""

    taken: Ints
    least: Ints
    most: Ints
    moves: Moves  # for the controls that depend on each other
    price: Floats


class Proposal(NamedTuple):
    steps: Floats  # to add to those in hand
    shares: list[Floats]  # for each case
    gain: float  # by how much the objective is expected to fall
    far: bool = False


def wear_of(steps: Ints, price: Floats) -> float:
    return float(np.maximum(-price[0] * steps, price[1] * steps).sum())


def worst_by_zone(excess: Floats, zone: Ints) -> Floats:
    """Each zone's largest excess, or zero."""
    worst, broken = np.zeros(zone.max(initial=0) + 1), excess > 0
    np.maximum.at(worst, zone[broken], excess[broken])
    return worst


def propose(
    cases: Sequence[LinearCase], zone: Ints, steps: Range, tolerance: float, far_pu: float
) -> Proposal | None:
    """None if no move gains more than `tolerance`, in the objective's unit.

    A move that shifts some limit by more than `far_pu` is not worth a careful rounding.
    `zone` numbers the limits; -1 marks those that cannot bind.
    """
    members = [np.flatnonzero(zone == number) for number in np.unique(zone[zone >= 0])]
    for case in cases:
        case.rows[[limits[case.excess[limits].argmax()] for limits in members]] = True
    for _ in range(ROUNDS):
        relaxation = _Relaxation(cases, zone, steps, tolerance)
        best = relaxation.solve(steps.least, steps.most)
        if best is None or best.gain <= tolerance:
            return None
        if not _hold_missed(cases, zone, members, best):
            break
    assert best is not None
    if np.abs(cases[0].by_step.excess @ best.steps).max() > far_pu:
        return best._replace(steps=best.steps.round(), far=True)
    return _rounded(relaxation, best, cases[0], steps, tolerance)


def _rounded(
    relaxation: "_Relaxation", best: Proposal, case: LinearCase, steps: Range, tolerance: float
) -> Proposal | None:
    # The coarsest control is rounded first, so that the finer ones can make up for it.
    coarseness = np.abs(case.by_step.excess[case.rows]).sum(axis=0)
    least, most = steps.least.astype(float), steps.most.astype(float)
    while (fractional := np.abs(best.steps - best.steps.round()) > 1e-4).any():
        k, before, options = np.where(fractional, coarseness, -1.0).argmax(), best, []
        nearer = before.steps[k].round()
        for whole in (nearer, nearer + np.sign(before.steps[k] - nearer)):
            least[k] = most[k] = whole
            if (found := relaxation.solve(least, most)) is not None:
                options.append(found)
                if found.gain > before.gain - tolerance:
                    break
        if not options or (best := max(options, key=lambda one: one.gain)).gain <= tolerance:
            return None
        least[k] = most[k] = best.steps[k].round()
    return best._replace(steps=best.steps.round())


def _hold_missed(
    cases: Sequence[LinearCase], zone: Ints, members: list[Ints], proposal: Proposal
) -> bool:
    """Add each zone's worst limit under the proposal. Returns whether that changes it."""
    missed = False
    for case, shares in zip(cases, proposal.shares, strict=True):
        excess = case.excess + case.by_step.excess @ proposal.steps + case.by_fleet.excess @ shares
        beyond = excess - np.minimum(worst_by_zone(excess * case.rows, zone)[zone], case.ceiling)
        worst = [limits[beyond[limits].argmax()] for limits in members]
        missed |= bool((beyond[worst] > MISSED_PU).any())
        case.rows[worst] = True
    return missed


class _Relaxation:
    """The program with fractional steps. Its rows have the form ``A x <= b``."""

    def __init__(
        self, cases: Sequence[LinearCase], zone: Ints, steps: Range, tolerance: float
    ) -> None:
        self._columns: list[Floats] = []  # for each block of variables: cost, least and most
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._bounds: list[Floats] = []
        step_cost = np.sum([case.weight * case.by_step.cost for case in cases], axis=0)
        n = self._n = self._variables(step_cost, steps.least, steps.most)
        wear = self._variables(np.ones(len(n)), 0.0, np.inf)
        gang, prior = steps.moves.gang, steps.moves.prior
        ganged, later = (np.flatnonzero(other != np.arange(len(n))) for other in (gang, prior))
        lead = steps.moves.lead + steps.taken[prior] - steps.taken
        self._at_most(lead[later], (n[later], 1.0), (n[prior[later]], -1.0))
        for sign, price in zip((-1.0, 1.0), steps.price, strict=True):
            self._at_most(-sign * price * steps.taken, (n, sign * price), (wear, -1.0))
            self._at_most(0.0 * ganged, (n[ganged], sign), (n[gang[ganged]], -sign))
        # All the room together is worth less than the tolerance, so it moves nothing by itself.
        zones, room = zone.max(initial=0) + 1, ROW_SCALE * ROOM_PU
        self._room = self._variables(np.full(zones, -0.9 * tolerance / (zones * room)), 0.0, room)
        self._shares = [self._add_case(case, zone) for case in cases]
        self._standing = wear_of(steps.taken, steps.price) + sum(
            case.penalty * worst_by_zone(case.excess, zone).sum() for case in cases
        )

    def solve(self, least: Floats | Ints, most: Floats | Ints) -> Proposal | None:
        """With the steps between these bounds."""
        from scipy.optimize import Bounds, milp

        cost, low, high = np.hstack(self._columns)
        low[self._n], high[self._n] = least, most
        options = {"presolve": False}
        result = milp(cost, bounds=Bounds(low, high), constraints=self._rows, options=options)
        if (x := result.x) is None:
            return None
        return Proposal(x[self._n], [x[t] for t in self._shares], self._standing - result.fun)

    def _add_case(self, case: LinearCase, zone: Ints) -> Ints:
        """Returns the variables that are its shares."""
        fleet, rows, n = case.by_fleet, np.flatnonzero(case.rows), self._n
        t = self._variables(case.weight * fleet.slope, 0.0, 1.0)
        squares = self._variables(case.weight * fleet.curvature, 0.0, 1.0)
        for start, end in pairwise(KNOTS):
            self._at_most(np.full(len(t), start * end), (t, start + end), (squares, -1.0))
        in_group = (np.unique(fleet.group)[:, None] == fleet.group).astype(float)
        self._at_most(np.ones(len(in_group)), (t, in_group))

        z = self._variables(np.full(len(self._room), case.penalty / ROW_SCALE), 0.0, np.inf)
        by_step, by_fleet = (
            np.where(np.abs(part) > TRACE_PU, ROW_SCALE * part, 0.0)
            for part in (case.by_step.excess[rows], fleet.excess[rows])
        )
        left = -ROW_SCALE * case.excess[rows]
        slacks = (z[zone[rows]], -1.0), (self._room[zone[rows]], 1.0)
        self._at_most(left, (n, by_step), (t, by_fleet), *slacks)
        capped = np.isfinite(case.ceiling[rows])
        left = (left + ROW_SCALE * case.ceiling[rows])[capped]
        self._at_most(left, (n, by_step[capped]), (t, by_fleet[capped]))
        return t

    def _variables(self, cost: Floats, low: Any, high: Any) -> Ints:
        first = sum(block.shape[1] for block in self._columns)
        self._columns.append(np.array(np.broadcast_arrays(cost, low, high), float))
        return first + np.arange(len(cost))

    def _at_most(self, bound: Any, *terms: tuple[Ints, Any]) -> None:
        """A term is variables and a matrix on them, or a variable for each row and its factor."""
        first = sum(map(len, self._bounds))
        self._bounds.append(bound)
        for variables, factor in terms:
            if np.ndim(factor) == 2:
                row, column = np.nonzero(factor)
                self._entries.append((first + row, variables[column], factor[row, column]))
            else:
                self._entries.append((first + np.arange(len(bound)), variables, factor + 0 * bound))

    @cached_property
    def _rows(self) -> tuple[Any, float, Floats]:
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        bound, width = np.concatenate(self._bounds), sum(b.shape[1] for b in self._columns)
        return sp.csc_array((value, (row, column)), shape=(len(bound), width)), -np.inf, bound
