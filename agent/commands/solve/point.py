"""One operating point of a feeder or a transmission case, as its files stand."""

import contextlib
import json
import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....federates.text import find_file
from ....solver.errors import InputError
from ....solver.network import Network
from ....solver.problem import Conditions, Problem
from ....solver.solution import SOLVED, Solution, Status
from .diagnosis import Relaxation, diagnose
from .text import curing_positions, describe

if TYPE_CHECKING:
    from ....federates.feeder import FeederModel
    from ....solver.bound.proof import Bound
    from ...scenario import Scenario
    from ...scenario.loading import Source

METHODS = ("fast", "paper")
log = logging.getLogger("voltpursuit")


@dataclass(frozen=True, eq=False)
class Result:
    """What `solve_file` found. `data` holds the keys of the JSON."""

    name: str
    data: dict[str, Any]
    _solution: Solution = field(repr=False)
    _relax: Callable[[], Relaxation | None] = field(repr=False)
    _unlimited: frozenset[tuple[str, str]] = field(default=frozenset(), repr=False)  # bus, phase

    @property
    def status(self) -> Status:
        return self._solution.status

    def to_json(self) -> str:
        """Strict JSON, in which a number that is not finite is null."""
        return json.dumps(_finite(self.data), allow_nan=False)

    def to_text(self) -> str:
        """A summary. For an infeasible point, this first searches for limits to relax."""
        lines = describe(self.name, self.data, self._unlimited)
        if self.status == "infeasible":
            proved = self.data.get("infeasibility_proved", False)
            lines += ["", *diagnose(self._solution, self._relax(), proved)]
            lines += curing_positions(self.data.get("curing_positions"))
        return "\n".join(lines)


def solve_file(path: "Source", method: str | None = None, bound: bool = False) -> Result:
    """Solve a scenario, a built-in one's name, or a .dss, .glm or MATPOWER .m file.

    `method` is "fast" or "paper", and by default the scenario's own. `bound` adds the
    semidefinite relaxation's lower bound on the cost.
    """
    if method is not None and method not in METHODS:
        raise InputError(
            _named(path), "method", f"there is no method {method!r}", "Use fast or paper."
        )
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".m":
        return _solve_case(find_file(Path(), os.fspath(path)), method, bound)
    return _solve_feeder(path, method, bound)


def _named(source: "Source") -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else "scenario"


def _solve_case(path: Path, method: str | None, bound: bool) -> Result:
    from ....federates.matpower import read_case
    from .relaxation import relax_case

    if method == "paper":
        from ....solver.paper.method import solve_case
    else:
        from ....solver.full.transmission import solve_case

    case, lower = read_case(path), None
    if bound:
        from ....solver.bound.proof import case_bound

        with _covered(path):
            lower = case_bound(case)
    solution = solve_case(case)
    buses, output = [str(number) for number in case.buses.number], solution.generator_kva / 1000
    data = _data(
        solution,
        mismatch_mva=case.mismatch_mva(solution.voltages, output),
        setpoints=[],
        generators=[_generator(buses[at], s) for at, s in zip(case.units.bus, output, strict=True)],
        voltages=[_voltage(bus, "", v) for bus, v in zip(buses, solution.voltages, strict=True)],
    )
    data |= _bound_data(lower, solution)
    return Result(path.name, data, solution, partial(relax_case, case, solution))


def _solve_feeder(path: "Source", method: str | None, bound: bool) -> Result:
    from ...scenario import load_scenario
    from ...scenario.simulators import open_model

    scenario = load_scenario(path)
    with contextlib.closing(open_model(scenario.feeder_source())) as model:
        return _solve_model(scenario, model, method, _named(path) if bound else None)


