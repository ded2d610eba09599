"""The plant's loop: step the simulator, report to the agent, act on its answer, record."""

import logging
import math
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...federates.feeder import Plant
from ...federates.link import FederationError, clock_time
from ...federates.sensors import Telemetry
from ...federates.signals import Measurement
from ...solver.errors import InputError
from ..processes.session import Host, give_notice, is_the_end, make_terms, recorded
from ..record.folder import Run, claim_folder, read_run
from ..record.plant_ledger import PlantLedger, Step
from ..record.recorder import Recorder
from ..scenario import Scenario
from ..scenario.simulators import open_model, open_plant
from .clock import Clock, times
from .fallback import Fallback

if TYPE_CHECKING:
    from ...federates.helics.plant_link import Answer, PlantLink

LOG = logging.getLogger("voltpursuit.plant")


def run_plant(scenario: Scenario, folder: Path, host: Host) -> None:
    """Simulate the feeder under the agent's setpoints, writing to a claimed folder."""
    plant, recorder = _open(scenario, folder, "agent")
    with closing(plant):
        federate = _PlantFederate(scenario, plant, recorder)
        with recorded(recorder, scenario, federate.leave):
            federate.run(host)


def run_without_agent(scenario: Scenario, folder: Path, volt_var: bool = False) -> Run:
    """Simulate the feeder in this process, with no control or with IEEE 1547's local curves."""
    time = scenario.time
    if time.stop_s is None:
        raise InputError(scenario.path, "time.stop", "a study needs an end", "Give a stop time.")
    folder = claim_folder(folder, scenario.name)
    plant, recorder = _open(scenario, folder, "volt_var" if volt_var else "none")
    with closing(plant), recorded(recorder, scenario, lambda error: None):
        for time_s in times(time.start_s, time.stop_s, time.step_s):
            recorder.add(Step(plant.advance(time_s), ""))
    return read_run(folder)


def _open(scenario: Scenario, folder: Path, controller: str) -> tuple[Plant, Recorder[Step]]:
    profiles = scenario.profiles
    if profiles.loads or profiles.inverters or scenario.event or scenario.generator:
        with closing(open_model(scenario.plant_source())) as model:  # to check those names
            settings = scenario.plant_settings(model)
    else:
        settings = scenario.plant_settings()
    settings = replace(settings, volt_var=controller == "volt_var")
    plant = open_plant(scenario.plant_source(), settings)
    try:
        ledger = PlantLedger(scenario, plant.model, scenario.problem(plant.model))
        recorder = Recorder(folder, scenario, ledger, _log_trouble, controller)
    except BaseException:
        plant.close()
        raise
    give_notice(recorder, settings.notices + plant.notices)
    recorder.notices.extend(plant.model.notices)
    return plant, recorder


def _log_trouble(trouble: str | None) -> None:
    if trouble is None:
        LOG.warning("The plant's record is being written again.")
    else:
        LOG.warning("The plant's record cannot be written: %s.", trouble)


class _PlantFederate:
    def __init__(self, scenario: Scenario, plant: Plant, recorder: Recorder[Step]) -> None:
        self._scenario, self._plant, self._recorder = scenario, plant, recorder
        self._fallback = Fallback(
            scenario.safety,
            scenario.time.interval_s,
            plant.model.network.inverters,
            scenario.limits.min_power_factor,
        )
        self._link: PlantLink | None = None
        self._stage = ""
        self._answered_s = -math.inf
        self._solved = True

    def run(self, host: Host) -> None:
        from ...federates.helics.plant_link import PlantLink

        scenario, plant = self._scenario, self._plant
        time, realtime = scenario.time, scenario.realtime
        telemetry = Telemetry(scenario.sensors, plant.model.network, scenario.path)
        terms = make_terms(scenario, plant.model, host)
        patience_s = time.step_s / realtime.speed if realtime.enabled else None
        link = self._link = PlantLink(terms, plant.model, self._fallback.safe, patience_s)
        give_notice(self._recorder, link.join())
        clock, each = Clock(realtime, terms.start_s), round(time.interval_s / time.step_s)
        decisions = times(terms.start_s, time.stop_s, time.interval_s)
        decision_s = following_s = next(decisions)
        for step, time_s in enumerate(islice(times(terms.start_s, None, time.step_s), time.steps)):
            clock.wait(time_s)
            state = plant.advance(time_s)
            telemetry.observe(state)
            try:
                if step % each == 0 and following_s < math.inf:
                    decision_s, following_s = following_s, next(decisions, math.inf)
                    answer = link.exchange(decision_s, telemetry.report(), following_s)
                else:
                    answer = link.late_answer(following_s)
            except FederationError as error:
                if not is_the_end(error, scenario):
                    self._enter("safe", time_s)
                    self._recorder.add(Step(plant.apply(self._fallback.safe), "safe"))
                raise
            if self._act(answer if answer and telemetry.delivers() else None, time_s, decision_s):
                state = plant.apply(self._fallback.at(time_s)[1])
            self._recorder.add(Step(state, self._stage))
            self._watch(state)
            host.progress(time_s)
        link.finish(decision_s)

    def leave(self, error: str | None) -> None:
        if self._link is not None:
            self._link.leave()

    def _act(self, answer: "Answer | None", time_s: float, decision_s: float) -> bool:
        """Follow the answer, or its absence. Returns whether the setpoints in force change."""
        if answer is not None:
            self._answered_s = answer.time_s
            self._fallback.renew(*answer)
        before = self._stage
        self._enter("" if self._answered_s >= decision_s else self._fallback.at(time_s)[0], time_s)
        return answer is not None or (self._stage == "safe" and before != "safe")

    def _watch(self, state: Measurement) -> None:
        solved = not np.isnan(state.voltage_pu).all()
        if solved != self._solved:
            found = "a power flow again" if solved else "no power flow"
            LOG.warning("The simulator finds %s at %s.", found, clock_time(state.time_s))
        self._solved = solved

    def _enter(self, stage: str, time_s: float) -> None:
        if stage == "safe" and self._stage != "safe":
            LOG.warning(
                "No setpoints at %s: the inverters go to the safe state.", clock_time(time_s)
            )
        elif stage != "safe" and self._stage == "safe":
            LOG.warning("The inverters follow the agent again from %s.", clock_time(time_s))
        self._stage = stage
