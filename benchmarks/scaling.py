"""How the solver's time grows with the feeder, and what a tap move costs.

python -m benchmarks.scaling [--scale SHARE]

Times are of the processor, on the random sequence. The large feeder is synthetic.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.controls import TAP_STEP
from voltpursuit.federates.feeder import FeederModel
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.arrays import Floats
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions, Problem
from voltpursuit.solver.solution import Solution

from .large_feeder import COPIES, copy_of, write_large_feeder
from .speed import in_opendss
from .speed_cases import at_noon, feeder_file, random_intervals, under_cloud
from .tables import heading, row

INTERVALS, IN_CONFLICT, COLD_STARTS = 100, 12, 3
NARROW_BAND = 1.0, 1.02  # pu, which no setpoints can hold


class Times(NamedTuple):
    """In ms."""

    cold: float
    warm: float
    slowest: float
    first_conflict: float
    conflict: float


def timed(calls: Sequence[Callable[[], Solution]]) -> tuple[list[str], Floats]:
    """The status and the ms of each. The solutions would fill the memory that is being measured."""
    statuses, spent = [], []
    for call in calls:
        began = time.process_time()
        statuses.append(call().status)
        spent.append(1000 * (time.process_time() - began))
    return statuses, np.array(spent)


def in_sequence(solver: FeederSolver, given: Sequence[Conditions], status: str) -> Floats:
    statuses, spent = timed([partial(solver.solve, conditions) for conditions in given])
    assert set(statuses) == {status}
    return spent


def tap_move(model: FeederModel, problem: Problem, given: Sequence[Conditions]) -> float:
    """What a move adds to an interval, in warm solves. Each tap in turn goes down a step and back.

    It counts the new network, the solver's update and the longer solve.
    """
    taps = np.flatnonzero(model.controls.of_kind("tap"))
    held, moving = FeederSolver(problem), FeederSolver(problem)

    def after_move(k: int) -> Solution:
        positions = model.state.positions.copy()
        positions[taps[k // 2 % len(taps)]] -= TAP_STEP * (k % 2)
        moving.update(replace(problem, network=model.network_at(positions)))
        return moving.solve(given[k])

    pairs = [(partial(held.solve, now), partial(after_move, k)) for k, now in enumerate(given)]
    spent = timed([call for pair in pairs for call in pair])[1].reshape(-1, 2)
    without, with_move = np.median(spent[2:], axis=0)
    return float(with_move / without - 1.0)


def coupling(solver: FeederSolver, now: Conditions, optimum: Solution) -> str:
    """What the binding voltages of the first copy owe to its own setpoints, and to the others'."""
    network, size = solver.problem.network, np.abs(optimum.voltages)
    in_first = np.array([copy_of(bus) == 0 for bus in network.probes.bus])
    binding = np.flatnonzero(in_first & (size > solver.problem.v_max - 1e-5))
    own, rises = np.array([copy_of(name) == 0 for name in network.inverters.names]), []
    for released in own, ~own:
        p_kw = np.where(released, now.available_kw, optimum.p_kw)
        point = solver.voltages(now.demand_kva, Setpoints(p_kw, optimum.q_kvar * ~released))
        assert point is not None
        rises.append(np.median(point.magnitudes[binding] - size[binding]))
    return (
        f"The {len(binding)} binding voltages of one copy rise by a median of {rises[0]:.4f} pu if"
        f" its own inverters are released, and by {rises[1]:.4f} pu if the other copies' are."
    )


def measure(name: str, path: Path, scale: float) -> tuple[Times, str]:
    """Print one row. Returns its times and, for the large feeder, how it is coupled."""
    threadpool_limits(1)
    noon = at_noon(path)
    model = open_model(noon.feeder_source())
    problem, intervals = (
        noon.problem(model),
        random_intervals(model, max(6, round(scale * INTERVALS))),
    )
    given, solver = [interval.conditions for interval in intervals], FeederSolver(problem)
    solver.warm_up()
    warm = in_sequence(solver, given, "optimal")[1:]
    last = solver.solve(given[-1])
    coupled = coupling(solver, given[-1], last) if name == "large" else ""
    del solver
    cold = timed([lambda: FeederSolver(problem).solve(given[0])] * COLD_STARTS)[1]
    v_min, v_max = (np.full(len(problem.v_max), pu) for pu in NARROW_BAND)
    narrow = replace(under_cloud(path, 1).problem(model), v_min=v_min, v_max=v_max)
    conflict = in_sequence(FeederSolver(narrow), given[:IN_CONFLICT], "infeasible")
    times = Times(
        np.median(cold), *np.percentile(warm, [50, 99]), conflict[0], np.median(conflict[1:])
    )
    move = tap_move(model, problem, given)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    model.close()
    broken_pu = in_opendss(path, [(intervals[-1], last)])[0]
    sizes = problem.network.size, len(problem.network.inverters.kva)
    row(name, *sizes, *times, f"{move:.2f}", peak_mb, f"{broken_pu:.0e}")
    return times, coupled


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="share of the intervals to run")
    scale = parser.parse_args().scale
    heading(
        "Scaling, in ms.",
        "Feeder | Nodes | Inverters | Cold | Warm median | 99th percentile | In conflict, first"
        " | In conflict, median | Tap move, in warm solves | Peak MB | Violation in OpenDSS (pu)",
    )
    # Each call has a process of its own, and so its own peak of memory.
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, max_tasks_per_child=1) as own,
    ):
        paths = {feeder: feeder_file(feeder, Path(name)) for feeder in ("ieee123", "ieee8500")}
        paths["large"] = own.submit(write_large_feeder, Path(name)).result()
        _, (one, _), (many, coupled) = own.map(partial(measure, scale=scale), paths, paths.values())
    row("large / ieee8500", COPIES, COPIES, *(f"{x:.1f}" for x in np.divide(many, one)), "", "", "")
    print(f"\n{coupled}")


if __name__ == "__main__":
    main()
