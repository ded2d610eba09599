"""Our solver beside IPOPT and one OpenDSS power flow, on the same intervals in one run.

python -m benchmarks.speed [--feeders NAME ...] [--scale SHARE] [--only PART]
"""

import argparse
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from voltpursuit.agent.scenario import Scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Problem
from voltpursuit.solver.solution import Solution

from .ipopt import Answer, ipopt_for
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

INTERVALS = {"ieee13": 240, "ieee37": 240, "ieee123": 240, "ckt5": 100, "ieee8500": 60}
# The solvers take turns, and each interval counts with its least time: the machine's pace drifts.
SMALL_PASSES, LARGE_PASSES = 7, 2
JUDGED = 8  # intervals of each sequence whose setpoints are applied in OpenDSS


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")


def heading(title: str, columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns.split(", "))
    print("|---" * (columns.count(", ") + 1) + "|", flush=True)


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


def against_ipopt(
    label: str,
    path: Path,
    problem: Problem,
    intervals: Sequence[Interval],
    closed_loop: Scenario | None = None,
) -> tuple[object, ...]:
    """Print one row. Returns a row for the controller, if it ran `closed_loop`."""
    peer = ipopt_for(problem, intervals[0].conditions)
    solve_all(FeederSolver(problem), intervals[:2])  # loads the compiled code
    passes: dict[str, list[Sequence[float]]] = defaultdict(list)
    for _ in range(SMALL_PASSES if problem.network.size < 1000 else LARGE_PASSES):
        ours, spent = solve_all(FeederSolver(problem), intervals)
        theirs = [peer.solve(each.conditions, cold=k == 0) for k, each in enumerate(intervals)]
        binding = [k for k, s in enumerate(ours) if s.status == "optimal" and s.cost > 1e-6 and k]
        counted = [k for k in binding if theirs[k].solved]
        first, began = intervals[counted[0]].conditions, time.perf_counter()
        FeederSolver(problem).solve(first)
        cold_s = time.perf_counter() - began
        passes["cold"].append([1000 * cold_s, 1000 * peer.solve(first, cold=True).seconds])
        passes["ours"].append(spent)
        passes["theirs"].append([1000 * answer.seconds for answer in theirs])
        if closed_loop:
            passes["controller"].append([1000 * d.solve_s for d in study(closed_loop).decisions])
    least_ms = {name: np.min(spent, axis=0) for name, spent in passes.items()}
    median, slowest = np.percentile(least_ms["ours"][counted], [50, 99])
    ipopt_ms = np.median(least_ms["theirs"][counted])
    judge = ipopt_for(problem, intervals[0].conditions, converged=True)
    best = {k: judge.solve(intervals[k].conditions) for k in counted}
    broken_pu, flow_ms = in_opendss(path, [(intervals[k], ours[k]) for k in counted])
    row(
        label,
        f"{len(counted)} of {len(binding)}",
        median,
        slowest,
        ipopt_ms,
        f"{ipopt_ms / median:.1f}",
        flow_ms,
        " / ".join(f"{ms:.1f}" for ms in least_ms["cold"]),
        " / ".join(f"{np.median([s[k].iterations for k in counted]):g}" for s in (ours, theirs)),
        cost_gap([(ours[k], theirs[k]) for k in counted]),
        cost_gap([(ours[k], best[k]) for k in counted]),
        f"{broken_pu:.0e}",
    )
    if closed_loop is None:
        return ()
    median, slowest = np.percentile(least_ms["controller"][counted], [50, 99])
    return median, slowest, ipopt_ms, f"{ipopt_ms / median:.1f}"


def solvers(paths: dict[str, Path], scale: float) -> None:
    heading(
        "Warm solves, in ms. Pairs are ours / IPOPT's.",
        "Sequence, Solved by IPOPT, Median, 99th percentile, IPOPT, Times faster, Power flow,"
        " Cold, Iterations, Cost gap, Gap to converged IPOPT, Violation in OpenDSS (pu)",
    )
    decisions = {}
    for name, path in paths.items():
        count, noon = max(4, round(scale * INTERVALS[name])), at_noon(path)
        model, cloud = open_model(noon.feeder_source()), under_cloud(path, count)
        against_ipopt(f"{name}, random", path, noon.problem(model), random_intervals(model, count))
        problem, intervals = cloud.problem(model), profile_intervals(cloud)
        decisions[name] = against_ipopt(f"{name}, cloud", path, problem, intervals, cloud)
    heading(
        "The default controller's whole decision under cloud, in ms.",
        "Feeder, Median, 99th percentile, One IPOPT solve, Times faster",
    )
    for name, cells in decisions.items():
        row(name, *cells)


def methods(paths: dict[str, Path], scale: float) -> None:
    heading("Other methods on the random sequence: median ms.", "Feeder, Default, OSQP, Paper")
    for name, path in paths.items():
        noon = at_noon(path)
        model = open_model(noon.feeder_source())
        problem, intervals = noon.problem(model), random_intervals(model, max(3, round(12 * scale)))
        ways = [(FeederSolver(problem), intervals), (FeederSolver(problem, qp="osqp"), intervals)]
        if problem.network.size < 200:
            ways.append((FeederSolver(problem, "paper"), intervals[:4]))
        medians = [f"{np.median(solve_all(*way)[1][1:]):.4g}" for way in ways]
        row(name, *[*medians, "not run"][:3])


def scaling(folder: Path, scale: float) -> None:
    heading(
        "Scaling, on the random sequence.",
        "Feeder, Nodes, Inverters, Median ms, Cold ms, Violation in OpenDSS (pu), Peak MB",
    )
    for name in ("ieee8500", "tenfold"):
        path = feeder_file(name, folder)
        noon = at_noon(path)
        model = open_model(noon.feeder_source())
        problem, intervals = noon.problem(model), random_intervals(model, max(4, round(60 * scale)))
        solutions, spent = solve_all(FeederSolver(problem), intervals)
        assert {solution.status for solution in solutions} == {"optimal"}
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        broken_pu = in_opendss(path, [(intervals[-1], solutions[-1])])[0]
        sizes = problem.network.size, len(problem.network.inverters.kva)
        row(
            name,
            *sizes,
            float(np.median(spent[1:])),
            f"{spent[0]:.0f}",
            f"{broken_pu:.0e}",
            peak_mb,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", nargs="+", choices=INTERVALS, default=list(INTERVALS))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the intervals to run")
    parser.add_argument("--only", choices=("scaling", "solvers", "methods"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        paths = {feeder: feeder_file(feeder, Path(name)) for feeder in options.feeders}
        if options.only in (None, "scaling"):  # first, so that the peak memory is its own
            scaling(Path(name), options.scale)
        if options.only in (None, "solvers"):
            solvers(paths, options.scale)
        if options.only in (None, "methods"):
            methods(paths, options.scale)


if __name__ == "__main__":
    main()
