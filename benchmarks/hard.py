"""The default controller's decisions where they are hard: limits in conflict, taps and batteries.

python -m benchmarks.hard [--scale SHARE]
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from voltpursuit.agent import Scenario
from voltpursuit.solver.arrays import Floats

from .studies import SCENARIOS, shared_scenario, study
from .tables import heading, row

HOUR, CONFLICT = "IEEE 8500, one hour", "IEEE 8500, limits in conflict"
EVERY_MINUTE = {"time": {"step_s": 60}}
CLOUD = {"profiles": {"irradiance": {"file": str(SCENARIOS / "cloud.csv")}}}


def runs(folder: Path) -> Iterator[tuple[str, Scenario]]:
    yield HOUR, shared_scenario("ieee8500_hour")
    yield CONFLICT, shared_scenario("ieee8500_conflict")
    free = folder / "ieee8500_regulated.dss"
    free.write_text(f'Redirect "{SCENARIOS / "ieee8500_pv.dss"}"\nSet ControlMode=Static\nSolve\n')
    regulated = shared_scenario("ieee8500_hour", CLOUD, {"feeder": {"model": str(free)}})
    yield "IEEE 8500, cloud, taps free", regulated
    commanded = {"control": {"taps": True, "capacitors": True}}
    yield "IEEE 8500, cloud, taps commanded", shared_scenario("ieee8500_hour", CLOUD, commanded)
    yield "IEEE 123, cloud, taps free", shared_scenario("ieee123_regulated", EVERY_MINUTE)
    yield "IEEE 34, cloud, taps commanded", shared_scenario("ieee34_taps")
    yield "IEEE 37, a day", shared_scenario("ieee37_day")
    yield "IEEE 37, a day with batteries", shared_scenario("ieee37_storage")


def shortened(scenario: Scenario, scale: float) -> Scenario:
    span = scenario.time
    intervals = max(2, round(scale * (span.stop_s - span.start_s) / span.interval_s))
    minutes = round((span.start_s + intervals * span.interval_s) / 60)
    stop = f"{minutes // 60}:{minutes % 60:02}"
    return scenario.model_copy(update={"time": span.model_copy(update={"stop": stop})})


def decisions_heading(title: str) -> None:
    heading(
        f"{title} Raw times in ms; the first decision is cold and counts only as itself.",
        "Run | Decisions | Tap operations | First | Feasible: median | 99th percentile"
        " | 99th / median | Infeasible | Their median | Their 99th percentile | Worst",
    )


def decisions_row(label: str, statuses: Sequence[str], spent_ms: Floats, operations: int) -> None:
    infeasible, later_ms = np.array(statuses[1:]) == "infeasible", spent_ms[1:]
    easy, hard = (
        [*np.percentile(ms, [50, 99])] if len(ms) else ["", ""]
        for ms in (later_ms[~infeasible], later_ms[infeasible])
    )
    tail = "" if infeasible.all() else easy[1] / easy[0]
    counts = len(spent_ms), operations
    row(label, *counts, spent_ms[0], *easy, tail, infeasible.sum(), *hard, later_ms.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0, help="share of the intervals to run")
    scale, spent_ms = parser.parse_args().scale, {}
    logging.disable(logging.WARNING)
    decisions_heading("Hard decisions.")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        for label, scenario in runs(Path(folder)):
            done = study(shortened(scenario, scale))
            spent_ms[label] = 1000 * np.array([decision.solve_s for decision in done.decisions])
            statuses = [decision.status for decision in done.decisions]
            decisions_row(label, statuses, spent_ms[label], done.tap_operations)
    heading(
        "Limits in conflict on IEEE 8500, the first decision included.",
        "Decision | ms | Times the median of the feasible hour",
    )
    for name, ms in ("Median", np.median(spent_ms[CONFLICT])), ("Worst", spent_ms[CONFLICT].max()):
        row(name, ms, ms / np.median(spent_ms[HOUR]))


if __name__ == "__main__":
    main()
