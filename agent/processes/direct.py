"""A whole run in this process, with no broker."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ...federates.direct import DirectLink
from ..loop.agent import AgentLoop
from ..loop.plant import PlantLoop
from ..loop.repeats import Repeats, log_line
from ..record.entries import Interval
from ..scenario import Scenario
from ..scenario.simulators import open_model
from .session import recorded


def run_direct(
    scenario: Scenario,
    folder: Path,
    progress: Callable[[float], None] = lambda time_s: None,
    on_interval: Callable[[Interval], None] | None = None,
) -> None:
    """The plant and the agent, in turn, writing to a folder that has been claimed."""
    log = log_line if scenario.realtime.enabled else Repeats().log
    with (
        closing(open_model(scenario.feeder_source())) as model,
        closing(PlantLoop(scenario, folder, log=log, model=model)) as plant,
        recorded(plant.recorder, scenario),
    ):
        agent = AgentLoop(scenario, model, folder, log, on_interval=on_interval)
        with recorded(agent.recorder, scenario, agent.leave):
            agent.start()
            link = DirectLink(plant, model, scenario.generator_names(model))
            agent.run(link, progress)
            link.catch_up()


def run_without_agent(scenario: Scenario, folder: Path, controller: str = "none") -> None:
    """The plant alone, with no control or with IEEE 1547's local curves: "volt_var"."""
    with (
        closing(PlantLoop(scenario, folder, controller, Repeats().log)) as plant,
        recorded(plant.recorder, scenario),
    ):
        for tick in plant.ticks:
            plant.advance(tick)
            plant.act(None)
