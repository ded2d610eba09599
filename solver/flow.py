"""The power flow of a network, and how it moves with the devices' power.

It solves ``Y v = i_source + C' i(C v)`` in pu, the paper's (3) and (4) as a balance of currents.
Sweeps do nearly all the work. Newton's method takes over where they do not contract: near voltage
collapse, and around star points that only loads hold in place.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .arrays import Complexes, Floats, Ints, Sparse
from .factors import Factorisation
from .law import SIZE, V_MAX, V_MIN, as_polynomials, law_factors
from .network import BASE_KVA, GROUND, Branches, Network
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
        self._branches = branches = _live_branches(network)
        ends = np.column_stack([branches.start, branches.end])
        laws, law = _distinct_rows(branches.law)
        links = np.column_stack(
            [np.where(ends == GROUND, network.size, ends), branches.device, law]
        )
        self.branch_count = len(law)
        self._links, self._steadying = (
            links.astype(np.uint32, order="C"),
            np.zeros(len(law), complex),
        )
        sizes = np.column_stack([branches.share / BASE_KVA, 1.0 / branches.rated_pu])
        self._devices: Devices = (self._links, sizes, as_polynomials(laws), self._steadying)
        self._floating = np.isin(ends, network.floating).any(axis=1)
        self._incidence = branches.incidence(network.size)
        live = sp.diags_array(network.nodes.energised.astype(float))
        self._passive = live @ network.admittance @ live + (sp.eye_array(network.size) - live)
        self._supply = np.where(network.nodes.energised, network.source.current, 0.0)
        self._jumps = _jumps(laws, self._links, branches)
        self._factors: Factorisation | None = None
        self._last: Complexes | None = None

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
            no_load, supply = no_load + np.append(factors.solve(injected), 0.0), supply + injected
        state = (no_load if guess is None else guess).copy()
        if sweep_flow(factors.direct, self._devices, no_load, power_kva, state, tolerance):
            return state
        if not np.isfinite(power_kva).all():
            return None
        if self._floating.any():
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
        return Sensitivity(self, self._factors.transposed, self._links, slopes, len(power_kva))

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
        branches, matrix = self._branches, self._passive
        if self._floating.any():
            power = np.nan_to_num(power_kva[branches.device]) * branches.share / BASE_KVA
            steadying = np.where(self._floating, power.conj() / branches.rated_pu**2 + 1e-9, 0.0)
            self._steadying[:] = steadying
            matrix = matrix + self._incidence.T @ sp.diags_array(steadying) @ self._incidence
        self._factors = Factorisation(matrix)
        self._no_load = np.append(self._factors.solve(self._supply), 0.0)
        return self._factors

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
        self, flow: PowerFlow, transposed: Factors, links: Indices, slopes: Complexes, devices: int
    ) -> None:
        self._flow, self._transposed, self._links = flow, transposed, links
        self._slopes, self._devices = slopes, devices
        self._jacobian: Any = None

    def gradient(self, functional: Complexes, across: Complexes, tolerance: float) -> Complexes:
        """The gradient of ``Re(functional @ state)``. `across` warm-starts the adjoint."""
        links, slopes, gradient = self._links, self._slopes, np.zeros(self._devices, complex)
        if self._jacobian is None:
            if sweep_adjoint(
                self._transposed, links, slopes, functional, across, gradient, tolerance
            ):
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


def _live_branches(network: Network) -> Branches:
    loads, inverters = network.loads.branches, network.inverters.branches
    live = np.concatenate([network.live_branches(loads), network.live_branches(inverters)])
    offset = len(network.loads.names)
    return Branches(
        np.concatenate([loads.start, inverters.start]).astype(np.int64)[live],
        np.concatenate([loads.end, inverters.end]).astype(np.int64)[live],
        np.concatenate([loads.device, inverters.device + offset]).astype(np.int64)[live],
        np.concatenate([loads.share, inverters.share])[live],
        np.concatenate([loads.rated_pu, inverters.rated_pu])[live],
        np.concatenate([loads.law.ravel(), inverters.law.ravel()]).reshape(-1, SIZE)[live],
    )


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
