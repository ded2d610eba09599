"""What a solve returns."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from .arrays import Complexes, Floats
from .problem import Problem

Status: TypeAlias = Literal["optimal", "feasible", "infeasible", "failed"]
SOLVED = ("optimal", "feasible")  # those of a point that is within every limit
Constraint: TypeAlias = Literal[
    "voltage_min",
    "voltage_max",
    "active_balance",
    "reactive_balance",
    "flow",
    "angle",
    "source_import",
    "source_export",
]

Cause: TypeAlias = Literal[
    "", "source", "no_load", "no_inverter", "no_sun", "ratings", "price", "conflict"
]
HARM_PU = 5e-4  # by which control may worsen a limit that is broken without it


class Slack(NamedTuple):
    """By how much one constraint is broken."""

    constraint: Constraint
    element: str  # a bus, a line, or the load that cannot be served
    phase: str  # empty in a single-phase equivalent
    value: float  # positive, in `unit`
    unit: str  # "pu", "kW", "kvar", "MW", "MVAr", "A", "MVA" or "deg"
    per_unit: float  # the size that ranks it; for a flow, the excess over the rating
    cause: Cause = ""  # why it is beyond reach; given for the worst of each kind on a feeder


class Charge(NamedTuple):
    """The curtailment that one limit accounts for."""

    constraint: str  # as in a slack, or "regulator" for a tap that is kept from moving
    element: str
    phase: str
    curtailed_kw: float


class Dispatch(Protocol):
    """The power of every unit, in the one layout that is used outside `reduced/`."""

    @property
    def p_kw(self) -> Floats: ...

    @property
    def q_kvar(self) -> Floats: ...

    @property
    def generator_kva(self) -> Complexes: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """Setpoints and the exact AC operating point that they give."""

    status: Status
    cost: float
    iterations: int  # convex subproblems solved
    seconds: float
    p_kw: Floats  # per inverter
    q_kvar: Floats
    generator_kva: Complexes  # per dispatchable generator
    voltages: Complexes  # per probe of a feeder, or per bus of a transmission case
    node_voltages: Complexes
    slacks: tuple[Slack, ...]  # the positive ones, largest first
    stopped_early: bool = False  # by the deadline or the iteration limit
    charges: tuple[Charge, ...] = ()  # the largest few, where `Conditions.priced` is set


def failed_solution(problem: Problem) -> Solution:
    network = problem.network
    idle, unknown = np.zeros(len(network.inverters.names)), np.full(network.size, np.nan, complex)
    generators, probed = np.zeros(len(problem.generators), complex), network.probes.rows @ unknown
    return Solution("failed", np.nan, 0, 0.0, idle, idle, generators, probed, unknown, ())
