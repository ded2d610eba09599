"""The power flow of a network, and how it moves with the devices' power.

It solves ``Y v = i_source + C' i(C v)`` in pu, the paper's (3) and (4) as a balance of currents.
Sweeps do nearly all the work. Newton's method takes over where they do not contract: near voltage
collapse, and around star points that only loads hold in place.
"""

from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Complexes, Floats, Ints, Sparse
from .factors import Factorisation
from .law import SIZE, V_MAX, V_MIN, as_polynomials, law_factors, with_series
from .network import BASE_KVA, GROUND, Branches, Network
from .ordering import elimination_order
from .sweeps import (
    DEVICE,
    END,
    LAW,
    START,
    Devices,
    Factors,
    Indices,
    linearise,
    near_thresholds,
    past_threshold,
    sweep_adjoint,
    sweep_flow,
)

TIGHT_PU = 1e-12
JUMP_REACH = 0.005  # the most that one device's jump is taken to move its own voltage
NEWTON_STEPS = 25
NEWTON_SETBACKS = 2  # steps longer than the one before; past collapse they never stop coming
NEWTON_REACH_PU = 0.2  # longer steps can land on the low-voltage solution
NEWTON_NOISE_PU = 1e-6  # below this, a step that no longer shrinks is round-off


class PowerFlow:
    """Solves one network for any demand and PV output.

    The devices are the loads followed by the inverters, and `power_kva` is what each draws. A
    `state` is the vector of node voltages, with a zero for ground appended.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        branches = _live_branches(network)
        laws, law = _distinct_rows(branches.law)
        by_law = np.argsort(law, kind="stable")
        self._branches = branches = branches.take(by_law)
        ends, law = np.column_stack([branches.start, branches.end]), law[by_law]
        links = np.column_stack(
            [np.where(ends == GROUND, network.size, ends), branches.device, law]
        )
        self.branch_count = len(law)
        self._links, self._steadying = (
            links.astype(np.uint32, order="C"),
            np.zeros(len(law), complex),
        )
        sizes = np.array([branches.share / BASE_KVA, 1.0 / branches.rated_pu])
        table = with_series(as_polynomials(laws))
        runs = np.searchsorted(law, np.arange(len(laws) + 1)).astype(np.uint32)
        self._devices: Devices = (self._links, sizes, table, self._steadying, runs)
        self._floating = np.isin(ends, network.floating).any(axis=1)
        self._any_floating = bool(self._floating.any())
        self._incidence = branches.incidence(network.size)
        self._passive, self._supply = _energised_part(network)
        self._jumps = _jumps(laws, self._links, branches)
        self._factors: Factorisation | None = None
        self._last: Complexes | None = None

    def at(self, network: Network) -> "PowerFlow":
        """The power flow at other positions. It is quick where only taps and capacitors moved."""
        if self._factors is None or not network.wired_like(self.network):
            return PowerFlow(network)
        other = copy(self)
        other.network, (other._passive, other._supply) = network, _energised_part(network)
        other._take(self._factors.of(other._steadied()))
        return other

    def solve(self, demand_kva: Complexes, pv_kva: Complexes) -> Complexes | None:
        """Node voltages in per unit, or None if no power flow was found."""
        state = self.settle(np.concatenate([demand_kva, -pv_kva]).astype(complex), self._last)
        self._last = state
        return None if state is None else state[:-1].copy()

    def settle(
        self,
        power_kva: Complexes,
        guess: Complexes | None,
        tolerance: float = TIGHT_PU,
        injected: Complexes | None = None,
    ) -> Complexes | None:
        """The state in which the devices draw `power_kva`, or None if none was found.

        `injected` is a further current into each node, in pu.
        """
        factors = self._factors or self._factor(power_kva)
        no_load, supply = self._no_load, self._supply
        if injected is not None:
            injected = injected * self.network.nodes.energised
            no_load, supply = no_load + factors.solve(injected), supply + injected
        state = (no_load if guess is None else guess).copy()
        if sweep_flow(factors.factors, self._devices, no_load, power_kva, state, tolerance):
            return state
        if not np.isfinite(power_kva).all():
            return None
        if self._any_floating:
            self._factor(power_kva)
        found = None if guess is None else self._newton(power_kva, guess, supply)
        return self._newton(power_kva, self._no_load, supply) if found is None else found

    @property
    def unloaded(self) -> Complexes:
        """The state with every device off, once any power flow has been solved."""
        return self._no_load

    def other_guesses(self, state: Complexes) -> list[Complexes]:
        """Starts from which a second power flow may be found, beyond a jump of a nearby law."""
        if self._jumps is None:
            return []
        under, over = near_thresholds(state, *self._jumps, JUMP_REACH)
        guesses = [state * (1.0 + JUMP_REACH)] if under else []
        return [*guesses, state * (1.0 - JUMP_REACH)] if over else guesses

    def jumps_between(self, state: Complexes, other: Complexes) -> bool:
        """Whether some device's law jumps on the way from one state to the other."""
        return self._jumps is not None and past_threshold(state, other, *self._jumps)

    def linearised(self, power_kva: Complexes, state: Complexes) -> "Sensitivity":
        assert self._factors is not None
        slopes = self._slopes(power_kva, state)
        return Sensitivity(self, self._factors.factors, self._links, slopes, len(power_kva))

    def drawn_pu(self, power_kva: Complexes, state: Complexes) -> Complexes:
        """The power that each energised branch really draws."""
        return branch_power(self._branches, self._across(state), power_kva)

    def jacobian(self, slopes: Complexes) -> Any:
        """The factored derivative of the current balance, in real and imaginary parts."""
        c = self._incidence
        # A balanced constant-power star has a double root. A trace of steadying keeps it regular.
        held = slopes[:, 0] - (1.0 + 1e-4) * self._steadying
        direct = self._passive - c.T @ sp.diags_array(held) @ c
        mirrored = -(c.T @ sp.diags_array(slopes[:, 1]) @ c)
        total, difference = direct + mirrored, direct - mirrored
        blocks = [[total.real, -difference.imag], [total.imag, difference.real]]
        return splu(sp.block_array(blocks, format="csc"))

    def _slopes(self, power_kva: Complexes, state: Complexes) -> Complexes:
        slopes = np.empty((self.branch_count, 4), complex)
        linearise(self._devices, power_kva, state, slopes)
        return slopes

    def _across(self, state: Complexes) -> Complexes:
        links = self._links
        return np.asarray(state[links[:, START]] - state[links[:, END]])

    def _factor(self, power_kva: Complexes) -> Factorisation:
        if self._any_floating:
            branches = self._branches
            power = np.nan_to_num(power_kva[branches.device]) * branches.share / BASE_KVA
            steadying = power.conj() / branches.rated_pu**2 + 1e-9
            self._steadying = np.where(self._floating, steadying, 0.0)
            self._devices = (*self._devices[:3], self._steadying, self._devices[4])
        return self._take(None)

    def _take(self, factors: Factorisation | None) -> Factorisation:
        """Go on with these factors, or else with new ones."""
        if factors is None:
            matrix, ends = self._steadied(), self._links[:, [START, END]].astype(np.int64)
            order = elimination_order(
                self.network.nodes.bus, matrix, ends[ends < self.network.size]
            )
            factors = Factorisation(matrix, order, ends)
        self._factors, self._no_load = factors, factors.solve(self._supply)
        return factors

    def _steadied(self) -> Sparse:
        if not self._any_floating:
            return self._passive
        return self._passive + self._incidence.T @ sp.diags_array(self._steadying) @ self._incidence

    def _newton(
        self, power_kva: Complexes, guess: Complexes, supply: Complexes
    ) -> Complexes | None:
        state, size, last = guess.copy(), self.network.size, np.inf
        setbacks = 0
        for _ in range(NEWTON_STEPS):
            across = self._across(state)
            drawn = np.conj(self.drawn_pu(power_kva, state) / np.where(across == 0, 1.0, across))
            error = self._passive @ state[:-1] - supply + self._incidence.T @ drawn
            try:
                jacobian = self.jacobian(self._slopes(power_kva, state))
            except RuntimeError:
                return None
            step = jacobian.solve(np.concatenate([error.real, error.imag]))
            length = float(np.abs(step).max())
            setbacks += length > max(last, NEWTON_NOISE_PU)
            if not length < 1e3 or setbacks > NEWTON_SETBACKS:
                return None
            state[:-1] -= (step[:size] + 1j * step[size:]) / max(1.0, length / NEWTON_REACH_PU)
            if length < 1e-10 or 0.5 * last < length < NEWTON_NOISE_PU:
                return state
            last = length
        return None


