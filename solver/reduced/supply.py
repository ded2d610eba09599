"""The costs that depend on the network's state: power from the source, and losses."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Sparse
from ..flow import PowerFlow
from ..network import BASE_KVA
from ..problem import Problem


class SupplyCost:
    def __init__(self, problem: Problem) -> None:
        network, source = problem.network, problem.network.source
        self._price, self._loss_price = problem.cost.generation, problem.cost.losses
        self._nodes = source.nodes
        self._admittance = sp.csr_array(source.admittance)[source.nodes]
        self._current = source.current[source.nodes]
        self._network = network
        # The curvature of the price is modelled exactly, by one row for each phase.
        self.phases = len(source.nodes) if self._price.quadratic > 0 else 0
        self.softness = 0.5 / self._price.quadratic if self.phases else 0.0

    @cached_property
    def _lossy(self) -> Sparse:
        passive = self._network.admittance - self._network.source.admittance
        return sp.csr_array(passive + passive.conj().T)

    @staticmethod
    def applies(problem: Problem) -> bool:
        cost = problem.cost
        return bool(cost.losses or cost.generation.quadratic or cost.generation.linear)

    def evaluate(
        self, flow: PowerFlow, power_kva: Complexes, state: Complexes
    ) -> tuple[float, Complexes]:
        """The cost, and the `a` for which ``Re(a @ dv)`` is its fall.

        It is the paper's (6), ``sum(b2 * P**2 + b1 * P)`` over each phase's kW, plus the losses'.
        """
        v, price = state[:-1], self._price
        supplied_kw = self.source_kw(state)
        cost = float(np.sum((price.quadratic * supplied_kw + price.linear) * supplied_kw))
        functional = self.supply_functional(state, 2 * price.quadratic * supplied_kw + price.linear)
        if self._loss_price:
            # As a balance of powers, since the admittances of switches drown v'Yv in round-off.
            drawn_kw = BASE_KVA * flow.drawn_pu(power_kva, state).real.sum()
            cost += self._loss_price * float(supplied_kw.sum() - drawn_kw)
            functional[:-1] -= self._loss_price * BASE_KVA * (self._lossy @ v).conj()
        return cost, functional

    def source_kw(self, state: Complexes) -> Floats:
        """What each phase of the source gives."""
        v = state[:-1]
        return np.asarray(BASE_KVA * (v[self._nodes] * self._supplied(v).conj()).real)

    def supply_functional(self, state: Complexes, weights: Floats) -> Complexes:
        """The `a` for which ``Re(a @ dv)`` is the weighted fall of each phase's kW."""
        v, functional = state[:-1], np.zeros(len(state), complex)
        functional[:-1] = (weights * v[self._nodes].conj()) @ self._admittance
        functional[self._nodes] -= weights * self._supplied(v).conj()
        return np.asarray(BASE_KVA * functional, complex)

    def _supplied(self, v: Complexes) -> Complexes:
        return np.asarray(self._current - self._admittance @ v)