def _solve_model(
    scenario: "Scenario", model: "FeederModel", method: str | None, bounded: str | None
) -> Result:
    """`bounded` is the source's name, if a lower bound is wanted."""
    from ....solver.opf.feeder import FeederSolver
    from ...control.controller import Controller
    from ...control.positions.terms import Commanded
    from ...scenario.commanded import idle_keys
    from .positions import cure, place
    from .relaxation import relax_feeder

    as_filed, state = scenario.problem(model), model.state
    settings = scenario.control_settings(model)
    idle = idle_keys(scenario.control, model.controls)
    for notice in (*model.notices, *scenario.limit_notices(model), *idle):
        log.warning(notice)
    # Loading compiled code takes longer than most solves, and is no part of `seconds`.
    Controller(model, as_filed, settings).warm_up()
    conditions, lower = Conditions(state.demand_kva, state.available_kw), None
    unworn = Commanded(settings.commanded.controls, operation_kwh=0.0)  # one instant has no wear
    problem, positions, search_s = place(model, as_filed, conditions, unworn)
    if bounded is not None:
        from ....solver.bound.proof import feeder_bound

        with _covered(bounded):
            lower = feeder_bound(problem, conditions)
        if positions:
            log.warning("The bound holds at the chosen positions, and says nothing of others.")
    paper = (method or scenario.control.method) == "paper"
    solver = FeederSolver(problem, "paper" if paper else "fast", scenario.control.qp)
    fairness = {}
    if scenario.cost.fair:
        from ....solver.opf.fair import solve_fairly

        solution, fairness["fairness_kw"] = solve_fairly(solver, conditions)
    else:
        solution = solver.solve(conditions)
    data = _feeder_data(problem, conditions, solution) | fairness | _bound_data(lower, solution)
    data |= {"positions": positions, "seconds": solution.seconds + search_s}
    if solution.status == "infeasible":
        data |= cure(model, as_filed, conditions, unworn)
    probes, free = problem.network.probes, np.isinf(problem.v_min) & np.isinf(problem.v_max)
    unlimited = frozenset((probes.bus[k], probes.phase[k]) for k in np.flatnonzero(free))
    relax = partial(relax_feeder, problem, conditions, None if paper else solution)
    return Result(scenario.name, data, solution, relax, unlimited)


def _feeder_data(problem: Problem, conditions: Conditions, solution: Solution) -> dict[str, Any]:
    from ....solver.flow import mismatch_mva

    network, probes = problem.network, problem.network.probes
    dispatched = [generator.load for generator in problem.generators]
    demand = conditions.demand_kva.astype(complex)
    demand[dispatched] = -solution.generator_kva
    pv_kva = solution.p_kw + 1j * solution.q_kvar
    inverters = zip(network.inverters.names, pv_kva, conditions.available_kw, strict=True)
    return _data(
        solution,
        mismatch_mva=mismatch_mva(network, solution.node_voltages, demand, pv_kva),
        setpoints=[
            {"inverter": name, "p_kw": s.real, "q_kvar": s.imag, "available_kw": available}
            for name, s, available in inverters
        ],
        generators=[
            _generator(_bus_of(network, load), s / 1000) | {"name": network.loads.names[load]}
            for load, s in zip(dispatched, solution.generator_kva, strict=True)
        ],
        voltages=[
            _voltage(probes.bus[k], probes.phase[k], solution.voltages[k])
            for k in np.flatnonzero(network.live_rows(probes.rows))
        ],
    )


def _data(solution: Solution, **found: Any) -> dict[str, Any]:
    keys = "constraint", "element", "phase", "value", "unit"
    return {
        "status": solution.status,
        "cost": solution.cost,
        "iterations": solution.iterations,
        "seconds": solution.seconds,
        **found,
        "slacks": [{key: getattr(slack, key) for key in keys} for slack in solution.slacks],
    }


def _bound_data(lower: "Bound | None", solution: Solution) -> dict[str, Any]:
    if lower is None:
        return {}
    if lower.note:
        log.warning(lower.note)
    solved = solution.status in SOLVED and solution.cost != 0
    gap = (solution.cost - lower.value) / abs(solution.cost) if solved else math.nan
    return {"lower_bound": lower.value, "gap": gap, "infeasibility_proved": lower.infeasible}


@contextlib.contextmanager
def _covered(path: str | os.PathLike[str]) -> Iterator[None]:
    from ....solver.bound.proof import NotCovered

    try:
        yield
    except NotCovered as error:
        raise InputError(path, "`bound`", str(error), "Solve it without `bound`.") from None


def _bus_of(network: Network, load: int) -> str:
    branches = network.loads.branches
    return network.nodes.bus[int(branches.start[np.argmax(branches.device == load)])]


def _generator(bus: str, mva: complex) -> dict[str, Any]:
    return {"bus": bus, "p_mw": mva.real, "q_mvar": mva.imag}


def _voltage(bus: str, phase: str, v: complex) -> dict[str, Any]:
    return {"bus": bus, "phase": phase, "magnitude_pu": abs(v), "angle_deg": np.angle(v, deg=True)}


def _finite(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return value
