"""The same optimal power flow for IPOPT, set up to be as fast as we could make it.

It has rectangular voltages with current balances, so the network's part is linear; exact first
and second derivatives; a primal and dual warm start; and softened switches.
"""

import copy
import time
from dataclasses import dataclass

import casadi as ca
import numpy as np
import scipy.sparse as sp

from voltpursuit.solver import law
from voltpursuit.solver.arrays import Floats, Sparse
from voltpursuit.solver.flow import PowerFlow
from voltpursuit.solver.network import BASE_KVA, Branches
from voltpursuit.solver.problem import Conditions, Problem

STIFFEST_PU = 1e6
CAREFUL = {"mumps_pivtol": 1e-2}  # a slower pivoting than MUMPS's default, with which ckt5 fails
COLD = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 200,
    "tol": 1e-4,
    "constr_viol_tol": 1e-5,
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
}
WARM = COLD | {
    "warm_start_init_point": "yes",
    "mu_init": 1e-5,
    **{
        f"warm_start_{name}": 1e-6 for name in ("bound_push", "slack_bound_push", "mult_bound_push")
    },
}
# The timed peer stops with its barrier still in the cost, so costs are also held against this.
CONVERGED = {"tol": 1e-7}


@dataclass(frozen=True)
class Answer:
    solved: bool
    cost: float
    iterations: int
    seconds: float


def ipopt_for(problem: Problem, trial: Conditions) -> "Ipopt":
    """IPOPT with the quick pivoting, unless the slow one halves its iterations on `trial`.

    Solving that is not enough: a pivoting that fails on most intervals may stumble through one.
    """
    quick = Ipopt(problem)
    slow = quick.but(CAREFUL)
    first, second = quick.solve(trial), slow.solve(trial)
    stumbles = second.solved and first.iterations > 2 * second.iterations
    return quick if first.solved and not stumbles else slow


class Ipopt:
    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        size, kva = network.size, network.inverters.kva
        e, f = ca.SX.sym("e", size), ca.SX.sym("f", size)
        p, q = ca.SX.sym("p", len(kva)), ca.SX.sym("q", len(kva))  # as shares of the rating
        kw, kvar = (ca.SX.sym(name, len(network.loads.names)) for name in ("kw", "kvar"))
        available = ca.SX.sym("available", len(kva))
        real, imaginary = _times(_softened(network.admittance), e, f)
        real, imaginary = (
            real - network.source.current.real,
            imaginary - network.source.current.imag,
        )
        devices = (
            (network.loads.branches, kw, kvar),
            (network.inverters.branches, -p * kva, -q * kva),
        )
        for branches, active, reactive in devices:
            drawn = _drawn(branches, size, e, f, active, reactive)
            real, imaginary = real + drawn[0], imaginary + drawn[1]
        limited = np.flatnonzero(np.isfinite(problem.v_max))
        x, y = _times(network.probes.rows[limited], e, f)
        slope, ones = problem.q_per_p, np.ones(len(kva))
        constraints = [real, imaginary, x**2 + y**2, p**2 + q**2, q - slope * p, -q - slope * p]
        balance = np.zeros(2 * size)
        self._low = np.concatenate(
            [balance, problem.v_min[limited] ** 2, np.tile(-np.inf * ones, 3)]
        )
        self._high = np.concatenate(
            [balance, problem.v_max[limited] ** 2, ones, 0 * ones, 0 * ones]
        )
        a, b, c, d = problem.cost.inverter_prices(kva)
        curtailed = available - p * kva
        cost = ca.sum1((a * curtailed + b) * curtailed + (c * q * kva + d) * q * kva)
        self._scale = float(np.mean((a * kva + b) * kva)) / 100
        nlp = {
            "x": ca.vertcat(e, f, p, q),
            "p": ca.vertcat(kw, kvar, available),
            "f": cost / self._scale,
            "g": ca.vertcat(*constraints),
        }
        common = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
        first = ca.nlpsol("first", "ipopt", nlp, common)
        # Deriving these takes longer than many solves, so every variant shares them.
        derived = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        self._common = common | {key: first.get_function(name) for key, name in derived.items()}
        self._nlp = first.oracle()
        self._set_up({})

    def but(self, options: dict[str, float]) -> "Ipopt":
        """Another solver of the same problem, with these options besides."""
        other = copy.copy(self)
        other._set_up(self._options | options)
        return other

    def _set_up(self, options: dict[str, float]) -> None:
        self._options = options
        self._cold, self._warm = (
            ca.nlpsol("peer", "ipopt", self._nlp, self._common | {"ipopt": start | options})
            for start in (COLD, WARM)
        )
        self._last: dict[str, ca.DM] | None = None

    def solve(self, conditions: Conditions, cold: bool = False) -> Answer:
        """A cold solve starts from the uncontrolled power flow, which is not timed."""
        network, demand = self._problem.network, conditions.demand_kva
        share = np.minimum(conditions.available_kw / network.inverters.kva, 1.0)
        free = np.full(2 * network.size, np.inf)
        if cold or self._last is None:
            v = PowerFlow(network).solve(demand, conditions.available_kw + 0j)
            assert v is not None
            solver, start = self._cold, {"x0": np.concatenate([v.real, v.imag, share, 0 * share])}
        else:
            solver, start = (
                self._warm,
                {f"{key}0": self._last[key] for key in ("x", "lam_x", "lam_g")},
            )
        arguments = start | {
            "p": np.concatenate([demand.real, demand.imag, conditions.available_kw]),
            "lbx": np.concatenate([-free, 0 * share, -np.inf + share]),
            "ubx": np.concatenate([free, share, np.inf + share]),
            "lbg": self._low,
            "ubg": self._high,
        }
        arguments = {key: ca.DM(value) for key, value in arguments.items()}
        began = time.perf_counter()
        result = solver(**arguments)
        seconds, stats = time.perf_counter() - began, solver.stats()
        self._last = result if stats["success"] else None
        return Answer(
            stats["success"], float(result["f"]) * self._scale, stats["iter_count"], seconds
        )


