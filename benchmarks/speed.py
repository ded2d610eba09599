"""Our solver beside IPOPT and one OpenDSS power flow, on the same intervals in one run.

python -m benchmarks.speed [--feeders NAME ...] [--scale SHARE] [--only PART]
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from voltpursuit.agent.scenario import Scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Problem
from voltpursuit.solver.solution import Solution

from .ipopt import CONVERGED, Answer, Ipopt, ipopt_for
from .speed_cases import (
    Interval,
    Judge,
    at_noon,
    feeder_file,
    profile_intervals,
    random_intervals,
    under_cloud,
)
from .studies import study
from .tables import heading, row

INTERVALS = {"ieee13": 240, "ieee37": 240, "ieee123": 240, "ckt5": 100, "ieee8500": 60}
# The machine's pace drifts, so the solvers take turns. In each, ours solves the whole sequence
# and IPOPT the next stretch of it. Every time counts as it was measured.
TURNS = 5
COLD_TURNS = 3
LARGE_CONVERGED = 3  # on a large feeder, the untimed IPOPT solves one interval in so many
JUDGED = 8  # intervals of each sequence whose setpoints are applied in OpenDSS
PERCENTILES = "Median | 99th percentile | 99th / median | IPOPT | IPOPT's 99th | Times faster"


def solve_all(
    solver: FeederSolver, intervals: Sequence[Interval]
) -> tuple[list[Solution], np.ndarray]:
    """Each solution, and the milliseconds of the whole call."""
    solutions, spent = [], []
    for interval in intervals:
        began = time.perf_counter()
        solutions.append(solver.solve(interval.conditions))
        spent.append(1000 * (time.perf_counter() - began))
    return solutions, np.array(spent)


def in_opendss(path: Path, cases: Sequence[tuple[Interval, Solution]]) -> tuple[float, float]:
    """The most by which these setpoints break a limit, and the milliseconds of one power flow."""
    judge = Judge(path)
    dss, worst, spent = judge.dss, -np.inf, []
    nominal = [(load.kW(), load.kvar()) for load in dss.Loads]
    for interval, solution in cases[:: max(1, len(cases) // JUDGED)]:
        if interval.load_factors is not None:
            for load, (kw, kvar), factor in zip(
                dss.Loads, nominal, interval.load_factors, strict=False
            ):
                load.kW(kw * factor)
                load.kvar(kvar * factor)
        judge.set(interval.load_mult, interval.irradiance_w_m2, solution.p_kw, solution.q_kvar)
        lowest, highest = judge.extremes()
        worst = max(worst, 0.95 - lowest, highest - 1.05)
        mult = dss.Solution.LoadMult()
        dss.Solution.Convergence(1e-6)
        dss.Solution.LoadMult(1.03 * mult)
        began = time.perf_counter()
        dss.Solution.SolveNoControl()
        spent.append(1000 * (time.perf_counter() - began))
        dss.Solution.LoadMult(mult)
    return worst, float(np.median(spent))


def cost_gap(pairs: Sequence[tuple[Solution, Answer]]) -> str:
    costs = np.array([(ours.cost, theirs.cost) for ours, theirs in pairs if theirs.solved])
    solved = "" if len(costs) == len(pairs) else f" on {len(costs)}"
    return f"{costs[:, 0].sum() / costs[:, 1].sum() - 1:+.3%}{solved}"


def percentiles(spent_ms: np.ndarray, ipopt_ms: np.ndarray) -> tuple[float, ...]:
    """The cells under `PERCENTILES`."""
    ours, theirs = (np.percentile(ms, [50, 99]) for ms in (spent_ms, ipopt_ms))
    return *ours, ours[1] / ours[0], *theirs, theirs[0] / ours[0]


def cold_ms(problem: Problem, peer: Ipopt, interval: Interval) -> np.ndarray:
    """Ours and IPOPT's, each the median of its turns."""
    turns = []
    for _ in range(COLD_TURNS):
        began = time.perf_counter()
        FeederSolver(problem).solve(interval.conditions)
        ours_s = time.perf_counter() - began
        turns.append((ours_s, peer.solve(interval.conditions, cold=True).seconds))
    return 1000 * np.median(turns, axis=0)


