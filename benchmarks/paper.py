"""Prints the paper's tables beside our figures, in Markdown. docs/paper.md quotes them.

    python -m benchmarks.paper [TABLE ...] [--small]

The paper's figures, IPOPT's and the cases themselves are read from ../shared.
"""

import argparse
import csv
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from voltpursuit.agent.commands.solve.point import solve_file
from voltpursuit.federates.matpower import read_case
from voltpursuit.solver.bound.proof import case_bound
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.full.case_form import case_qcqp
from voltpursuit.solver.paper.socp import Objective, Subproblem
from voltpursuit.solver.paper.surrogate import PaperSurrogate

from . import tables
from .studies import SHARED

CASES, PGLIB = SHARED / "data/matpower", SHARED / "data/pglib"
SMALL_BUSES = 30
STUDIES = {  # the paper's costs, on loads that are not public
    "paper37_single_1pm": "70486",
    "paper37_single_7pm": "35183",
    "paper37_three_1pm": "",
    "paper37_three_7pm": "",
}
Rows = Iterator[dict[str, str]]


def costs(small: bool) -> Rows:
    """The paper's ten transmission cases: costs per hour, effort and mismatch."""
    for row, path in _cases(CASES, small, "paper_fpp_cost"):
        ours, theirs = _solved(path), _solved(path, "paper")
        errors = float(row["paper_fpp_mismatch_mva"]), ours["mismatch_mva"], theirs["mismatch_mva"]
        yield {
            "Case": row["case"],
            "Paper: FPP": row["paper_fpp_cost"],
            "Paper: IPOPT": row["paper_ipopt_cost"],
            "Best known": f"{float(row['ipopt_best_cost']):.2f}",
            "Default": _cost(ours),
            "Steps, s": _effort(ours),
            "`--method paper`": _cost(theirs),
            "Its steps, s": _effort(theirs),
            "Mismatch in MVA: paper's, default, `paper`": ", ".join(f"{e:.0e}" for e in errors),
        }


def bounds(small: bool) -> Rows:
    """The semidefinite relaxation of the ten cases."""
    for row, path in _cases(CASES, small, "paper_sdr_bound"):
        case, began = read_case(path), time.process_time()
        value, printed = case_bound(case).value, float(row["paper_sdr_bound"])
        seconds, impedance = time.process_time() - began, case.circuits.impedance
        impedance.real = np.maximum(impedance.real, 1e-4)
        yield {
            "Case": row["case"],
            "Paper": row["paper_sdr_bound"],
            "`--bound`": f"{value:.1f}",
            "Difference": f"{value / printed - 1:+.3%}",
            "Gap to the best cost": f"{1 - value / float(row['ipopt_best_cost']):.3%}",
            "s": f"{seconds:.1f}",
            "With no resistance below 1e-4 pu": f"{case_bound(case).value:.1f}",
        }


def diagnoses(small: bool) -> Rows:
    """The two cases that the paper calls infeasible."""
    for name in "WB5_infeasible", "case9mod_tight":
        for method in "fast", "paper":
            result = _solved(CASES / f"{name}.m", method, bound=True)
            yield {
                "Case": name,
                "Method": method,
                "Result": "proved infeasible" if result["infeasibility_proved"] else _cost(result),
                "Largest slacks": "; ".join(
                    "{constraint} at {element}: {value:.2g} {unit}".format(**slack)
                    for slack in result["slacks"][:3]
                ),
            }


def pglib(small: bool) -> Rows:
    """PGLib-OPF cases, against the costs of its baseline."""
    for row, path in _cases(PGLIB, small, "ac_cost"):
        result, bound = _solved(path), case_bound(read_case(path))
        yield {
            "Case": row["case"].removeprefix("pglib_opf_"),
            "Published": f"{float(row['ac_cost']):.10g}",
            "Default": _cost(result),
            "Steps, s": _effort(result),
            "`--bound`": f"{bound.value:.1f}",
            "Gap": f"{1 - bound.value / result['cost']:.2%}",
        }


def feeders(small: bool) -> Rows:
    """The paper's 37-node studies, and three public feeders at noon."""
    public = [SHARED / f"scenarios/ieee{nodes}_noon.toml" for nodes in (13, 37, 123)]
    for path in [*map(Path, STUDIES), *public][: 1 if small else None]:
        ours, theirs = _solved(path, bound=True), _solved(path, "paper")
        yield {
            "Scenario": path.stem,
            "Paper, on its own loads": STUDIES.get(path.stem, ""),
            "Default": _cost(ours),
            "`--method paper`": _cost(theirs),
            "Its steps, s": _effort(theirs),
            "`--bound`": f"{ours['lower_bound']:.1f}",
            "Gap": f"{ours['gap']:.2%}",
        }