class Sensitivity:
    """Gradients at one power flow, as complex numbers: by kW drawn, plus j times by kvar drawn."""

    def __init__(
        self, flow: PowerFlow, factors: Factors, links: Indices, slopes: Complexes, devices: int
    ) -> None:
        self._flow, self._factors, self._links = flow, factors, links
        self._slopes, self._devices = slopes, devices
        self._jacobian: Any = None

    def gradient(self, functional: Complexes, across: Complexes, tolerance: float) -> Complexes:
        """The gradient of ``Re(functional @ state)``. `across` warm-starts the adjoint."""
        links, slopes, gradient = self._links, self._slopes, np.zeros(self._devices, complex)
        if self._jacobian is None:
            if sweep_adjoint(self._factors, links, slopes, functional, across, gradient, tolerance):
                return gradient
            self._jacobian = self._flow.jacobian(slopes)
        nodes = functional[:-1]
        parts = self._jacobian.solve(np.concatenate([nodes.real, -nodes.imag]), trans="T")
        adjoint = np.append(parts[: len(nodes)] - 1j * parts[len(nodes) :], 0.0)
        across[:] = adjoint[links[:, START]] - adjoint[links[:, END]]
        by_branch = (across * slopes[:, 2]).real + 1j * (across * slopes[:, 3]).real
        np.add.at(gradient, links[:, DEVICE], by_branch)
        return gradient


