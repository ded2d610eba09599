"""What a sweep adds to its simulations, how it scales to two workers, and whether it stays flat.

python -m benchmarks.sweep            # cost of a case, and two workers against one
python -m benchmarks.sweep --long     # 1200 cases: time per case and memory, by quarters
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import psutil
import pyarrow.parquet as pq

from voltpursuit.agent import Scenario, load_scenario, sweep
from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.loop.clock import ticks
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.agent.studies.cases import Grid
from voltpursuit.federates.feeder import PlantSettings

from .studies import shared_scenario
from .tables import heading, row


class Sample(NamedTuple):
    wall_s: float
    cpu_s: float  # of this process and its children
    memory_mb: list[float]  # of this process, then of each child


def sample() -> Sample:
    family = [psutil.Process(), *psutil.Process().children()]
    cpu_s = sum(sum(process.cpu_times()[:4]) for process in family)
    return Sample(time.perf_counter(), cpu_s, [one.memory_info().rss / 1e6 for one in family])


def bare(scenario: Scenario, controller: str, settings: PlantSettings) -> None:
    """The simulator and the controller alone: no link, record or profile reading."""
    settings = replace(settings, volt_var=controller == "volt_var")
    with closing(open_plant(scenario.plant_source(), settings)) as plant:
        if controller != "agent":
            for tick in ticks(scenario.time):
                plant.advance(tick.time_s)
            return
        with closing(open_model(scenario.feeder_source())) as model:
            agent = Controller(model, scenario.problem(model), scenario.control_settings())
            for tick in ticks(scenario.time):
                plant.apply(agent.decide(plant.advance(tick.time_s), None).setpoints)


def all_bare(scenario: Scenario) -> tuple[Sample, Sample]:
    grid, sites = Grid(scenario), scenario.fleet_sites()
    cases = [(grid.scenario(case).with_sites(sites), case.controller) for case in grid]
    settings = scenario.plant_settings()
    bare(cases[0][0], "agent", settings)  # loads the solver
    began = sample()
    for case in cases:
        bare(*case, settings)
    return began, sample()


def swept(scenario: Scenario, out: Path, workers: int, marks: int = 1) -> list[Sample]:
    """At the call, at `marks` + 1 even counts of cases from the third on, and at the return."""
    samples = [sample()]

    def mark(done: int, total: int) -> None:
        if done in {3 + (total - 3) * part // marks for part in range(marks + 1)}:
            samples.append(sample())

    done = sweep(scenario, out, workers=workers, progress=mark)
    assert done.summary["finished"] == done.summary["cases"]
    return [*samples, sample()]


def between(first: Sample, last: Sample, count: int = 1) -> tuple[float, float]:
    return (last.wall_s - first.wall_s) / count, (last.cpu_s - first.cpu_s) / count


def short(folder: Path) -> None:
    scenario = shared_scenario("ieee123_hosting")
    count = sum(1 for _ in Grid(scenario))
    alone = between(*all_bare(scenario), count)
    one, two = (swept(scenario, folder / str(workers), workers) for workers in (1, 2))
    heading(
        f"{count} cases. Pairs are wall time and CPU time.",
        "A case | Seconds | Over a bare simulation | Speed on two workers",
    )
    row("A bare simulation", "{:.3f}, {:.3f}".format(*alone), "", "")
    for name, (first, last), cases in (
        ("With start-up and report", (0, -1), count),
        ("Once running", (1, -2), count - 3),
    ):
        each = between(one[first], one[last], cases)
        pair = between(two[first], two[last], cases)
        over = f"{each[0] / alone[0]:.2f}, {each[1] / alone[1]:.2f}"
        row(name, "{:.3f}, {:.3f}".format(*each), over, each[0] / pair[0])
    tables = [pq.read_table(folder / name / "results.parquet") for name in "12"]
    print("\nIdentical results:", tables[0].equals(tables[1]))


def long(folder: Path) -> None:
    """The seed varies slowest, so that every quarter has the same mix of cases."""
    lists = shared_scenario("ieee123_hosting").sweep or {}
    tables = shared_scenario("ieee123_hosting").resolved()
    tables["sweep"] = {"fleet.seed": None} | lists | {"fleet.seed": range(100)}
    samples = swept(load_scenario(tables), folder, 2, marks=4)[1:-1]
    heading("A case, by quarters.", "Quarter | Wall s | CPU s | MB: this process, each worker")
    for number, (first, last) in enumerate(pairwise(samples), 1):
        row(number, *between(first, last, 299), ", ".join(f"{mb:.0f}" for mb in last.memory_mb))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true")
    with tempfile.TemporaryDirectory() as scratch:
        (long if parser.parse_args().long else short)(Path(scratch))