def setpoints(small: bool) -> Rows:
    """Setpoints at 1 PM, summed over the inverters: the paper's, then ours."""
    for phases in "single", "three":
        with (SHARED / f"data/ieee37/paper_pv_{phases}_phase.csv").open() as file:
            printed = np.array([row[-3:] for row in list(csv.reader(file))[1:]], float)
        ours = np.array(
            [
                (unit["available_kw"], unit["available_kw"] - unit["p_kw"], unit["q_kvar"])
                for unit in _solved(Path(f"paper37_{phases}_1pm"))["setpoints"]
            ]
        )
        sums = [f"{a:.0f}, {b:.0f}" for a, b in zip(printed.sum(0), ours.sum(0), strict=True)]
        yield {
            "Study": f"{phases}-phase",
            **dict(zip(("Available kW", "Curtailed kW", "kvar"), sums, strict=True)),
            "Difference per setpoint, rms": f"{np.sqrt(np.mean((printed - ours)[:, 1:] ** 2)):.1f}",
        }


def penalties(small: bool) -> Rows:
    """Algorithm 2 on case14Q with only a fixed penalty added, in units of the steepest price."""
    qcqp, steps = case_qcqp(read_case(CASES / "case14Q.m")), 10 if small else 100
    subproblem = Subproblem(qcqp)
    surrogate = PaperSurrogate(qcqp, subproblem, Budget())
    start = surrogate.start(qcqp.start)
    while not start.feasible and (following := surrogate.pursue(start)):
        start = following
    scale, one = (2 * qcqp.quadratic * start.x + qcqp.price).max(), np.ones(len(qcqp.disc))
    for penalty in 1e4, 30.0, 2.0:
        x = start.x
        for _ in range(steps):
            gradient = (2 * qcqp.quadratic * x + qcqp.price) / scale
            objective = Objective(gradient, qcqp.quadratic / scale, penalty * one, 0 * one, 0 * one)
            if step := subproblem.solve(qcqp, x, objective, start.split, 0.1):
                x = x + step.change
        yield {
            "Penalty": f"{penalty:g}",
            "Cost after Algorithm 1": f"{start.cost:.1f}",
            f"After {steps} steps": f"{qcqp.cost(x):.1f}",
        }


def _cases(folder: Path, small: bool, needed: str) -> Iterator[tuple[dict[str, str], Path]]:
    with (folder / "reference.csv").open() as file:
        for row in csv.DictReader(file):
            path = folder / f"{row['case']}.m"
            if row[needed] and not (small and read_case(path).size > SMALL_BUSES):
                yield row, path


def _solved(path: Path, method: str = "fast", bound: bool = False) -> dict[str, Any]:
    """The result of `solve`, with the processor's time for all of it."""
    began = time.process_time()
    data = solve_file(path, method, bound).data
    return {**data, "seconds": time.process_time() - began}


def _cost(result: dict[str, Any]) -> str:
    cost = f"{result['cost']:.2f}"
    return cost if result["status"] == "optimal" else f"{cost} ({result['status']})"


def _effort(result: dict[str, Any]) -> str:
    return f"{result['iterations']}, {result['seconds']:.1f}"


TABLES: dict[str, Callable[[bool], Rows]] = {
    table.__name__: table
    for table in (costs, bounds, diagnoses, pglib, feeders, setpoints, penalties)
}


def main() -> None:
    parser = argparse.ArgumentParser(description="The paper's tables beside our figures.")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--small", action="store_true", help="only the smallest networks")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()}")
    if not CASES.is_dir():
        parser.error("../shared, with the cases and their reference figures, is absent")
    logging.disable(logging.WARNING)
    for method in "fast", "paper":  # so that no case pays for the imports
        _solved(CASES / "WB5.m", method)
    for name in arguments.tables or TABLES:
        with threadpool_limits(1):
            for number, cells in enumerate(TABLES[name](arguments.small)):
                if number == 0:
                    tables.heading(str(TABLES[name].__doc__), " | ".join(cells))
                tables.row(*cells.values())


if __name__ == "__main__":
    main()
