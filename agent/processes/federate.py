"""The agent or the plant as a HELICS federate, with this process to itself."""

import gc
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from ...federates.feeder import FeederModel
from ...federates.link import FederatedLink, FederationError, PeerLeft, Terms
from ...federates.signals import Setpoints
from ..loop.clock import Clock
from ..scenario import Scenario
from ..scenario.simulators import open_model
from ..scenario.terms import agent_terms, federation_terms
from .session import is_the_end, lasting, recorded

LOG = logging.getLogger("voltpursuit.agent")
RELEASE_S = 5.0  # how long the safe state waits for a peer, beyond that peer's usual pace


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

    default_stop_s, scenario = scenario.time.stop_s, lasting(scenario)
    idle_stop_s = default_stop_s if default_stop_s and scenario.time.stop_s is None else math.inf
    with closing(open_model(scenario.feeder_source())) as model:
        agent = AgentLoop(scenario, model, folder, alone=host.alone)
        with recorded(agent.recorder, scenario, agent.leave):
            agent.start(warm)
            terms = agent_terms(scenario, _broker(host), model)
            link = _agent_link(scenario, replace(terms, idle_stop_s=idle_stop_s), model)
            with _released(link, agent.safe_state, scenario):
                agent.run(link, host.progress)


def run_plant(scenario: Scenario, folder: Path, host: Host) -> None:
    """Simulate the feeder under the agent's setpoints, writing to a claimed folder."""
    from ...federates.helics.plant_link import PlantLink
    from ..loop.plant import PlantLoop

    realtime = scenario.realtime
    patience_s = scenario.time.step_s / realtime.speed if realtime.enabled else None
    with closing(PlantLoop(scenario, folder)) as plant:
        link = PlantLink(plant.model, plant.instructions, patience_s)
        with recorded(plant.recorder, scenario, lambda error: link.leave()):
            terms = federation_terms(scenario, _broker(host), plant.generators)
            plant.recorder.give_notice(link.join(terms))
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


@contextmanager
def _released(link: FederatedLink, safe: Setpoints, scenario: Scenario) -> Iterator[None]:
    """However the body ends, send the safe state. A second Ctrl-C cuts the wait for that short."""
    realtime, span = scenario.realtime, scenario.time
    patience_s = RELEASE_S + (span.interval_s / realtime.speed if realtime.enabled else 0.0)
    sent = False
    try:
        yield
        sent = link.release(safe, patience_s, span.stop_s)  # the last setpoints hold until then
    except FederationError as error:  # the peers have been waited for already
        sent = link.release(safe, 0.0) or isinstance(error, PeerLeft)
        raise
    except BaseException:
        sent = link.release(safe, patience_s)
        raise
    finally:
        if not sent:
            LOG.warning("The safe state could not be sent: the peer may keep the last setpoints.")


def _broker(host: Host) -> str:
    # What was loaded so far stays for good; without this a full collection would walk it all,
    # in the middle of some interval.
    gc.freeze()
    return host.broker()


def _agent_link(scenario: Scenario, terms: Terms, model: FeederModel) -> FederatedLink:
    if scenario.topics.foreign:
        from ...federates.helics.peers.link import open_link
        from ...federates.helics.peers.sidefiles import oedisi_terms

        if scenario.topics.profile == "oedisi":
            terms = oedisi_terms(terms, Path.cwd())
        return open_link(scenario.topics, terms, model, scenario.path)
    from ...federates.helics.agent_link import NativeLink

    return NativeLink(terms, model)
