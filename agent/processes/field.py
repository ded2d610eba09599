"""The agent on real devices, and the plant served as such devices, each in a process of its own."""

import datetime as dt
import gc
import logging
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import tomli_w

from ...federates.link import Answer
from ...federates.signals import COMMANDS, Setpoints, to_vectors
from ...federates.sunspec.link import FieldLink
from ...federates.sunspec.served import ServedFeeder
from ...federates.sunspec.settings import Devices
from ...solver.errors import InputError
from ..loop.agent import AgentLoop
from ..loop.clock import Clock
from ..loop.plant import PlantLoop
from ..record.files import write_file
from ..scenario import Scenario
from ..scenario.field import field_plan, from_now, rehearsal
from ..scenario.simulators import open_model
from .session import recorded

LOG = logging.getLogger("voltpursuit")
RESPONSE_S = 0.025  # of wall time: how soon a served device acts on its registers
HEADING = "# Written by `voltpursuit plant --sunspec` for its simulated devices.\n"


def run_pilot(scenario: Scenario, folder: Path, progress: Callable[[float], None]) -> None:
    """Decide for the devices of [field] until interrupted, writing to a claimed folder."""
    now = dt.datetime.now(dt.UTC)
    scenario = from_now(scenario, now)
    clock = Clock(scenario.realtime, scenario.time.start_s + now.microsecond / 1e6, skips=True)
    with closing(open_model(scenario.feeder_source())) as model:
        agent = AgentLoop(scenario, model, folder, alone=True)
        with recorded(agent.recorder, scenario, agent.leave):
            plan = field_plan(scenario, model, agent.safe_state)
            agent.start()
            gc.freeze()  # lest a full collection walk all that is loaded, in some interval
            patience_s = scenario.federation.join_timeout_s
            link = FieldLink(plan, model, clock.due, agent.recorder.give_notice, patience_s)
            agent.run(link, progress, clock)


def serve_plant(
    scenario: Scenario,
    folder: Path,
    address: tuple[str, int],
    pilot_file: Path,
    progress: Callable[[float], None],
) -> None:
    """Play a scenario by the wall clock, under whatever is written to its devices."""
    played = _as_devices(scenario)
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it logs each client that hangs up
    with (
        closing(PlantLoop(played, folder)) as plant,
        recorded(plant.recorder, played),
        closing(ServedFeeder(plant.model.network, plant.generators, *address)) as feeder,
    ):
        clock, setpoints, pause_s = None, feeder.setpoints(), RESPONSE_S
        for tick in plant.ticks:
            while clock and time.monotonic() + 1.5 * pause_s < clock.due(tick.time_s):
                time.sleep(pause_s)
                began = time.thread_time()
                if _differ(setpoints, asked := feeder.setpoints()):
                    setpoints = asked
                    feeder.show(plant.respond(setpoints))
                    # A large feeder must leave the server most of the time.
                    pause_s = max(RESPONSE_S, 3 * (time.thread_time() - began))
            if clock:
                clock.wait(tick.time_s)
            state, asked = plant.advance(tick), feeder.setpoints()
            feeder.show(plant.respond(asked) if _differ(setpoints, asked) else state)
            setpoints = asked
            plant.act(Answer(tick.time_s, setpoints))
            if clock is None:
                _await_client(scenario, feeder, pilot_file)
                clock = Clock(played.realtime, tick.time_s)
            progress(tick.time_s)


def _as_devices(scenario: Scenario) -> Scenario:
    """Devices can be read at every step, include a head meter, and know no power-factor limit."""
    changes = {
        "time": {"interval_s": scenario.time.step_s},
        "realtime": {"enabled": True},
        "sensors": {"loads": False, "sun": True, "head_meter": True},
        "limits": {"min_power_factor": 0.0},
    }
    tables = {key: getattr(scenario, key).model_copy(update=new) for key, new in changes.items()}
    return scenario.model_copy(update=tables | {"field": Devices()})


def _await_client(scenario: Scenario, feeder: ServedFeeder, pilot_file: Path) -> None:
    text = HEADING + tomli_w.dumps(rehearsal(scenario, feeder.devices))
    try:
        if pilot_file.exists() and not pilot_file.read_bytes().startswith(HEADING.encode()):
            raise FileExistsError(0, "it holds something else")
        write_file(pilot_file, text.encode())
    except OSError as error:
        problem = f"the pilot's scenario cannot be written ({error.strerror})"
        raise InputError(pilot_file, "", problem, "Choose another --pilot-file.") from None
    patience_s, places = scenario.federation.join_timeout_s, feeder.server.places
    LOG.info("Serving %d devices at %s: the head meter is unit 1.", len(places), places[0][0])
    if scenario.control.storage:
        LOG.info("The pilot keeps the wall clock's time, so it is given no forecast or price.")
    LOG.info("The clock starts with the first request, or in %g s. Try:", patience_s)
    LOG.info("  voltpursuit pilot %s", pilot_file)
    feeder.server.asked.wait(min(patience_s, 1e6))


def _differ(one: Setpoints, other: Setpoints) -> bool:
    ours, theirs = (to_vectors(COMMANDS, setpoints).values() for setpoints in (one, other))
    return not np.array_equal(np.concatenate([*ours]), np.concatenate([*theirs]), equal_nan=True)
