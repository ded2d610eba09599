"""The agent or the plant as a HELICS federate, with this process to itself."""

import gc
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ...federates.feeder import FeederModel
from ...federates.link import FederationError, Link, Terms
from ..loop.clock import Clock
from ..scenario import Scenario
from ..scenario.simulators import open_model
from .session import is_the_end, recorded


@dataclass(frozen=True)
class Host:
    """The process in which a federate runs."""

    broker: Callable[[], str]  # asked for its HOST:PORT once the federate is ready to join
    progress: Callable[[float], None] = lambda time_s: None
    alone: bool = True  # not one of the processes of `run`


def run_agent(scenario: Scenario, folder: Path, host: Host, warm: bool | Path = False) -> None:
    """Control the feeder until the scenario's end, writing to a folder that has been claimed.

    `warm` names the run whose last state to start from; True looks for one that was cut short.
    """
    from ..loop.agent import AgentLoop

    with closing(open_model(scenario.feeder_source())) as model:
        agent = AgentLoop(scenario, model, folder, alone=host.alone)
        with recorded(agent.recorder, scenario, agent.leave):
            agent.start(warm)
            terms = _terms(scenario, scenario.generator_names(model), host)
            agent.run(_agent_link(scenario, terms, model), host.progress)


def run_plant(scenario: Scenario, folder: Path, host: Host) -> None:
    """Simulate the feeder under the agent's setpoints, writing to a claimed folder."""
    from ...federates.helics.plant_link import PlantLink
    from ..loop.plant import PlantLoop

    realtime = scenario.realtime
    patience_s = scenario.time.step_s / realtime.speed if realtime.enabled else None
    with closing(PlantLoop(scenario, folder)) as plant:
        link = PlantLink(plant.model, plant.instructions, patience_s)
        with recorded(plant.recorder, scenario, lambda error: link.leave()):
            plant.recorder.give_notice(link.join(_terms(scenario, plant.generators, host)))
            clock = Clock(realtime, scenario.time.start_s)
            for tick in plant.ticks:
                clock.wait(tick.time_s)
                report = plant.advance(tick)
                try:
                    answer = link.exchange(tick, report)
                except FederationError as error:
                    if not is_the_end(error, scenario):
                        plant.go_safe()
                    raise
                plant.act(answer)
                host.progress(tick.time_s)
            link.finish(tick.decision_s)


def _terms(scenario: Scenario, generators: tuple[str, ...], host: Host) -> Terms:
    federation, realtime, time = scenario.federation, scenario.realtime, scenario.time
    if realtime.enabled:  # a peer that waits for the wall clock is not stuck
        timeout_s = federation.timeout_s + time.interval_s / realtime.speed
        federation = federation.model_copy(update={"timeout_s": timeout_s})
    # What was loaded so far stays for good; without this a full collection would walk it all,
    # in the middle of some interval.
    gc.freeze()
    return Terms(
        scenario.name,
        host.broker(),
        federation,
        time.start_s,
        time.interval_s,
        generators,
        scenario.limits.min_power_factor,
    )


def _agent_link(scenario: Scenario, terms: Terms, model: FeederModel) -> Link:
    if scenario.topics.foreign:
        from ...federates.helics.peers.link import open_link

        return open_link(scenario.topics, terms, model, scenario.path)
    from ...federates.helics.agent_link import NativeLink

    return NativeLink(terms, model)