def _softened(admittance: Sparse) -> Sparse:
    """IPOPT fails on the admittance of a closed switch, so cap it."""
    y = sp.coo_array(admittance)
    stiff = (np.abs(y.data) > STIFFEST_PU) & (y.row != y.col)
    # A switch's entries cancel its nodes' diagonal. A transformer's, with its ratio, do not.
    left = admittance.diagonal()
    np.add.at(left, y.row[stiff], y.data[stiff])
    switched = np.abs(left) < 0.02 * np.abs(admittance.diagonal())
    stiff &= switched[y.row] & switched[y.col]
    removed = y.data[stiff] * (1 - STIFFEST_PU / np.abs(y.data[stiff]))
    links = sp.csr_array((removed, (y.row[stiff], y.col[stiff])), shape=y.shape)
    return admittance - links + sp.diags_array(links.sum(axis=1))


def _times(matrix: Sparse, e: ca.SX, f: ca.SX) -> tuple[ca.SX, ca.SX]:
    parts = [sp.csc_matrix(part, copy=True) for part in (matrix.real, matrix.imag)]
    for part in parts:
        part.eliminate_zeros()
        part.sort_indices()
    g, b = (ca.DM(part) for part in parts)
    return g @ e - b @ f, b @ e + g @ f


def _drawn(
    branches: Branches, size: int, e: ca.SX, f: ca.SX, kw: ca.SX, kvar: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """The current that these branches take from each node."""
    incidence = branches.incidence(size)
    x, y = _times(incidence, e, f)
    square = x**2 + y**2
    m, device = ca.sqrt(square) / branches.rated_pu, branches.device.tolist()
    p = kw[device] * (branches.share / BASE_KVA) * _factor(branches.law, 0, m)
    q = kvar[device] * (branches.share / BASE_KVA) * _factor(branches.law, 1, m)
    return _times(incidence.T, (p * x + q * y) / square, (p * y - q * x) / square)


def _factor(laws: Floats, part: int, m: ca.SX) -> ca.SX:
    """The voltage law in the three regions that a solution can reach."""
    z, i, c = laws[:, law.COEFFICIENTS :].reshape(-1, 4, 2, 3)[:, :, part].T
    exponent = laws[:, law.EXPONENT_P + part]
    below, normal, above = (
        (z[region] * m + i[region]) * m + c[region] * (m**exponent if region == law.NORMAL else 1)
        for region in (1, 2, 3)
    )
    top = np.minimum(laws[:, law.V_MAX], 1e3)
    return ca.if_else(m <= laws[:, law.V_MIN], below, ca.if_else(m <= top, normal, above))