def against_ipopt(
    label: str,
    path: Path,
    problem: Problem,
    intervals: Sequence[Interval],
    closed_loop: Scenario | None = None,
) -> tuple[float, ...]:
    """Print one row. Returns a row for the controller, if it ran `closed_loop`."""
    peer = ipopt_for(problem, intervals[0].conditions)
    solve_all(FeederSolver(problem), intervals[:2])  # loads the compiled code
    theirs, solves_ms, decisions_ms = [], [], []
    for stretch in np.array_split(range(len(intervals)), TURNS):
        ours, spent = solve_all(FeederSolver(problem), intervals)
        solves_ms.append(spent)
        theirs += [peer.solve(intervals[k].conditions, cold=k == 0) for k in stretch]
        if closed_loop:
            decisions_ms.append([1000 * d.solve_s for d in study(closed_loop).decisions])
    binding = [k for k, s in enumerate(ours) if s.status == "optimal" and s.cost > 1e-6 and k]
    counted = [k for k in binding if theirs[k].solved]
    if not counted:
        row(label, f"0 of {len(binding)}")
        return ()
    ipopt_ms = np.array([1000 * theirs[k].seconds for k in counted])
    judge, every = peer.but(CONVERGED), 1 if problem.network.size < 1000 else LARGE_CONVERGED
    best = {k: judge.solve(intervals[k].conditions) for k in counted[::every]}
    broken_pu, flow_ms = in_opendss(path, [(intervals[k], ours[k]) for k in counted])
    row(
        label,
        f"{len(counted)} of {len(binding)}",
        *percentiles(np.array(solves_ms)[:, counted], ipopt_ms),
        flow_ms,
        " / ".join(f"{ms:.1f}" for ms in cold_ms(problem, peer, intervals[counted[0]])),
        " / ".join(f"{np.median([s[k].iterations for k in counted]):g}" for s in (ours, theirs)),
        cost_gap([(ours[k], theirs[k]) for k in counted]),
        cost_gap([(ours[k], best[k]) for k in best]),
        f"{broken_pu:.0e}",
    )
    return percentiles(np.array(decisions_ms)[:, counted], ipopt_ms) if closed_loop else ()


def solvers(paths: dict[str, Path], scale: float) -> None:
    heading(
        "Warm solves, in ms. Pairs are ours / IPOPT's.",
        f"Sequence | Solved by IPOPT | {PERCENTILES} | Power flow | Cold | Iterations | Cost gap"
        " | Gap to converged IPOPT | Violation in OpenDSS (pu)",
    )
    decisions = {}
    for name, path in paths.items():
        count, noon = max(TURNS, round(scale * INTERVALS[name])), at_noon(path)
        model, cloud = open_model(noon.feeder_source()), under_cloud(path, count)
        against_ipopt(f"{name}, random", path, noon.problem(model), random_intervals(model, count))
        problem, intervals = cloud.problem(model), profile_intervals(cloud)
        decisions[name] = against_ipopt(f"{name}, cloud", path, problem, intervals, cloud)
    heading(
        "The default controller's whole decision under cloud beside one IPOPT solve, in ms.",
        f"Feeder | {PERCENTILES}",
    )
    for name, cells in decisions.items():
        row(name, *cells)


def methods(paths: dict[str, Path], scale: float) -> None:
    heading("Other methods on the random sequence: median ms.", "Feeder | Default | OSQP | Paper")
    for name, path in paths.items():
        noon = at_noon(path)
        model = open_model(noon.feeder_source())
        problem, intervals = noon.problem(model), random_intervals(model, max(3, round(12 * scale)))
        ways = [(FeederSolver(problem), intervals), (FeederSolver(problem, qp="osqp"), intervals)]
        if problem.network.size < 200:
            ways.append((FeederSolver(problem, "paper"), intervals[:4]))
        medians = [f"{np.median(solve_all(*way)[1][1:]):.4g}" for way in ways]
        row(name, *[*medians, "not run"][:3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", nargs="+", choices=INTERVALS, default=list(INTERVALS))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the intervals to run")
    parser.add_argument("--only", choices=("solvers", "methods"))
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        paths = {feeder: feeder_file(feeder, Path(name)) for feeder in options.feeders}
        if options.only in (None, "solvers"):
            solvers(paths, options.scale)
        if options.only in (None, "methods"):
            methods(paths, options.scale)


if __name__ == "__main__":
    main()
