"""The closed loop's speed: --help, a day on IEEE 37, a year on IEEE 123, and one step's parts.

python -m benchmarks.loop [--days N]
"""

import argparse
import math
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from voltpursuit.agent import Scenario, load_scenario
from voltpursuit.agent.loop.clock import times
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.record.agent_ledger import NO_LIMIT, AgentLedger, Interval
from voltpursuit.agent.record.plant_ledger import PlantLedger, Step
from voltpursuit.agent.record.recorder import Recorder
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.helics.agent_link import NativeLink
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.plant_link import PlantLink
from voltpursuit.federates.link import Terms
from voltpursuit.federates.signals import Setpoints

from .watch import SCENARIOS, Watched, repeated, verdict, watch

DAY = SCENARIOS / "ieee37_day.toml"


def help_s() -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "voltpursuit.agent", "--help"]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def step_parts(scenario: Scenario, folder: Path) -> dict[str, float]:
    """Mean milliseconds of each part of a step, each timed by itself on the same intervals."""
    spent = dict.fromkeys(("plant", "HELICS", "solve", "record"), 0.0)

    @contextmanager
    def timed(part: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        spent[part] += time.perf_counter() - began

    span = scenario.time
    model = open_model(scenario.feeder_source())
    plant = open_plant(scenario.plant_source(), scenario.plant_settings())
    pilot, intervals, steps = Dispatcher(scenario, model), [], []
    pilot.controller.warm_up()
    for time_s in times(span.start_s, span.stop_s, span.interval_s):
        with timed("plant"):
            state = plant.advance(time_s)
        with timed("solve"):
            reply = pilot.answer(state, "", None)
        with timed("plant"):
            steps.append(Step(plant.apply(reply.setpoints), ""))
        intervals.append(Interval(state, "", NO_LIMIT, reply, 0, False, 0.0))
    for ledger, entries in (
        (AgentLedger(scenario, model, pilot.problem, str, None), intervals),
        (PlantLedger(scenario, model, pilot.problem), steps),
    ):
        recorder = Recorder(folder, scenario, ledger, print)
        with timed("record"):
            for entry in entries:
                recorder.add(entry)
            recorder.close("finished")
    with closing(Broker(2)) as broker:
        terms = Terms("echo", broker.address, scenario.federation, span.start_s, span.interval_s)
        echo = multiprocessing.get_context("spawn").Process(target=_echo, args=(scenario, terms))
        echo.start()
        link = PlantLink(terms, model, reply.setpoints)
        link.join()
        following = [step.state.time_s for step in steps[1:]] + [math.inf]
        with timed("HELICS"):
            for (state, _), following_s in zip(steps, following, strict=True):
                link.exchange(state.time_s, state, following_s)
        link.leave()
        echo.join()
    return {part: 1000 * seconds / len(steps) for part, seconds in spent.items()}


def _echo(scenario: Scenario, terms: Terms) -> None:
    """An agent that answers at once."""
    link, span = NativeLink(terms, open_model(scenario.feeder_source())), scenario.time
    link.join()
    for time_s in times(span.start_s, span.stop_s, span.interval_s):
        seen = link.receive(time_s).measurement
        link.send(Setpoints(seen.pv_kw, seen.pv_kvar), "optimal", 0.0)
    link.leave()


def _show(title: str, seen: Watched) -> float:
    """Returns the most memory that any process took."""
    peaks = {role: max(mb for _, mb in samples) for role, samples in seen.memory_mb.items()}
    print(f"{title}: {seen.run.summary['intervals']} intervals in {seen.wall_s:.1f} s")
    for role, peak in peaks.items():
        print(f"  {role:9} {seen.cpu_s[role]:6.1f} s of CPU {peak:5.0f} MB at most")
    print(f"  The host held back {seen.stolen_s:.1f} s of CPU")
    return max(peaks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=365, help="of the year; 0 leaves it out")
    days = parser.parse_args().days
    quickest_s = min(help_s() for _ in range(3))
    print(f"--help: {quickest_s:.2f} s. Target 0.3 s: {verdict(quickest_s <= 0.3)}")
    # First, so that the commands below find the solver compiled.
    with tempfile.TemporaryDirectory() as folder:
        parts = step_parts(load_scenario(DAY), Path(folder))
    print("A step on IEEE 37:", ", ".join(f"{part} {ms:.2f} ms" for part, ms in parts.items()))
    runs = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(watch(DAY, Path(folder)))
    runs.sort(key=lambda run: run.wall_s)
    _show("A day on IEEE 37, start-up and report included; the median run", day := runs[2])
    print(f"  Five runs took {runs[0].wall_s:.1f} to {runs[-1].wall_s:.1f} s")
    print(f"  Target 10 s: {verdict(day.wall_s <= 10)}")
    if days:
        scenario = repeated("ieee37_day.toml", 96 * days, 900, name="ieee123_year")
        scenario["feeder"]["model"] = str(SCENARIOS / "ieee123_pv.dss")
        with tempfile.TemporaryDirectory() as folder:
            year = watch(scenario, Path(folder))
        peak_mb = _show(f"{days} copies of a day at 15 minutes on IEEE 123", year)
        if days >= 365:
            print(f"  Target 180 s and 400 MB: {verdict(year.wall_s <= 180 and peak_mb < 400)}")


if __name__ == "__main__":
    main()
