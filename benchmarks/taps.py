"""Commanded taps and capacitors, as OpenDSS measures them: python -m benchmarks.taps [PART].

The parts are loops, optimum, speed and reduction. Times are CPU times, compared within one run.
"""

import itertools
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from voltpursuit.agent.commands.solve.positions import place
from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.control.positions.terms import Commanded
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions

from .studies import SCENARIOS, shared_scenario, study

WATCHED = {"control": {"taps": False, "capacitors": False}}
COMMANDED = {"control": {"taps": True, "capacitors": True}}
LOOPS = {
    "ieee37_taps": (),
    "ieee123_taps": (),
    "ieee34_taps": (),
    "ieee34_taps, every 60 s": ({"time": {"interval_s": 60}},),
}
LOADS_AND_SUN = ((0.35, 1.0), (0.35, 0.0), (0.55, 0.5), (0.7, 1.0), (0.95, 0.05))
# A load whose P falls by 0.8% and whose Q by 3% for each 1% of voltage, over the whole band.
CVR_LOADS = "BatchEdit Load..* model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.85 vmaxpu=1.15"
REDUCED = (
    ("IEEE 123", "123Bus/IEEE123Master.dss", 300, "as published", ""),
    ("IEEE 123", "123Bus/IEEE123Master.dss", 300, "CVR factor 0.8", CVR_LOADS),
    ("IEEE 8500", "8500-Node/Master.dss", 1800, "as published", ""),
    ("IEEE 8500", "8500-Node/Master.dss", 3600, "CVR factor 0.8", CVR_LOADS),
)


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def loops() -> None:
    heading("Scenario", "Devices", "Steps outside", "Curtailed", "Operations")
    for name, changes in LOOPS.items():
        for label, keys in (("as in the model", WATCHED), ("commanded", {})):
            found = study(shared_scenario(name.split(",")[0], *changes, keys))
            outside = f"{found.outside} of {len(found.lowest_pu)}"
            row(name, label, outside, f"{found.curtailed:.2%}", found.summary["operations"])


def optimum() -> None:
    """Against every one of IEEE 37's 1089 positions, with a price on losses."""
    heading("Load", "Sun", "Cost", "Least of all positions", "Gap")
    scenario = shared_scenario("ieee37_taps", {"cost": {"losses": 1.0}})
    with closing(open_model(scenario.feeder_source())) as model:
        problem, state = scenario.problem(model), model.state
        every = itertools.product(*(control.positions for control in model.controls))
        problems = [replace(problem, network=model.network_at(np.array(x))) for x in every]
        for load, sun in LOADS_AND_SUN:
            now = Conditions(load / 0.35 * state.demand_kva, sun * state.available_kw)
            placed = place(model, problem, now, Commanded((0, 1), 0.0)).problem
            cost, least = FeederSolver(placed).solve(now).cost, np.inf
            for other in problems:
                found = FeederSolver(other).solve(replace(now, optional=True))
                least = min(least, np.inf if found.status == "infeasible" else found.cost)
            row(load, sun, f"{cost:.3f}", f"{least:.3f}", f"{cost / least - 1:+.2%}")


def decision_times(name: str, *changes: dict) -> tuple[np.ndarray, np.ndarray]:
    """The CPU time of each decision after the first, and whether it moved a device."""
    scenario = shared_scenario(name, *changes)
    span, times, moves, last = scenario.time, [], [], None
    with (
        closing(open_model(scenario.feeder_source())) as model,
        closing(open_plant(scenario.plant_source(), scenario.plant_settings())) as plant,
    ):
        controller = Controller(model, scenario.problem(model), scenario.control_settings(model))
        controller.warm_up()
        for time_s in np.arange(span.start_s, span.stop_s, span.interval_s).tolist():
            measured, began = plant.advance(time_s), time.process_time()
            setpoints = controller.decide(measured).setpoints
            times.append(time.process_time() - began)
            moves.append(not np.array_equal(setpoints.positions, last, equal_nan=last is not None))
            last = setpoints.positions
            plant.apply(setpoints)
    return np.array(times[1:]), np.array(moves[1:])


def speed() -> None:
    heading("A decision that moves nothing", "Watched: median, mean", "Commanded", "Ratios")
    warm_s = 0.0
    for name in ("ieee37_taps", "ieee123_taps", "ieee34_taps", "ieee8500_hour"):
        (watched, _), (times, moved) = (decision_times(name, k) for k in (WATCHED, COMMANDED))
        before, after = (np.array([np.median(t), t.mean()]) for t in (watched, times[~moved]))
        cells = ("{:.2f}, {:.2f} ms".format(*1e3 * pair) for pair in (before, after))
        row(name, *cells, "{:.2f}, {:.2f}".format(*after / before))
        warm_s = before[0]

    heading("IEEE 8500 at noon, from", "Status", "Curtailed", "Time", "Warm intervals")
    scenario, random = shared_scenario("ieee8500_noon", COMMANDED), np.random.default_rng(0)
    with closing(open_model(scenario.feeder_source())) as model:
        chosen, state = scenario.commanded(model).controls, model.state
        problem, now = scenario.problem(model), Conditions(state.demand_kva, state.available_kw)
        picks = {"the lowest positions": min, "the highest": max}
        picks |= {f"random ones, {number}": random.choice for number in range(1, 4)}
        for label, pick in picks.items():
            start = state.positions.copy()
            start[list(chosen)] = [pick(model.controls[k].positions) for k in chosen]
            far_off, began = replace(problem, network=model.network_at(start)), time.process_time()
            placed = place(model, far_off, now, Commanded(chosen, 0.0), start)
            found = FeederSolver(placed.problem).solve(now)
            seconds, lost_kw = time.process_time() - began, (now.available_kw - found.p_kw).sum()
            row(
                label,
                found.status,
                f"{lost_kw:.1f} kW",
                f"{seconds:.2f} s",
                round(seconds / warm_s),
            )


def reduction() -> None:
    """A day with no PV, on the feeders' own loads and on voltage-dependent ones."""
    heading("Feeder", "Loads", "Devices", "Source, kWh", "Losses", "Saved", "Outside", "Operations")
    for feeder, file, step_s, loads, edit in REDUCED:
        with tempfile.TemporaryDirectory() as folder:
            path, master = Path(folder, "reduced.dss"), SCENARIOS.parent / "data/opendss" / file
            path.write_text(
                f'Redirect "{master}"\n{edit}\nSet MaxIterations=200 MaxControlIter=200\n'
            )
            keys = {
                "feeder": {"model": str(path)},
                "time": {"step_s": step_s, "interval_s": step_s},
                "cost": {"generation": {"linear": 1.0}},
            }
            scenario = shared_scenario("ieee37_taps", keys, COMMANDED)
            own, ours = (study(scenario, controller).summary for controller in ("none", "agent"))
        for label, found in (("own controls", own), ("commanded", ours)):
            energy = (f"{found[key]:,.0f}" for key in ("source_kwh", "losses_kwh"))
            saved = f"{1 - found['source_kwh'] / own['source_kwh']:.2%}"
            outside = f"{found['steps_outside']} of {found['steps']}"
            row(feeder, loads, label, *energy, saved, outside, found["operations"])


if __name__ == "__main__":
    for part in (loops, optimum, speed, reduction):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
