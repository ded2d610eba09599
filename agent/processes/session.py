"""What the agent's loop and the plant's have in common: who they report to, and how they end."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ...federates.feeder import FeederModel
from ...federates.link import PeerLeft, Terms
from ...solver.errors import VoltpursuitError
from ..record.recorder import Recorder
from ..scenario import Scenario
from .interrupts import shielded

LOG = logging.getLogger("voltpursuit")


@dataclass(frozen=True)
class Host:
    """The process in which a federate runs."""

    broker: Callable[[], str]  # asked for its HOST:PORT once the federate is ready to join
    progress: Callable[[float], None] = lambda time_s: None
    alone: bool = True  # not one of the processes of `run`


def make_terms(scenario: Scenario, model: FeederModel, host: Host) -> Terms:
    federation, realtime, time = scenario.federation, scenario.realtime, scenario.time
    if realtime.enabled:  # a peer that waits for the wall clock is not stuck
        timeout_s = federation.timeout_s + time.interval_s / realtime.speed
        federation = federation.model_copy(update={"timeout_s": timeout_s})
    generators = scenario.generator_names(model)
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


def give_notice(recorder: Recorder[Any], notices: tuple[str, ...]) -> None:
    recorder.notices.extend(notices)
    for notice in notices:
        LOG.info("Note: %s", notice)


def is_the_end(failure: BaseException, scenario: Scenario) -> bool:
    """A peer's leaving ends a run that has no end of its own: another program's, unless stated."""
    time = scenario.time
    unstated = scenario.topics.foreign and "stop" not in time.model_fields_set
    return isinstance(failure, PeerLeft) and (time.stop_s is None or unstated)


@contextmanager
def recorded(
    recorder: Recorder[Any], scenario: Scenario, leave: Callable[[str | None], None]
) -> Iterator[None]:
    """However the body ends, leave the federation and close the record, saying how it ended."""
    state, error = "finished", None
    try:
        yield
    except KeyboardInterrupt:
        state = "interrupted"
        raise
    except BaseException as failure:
        if is_the_end(failure, scenario):
            give_notice(recorder, ("The run ended because the other side left the federation.",))
            return
        named = isinstance(failure, VoltpursuitError)
        state, error = "failed", str(failure) if named else repr(failure)
        raise
    finally:
        with shielded():
            leave(error)
            recorder.close(state, error)
        if state == "finished" and recorder.trouble:
            raise VoltpursuitError(
                f"The run reached its end, but its record is incomplete: {recorder.trouble}."
            )
