"""Where a warm solve and a whole decision spend their time, on IEEE 123 under cloud.

python -m benchmarks.breakdown
"""

import cProfile
import pstats
import time
from collections.abc import Callable
from pathlib import Path

from threadpoolctl import threadpool_limits

from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.solver.opf.feeder import FeederSolver

from .speed_cases import feeder_file, profile_intervals, under_cloud
from .tables import heading, row

MINUTES, PASSES = 240, 7
KERNELS = {
    "Power flows": ("sweep_flow",),
    "Gradients": ("sweep_adjoint", "linearise"),
    "Subproblems": ("solve_dual", "least_value", "nearest"),
}


def split(label: str, start: Callable[[], Callable[..., object]], inputs: list[object]) -> None:
    """The kernels are timed by the profiler. The whole is not, since it would slow Python."""
    wholes, profiles = [], []
    for _ in range(PASSES):
        for profile in (None, cProfile.Profile()):
            call = start()
            call(inputs[0])
            if profile:
                profile.enable()
            began = time.perf_counter()
            for given in inputs[1:]:
                call(given)
            if profile:
                profile.disable()
                profiles.append(pstats.Stats(profile).get_stats_profile().func_profiles)
            else:
                wholes.append(time.perf_counter() - began)
    per_us = 1e6 / (len(inputs) - 1)
    parts = [min(sum(p[n].tottime for n in names) for p in profiles) for names in KERNELS.values()]
    flows = int(profiles[0]["sweep_flow"].ncalls) / (len(inputs) - 1)
    seconds = [min(wholes), *parts, min(wholes) - sum(parts)]
    row(label, flows, *(round(per_us * each) for each in seconds))


def main() -> None:
    cloud = under_cloud(feeder_file("ieee123", Path()), MINUTES)
    model, span = open_model(cloud.feeder_source()), cloud.time
    problem, settings = cloud.problem(model), cloud.control_settings()
    plant = open_plant(cloud.plant_source(), cloud.plant_settings())
    controller, measurements = Controller(model, problem, settings), []
    for minute in range(MINUTES):
        measurements.append(plant.advance(span.start_s + 60 * minute))
        plant.apply(controller.decide(measurements[-1]).setpoints)
    conditions = [interval.conditions for interval in profile_intervals(cloud)]
    heading(
        "Mean µs.",
        " | ".join(["Call", "Power flows solved", "Whole", *KERNELS, "Python and numpy"]),
    )
    with threadpool_limits(1):
        split("Solve", lambda: FeederSolver(problem).solve, conditions)
        split("Decision", lambda: Controller(model, problem, settings).decide, measurements)


if __name__ == "__main__":
    main()