def branch_power(branches: Branches, across_pu: Complexes, device_kva: Complexes) -> Complexes:
    """The per-unit power of each branch, after its voltage law."""
    on_p, on_q = law_factors(branches.law, np.abs(across_pu) / branches.rated_pu)
    nominal = device_kva[branches.device] * branches.share / BASE_KVA
    return np.asarray(nominal.real * on_p + 1j * nominal.imag * on_q)


def mismatch_mva(network: Network, v: Complexes, demand_kva: Complexes, pv_kva: Complexes) -> float:
    """The largest power imbalance at a node, computed without the sweeps."""
    branches = _live_branches(network)
    incidence: Sparse = branches.incidence(network.size)
    v = np.where(network.nodes.energised, v, 0.0)
    across = incidence @ v
    power = branch_power(branches, across, np.concatenate([demand_kva, -pv_kva]))
    drawn = np.conj(power / np.where(across == 0, 1.0, across))
    error = network.admittance @ v - network.source.current + incidence.T @ drawn
    return float(np.abs(v * error.conj())[network.nodes.energised].max(initial=0) * BASE_KVA / 1000)


def _energised_part(network: Network) -> tuple[Sparse, Complexes]:
    """The admittance and the source's currents, with each dead node cut off and held at zero."""
    energised, matrix, supply = network.nodes.energised, network.admittance, network.source.current
    if energised.all():
        return matrix, supply
    live = sp.diags_array(energised.astype(float))
    matrix = live @ matrix @ live + (sp.eye_array(network.size) - live)
    return matrix, np.where(energised, supply, 0.0)


def _live_branches(network: Network) -> Branches:
    loads, inverters = network.loads.branches, network.inverters.branches
    live = np.concatenate([network.live_branches(loads), network.live_branches(inverters)])
    offset = len(network.loads.names)
    return Branches(
        np.concatenate([loads.start, inverters.start]).astype(np.int64),
        np.concatenate([loads.end, inverters.end]).astype(np.int64),
        np.concatenate([loads.device, inverters.device + offset]).astype(np.int64),
        np.concatenate([loads.share, inverters.share]),
        np.concatenate([loads.rated_pu, inverters.rated_pu]),
        np.concatenate([loads.law.ravel(), inverters.law.ravel()]).reshape(-1, SIZE),
    ).take(np.flatnonzero(live))


def _jumps(
    laws: Floats, links: Indices, branches: Branches
) -> tuple[Indices, Indices, Floats] | None:
    """The ends of each branch whose law jumps, as load model 4 does, and at what voltage."""
    thresholds = np.minimum(laws[:, [V_MIN, V_MAX]], 10.0)
    sides = np.array([[law_factors(laws, m + step) for m in thresholds.T] for step in (0.0, 1e-9)])
    jumps = (np.abs(sides[1] - sides[0]).max(axis=1) > 1e-4).T & (thresholds > 0.5)
    branch, edge = np.nonzero(jumps[links[:, LAW]])
    if len(branch) == 0:
        return None
    voltage = thresholds[links[branch, LAW], edge] * branches.rated_pu[branch]
    return links[branch, START], links[branch, END], voltage


def _distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    whole = np.ascontiguousarray(rows).view(np.dtype((np.void, 8 * SIZE))).ravel()
    _, first, index = np.unique(whole, return_index=True, return_inverse=True)
    return np.ascontiguousarray(rows[first]), index
