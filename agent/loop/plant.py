"""The plant's step: move the simulator, report to the agent, act on its answer, record."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.link import Answer, Tick, clock_time
from ...federates.mailbox import Instructions
from ...federates.sensors import Telemetry
from ...federates.signals import Measurement, Setpoints
from ..record.plant_ledger import PlantLedger, Step
from ..record.recorder import Recorder
from ..scenario import Scenario
from ..scenario.simulators import open_plant
from .clock import ticks
from .fallback import Fallback
from .repeats import Log, log_line


class PlantLoop:
    """Each step is `advance`, then `act`. `controller` is "none", "volt_var" or who commands.

    `model` spares reading the feeder again, if the agent's is open and is also the plant's.
    """

    def __init__(
        self,
        scenario: Scenario,
        folder: Path,
        controller: str = "agent",
        log: Log = log_line,
        model: FeederModel | None = None,
    ) -> None:
        settings = scenario.plant_settings(model if scenario.plant.model is None else None)
        # Only the agent schedules batteries. Under any other control they keep their own dispatch.
        dispatched = slice(None if controller == "agent" else len(scenario.generator))
        settings = replace(
            settings, volt_var=controller == "volt_var", generators=settings.generators[dispatched]
        )
        plant = self._plant = open_plant(scenario.plant_source(), settings)
        self.model, self.ticks = plant.model, ticks(scenario.time)
        self._warn = partial(log, "voltpursuit.plant", logging.WARNING)
        try:
            network, problem = plant.model.network, scenario.problem(plant.model)
            self._telemetry = Telemetry(scenario.sensors, plant.model, scenario.path)
            self._fallback = Fallback(
                scenario.safety,
                scenario.time.interval_s,
                network.inverters,
                problem.min_power_factor,
                generators=problem.generators[dispatched],
            )
            self.generators = scenario.generator_names(plant.model)[dispatched]
            self.instructions = Instructions(plant.model, self.generators, self._fallback.safe)
            ledger = PlantLedger(scenario, plant.model, problem)
            self.recorder = Recorder(
                folder, scenario, ledger, partial(_record_failing, self._warn), controller
            )
        except BaseException:
            plant.close()
            raise
        self.recorder.give_notice(settings.notices + plant.notices)
        self.recorder.notices.extend(plant.model.notices)
        self._commanded = controller not in ("none", "volt_var")
        self._stage = ""
        self._answered_s = -math.inf
        self._solved, self._had_positions = True, False

    def advance(self, tick: Tick) -> Measurement | None:
        """Move to the next step. Returns what reaches the agent, if a decision is due."""
        self._tick, self._state = tick, self._plant.advance(tick.time_s)
        self._telemetry.observe(self._state)
        return self._telemetry.report() if tick.due else None

    def act(self, answer: Answer | None) -> None:
        """End the step on the agent's answer, or on its absence."""
        state = self._state
        if answer is not None and not self._telemetry.delivers():
            answer = None
        if self._commanded and self._follow(answer):
            state = self._plant.apply(self._fallback.at(self._tick.time_s)[1])
        self.recorder.add(Step(state, self._stage, self._plant.balance()))
        self._watch(state)

    def respond(self, setpoints: Setpoints) -> Measurement | None:
        """Act on setpoints between two steps, as devices do. Returns what the meters then show."""
        self._telemetry.observe(self._plant.apply(setpoints))
        return self._telemetry.report()

    def go_safe(self) -> None:
        """End the step in the safe state, for an agent that is lost for good."""
        self._enter("safe")
        state = self._plant.apply(self._fallback.safe)
        self.recorder.add(Step(state, "safe", self._plant.balance()))

    def close(self) -> None:
        self._plant.close()

    def _follow(self, answer: Answer | None) -> bool:
        """Returns whether the setpoints in force change."""
        if answer is not None:
            self._answered_s = answer.time_s
            self._had_positions = not np.isnan(answer.setpoints.positions).all()
            self._fallback.renew(*answer)
        before, fresh = self._stage, self._answered_s >= self._tick.decision_s
        self._enter("" if fresh else self._fallback.at(self._tick.time_s)[0])
        return answer is not None or (self._stage == "safe" and before != "safe")

    def _watch(self, state: Measurement) -> None:
        solved = not np.isnan(state.voltage_pu).all()
        if solved != self._solved:
            found = "a power flow again" if solved else "no power flow"
            self._warn(f"The simulator finds {found} at {clock_time(state.time_s)}.")
        self._solved = solved

    def _enter(self, stage: str) -> None:
        time_s = self._tick.time_s
        if stage == "safe" and self._stage != "safe":
            released = ", and taps and capacitors to their local controls" * self._had_positions
            when = clock_time(time_s)
            self._warn(f"No setpoints at {when}: the inverters go to the safe state{released}.")
        elif stage != "safe" and self._stage == "safe":
            self._warn(f"The inverters follow the agent again from {clock_time(time_s)}.")
        self._stage = stage


def _record_failing(warn: Callable[[str], None], trouble: str | None) -> None:
    state = "is being written again" if trouble is None else f"cannot be written: {trouble}"
    warn(f"The plant's record {state}.")
