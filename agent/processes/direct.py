"""A whole run in this process, with no broker. Each function returns the run's totals."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeAlias

from ...federates.direct import DirectLink
from ...federates.feeder import FeederModel
from ...federates.link import Answer
from ...federates.signals import Measurement, Setpoints
from ..loop.agent import AgentLoop
from ..loop.clock import Clock
from ..loop.plant import PlantLoop
from ..loop.repeats import Repeats, log_line
from ..record.entries import Interval
from ..record.recorder import Recorder
from ..record.setpoint_ledger import SetpointLedger
from ..scenario import Scenario
from ..scenario.simulators import open_model
from .session import recorded

# Given the plant's model, these make what is shown each of its steps, and what answers a report.
Watcher: TypeAlias = Callable[[FeederModel], Callable[[Measurement], None]]
Decider: TypeAlias = Callable[[FeederModel], Callable[[Measurement], Setpoints]]


def run_direct(
    scenario: Scenario,
    folder: Path,
    progress: Callable[[float], None] = lambda time_s: None,
    on_interval: Callable[[Interval], None] | None = None,
    watcher: Watcher | None = None,
) -> dict[str, Any]:
    """The plant and the agent, in turn, writing to a folder that has been claimed."""
    log = log_line if scenario.realtime.enabled else Repeats().log
    with (
        closing(open_model(scenario.feeder_source())) as model,
        closing(PlantLoop(scenario, folder, log=log, model=model)) as plant,
        recorded(plant.recorder, scenario),
    ):
        _watch(plant, watcher)
        agent = AgentLoop(scenario, model, folder, log, on_interval=on_interval)
        with recorded(agent.recorder, scenario, agent.leave):
            agent.start()
            link = DirectLink(plant, model, scenario.generator_names(model))
            agent.run(link, progress)
            link.catch_up()
    return agent.recorder.totals() | plant.recorder.totals()


def run_without_agent(
    scenario: Scenario, folder: Path, controller: str = "none", watcher: Watcher | None = None
) -> dict[str, Any]:
    """The plant alone, with no control or with IEEE 1547's local curves: "volt_var"."""
    with (
        closing(PlantLoop(scenario, folder, controller, Repeats().log)) as plant,
        recorded(plant.recorder, scenario),
    ):
        _watch(plant, watcher)
        for tick in plant.ticks:
            plant.advance(tick)
            plant.act(None)
    return plant.recorder.totals()


def run_own(
    scenario: Scenario,
    folder: Path,
    name: str,
    decider: Decider,
    progress: Callable[[float], None] = lambda time_s: None,
    watcher: Watcher | None = None,
) -> dict[str, Any]:
    """The plant under a user's controller, behind the same meters and losses as the agent."""
    with (
        closing(PlantLoop(scenario, folder, name, Repeats().log)) as plant,
        recorded(plant.recorder, scenario),
    ):
        _watch(plant, watcher)
        decide, clock = decider(plant.model), Clock(scenario.realtime, scenario.time.start_s)
        ledger = SetpointLedger(plant.model.network.inverters.names)
        recorder = Recorder(folder, scenario, ledger, lambda trouble: None, name)
        with recorded(recorder, scenario):
            for tick in plant.ticks:
                clock.wait(tick.time_s)
                answer = None
                if (report := plant.advance(tick)) is not None:
                    answer = Answer(tick.time_s, decide(report))
                    recorder.add((tick.time_s, report.available_kw, answer.setpoints))
                plant.act(answer)
                progress(tick.time_s)
    return plant.recorder.totals()


def _watch(plant: PlantLoop, watcher: Watcher | None) -> None:
    if watcher is not None:
        watch = watcher(plant.model)
        plant.recorder.on_entry = lambda step: watch(step.state)
