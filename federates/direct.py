"""The link to a simulator in this process."""

from collections.abc import Iterator
from typing import Protocol

from ..solver.arrays import Bools
from .link import Answer, Command, Reading, Tick
from .mailbox import Instructions, Readings
from .signals import COMMANDS, MEASUREMENTS, Feeder, Measurement, element_names, to_vectors


class PlantSteps(Protocol):
    """The plant's side of the loop. No call waits."""

    instructions: Instructions
    ticks: Iterator[Tick]

    @property
    def model(self) -> Feeder: ...

    def advance(self, tick: Tick) -> Measurement | None:
        """Move to the next step. Returns what reaches the agent, if a decision is due."""

    def act(self, answer: Answer | None) -> None:
        """End the step on the agent's answer, or on its absence."""


class DirectLink:
    """A `Link` that runs the plant itself for as long as the agent would have waited."""

    def __init__(self, plant: PlantSteps, model: Feeder, generators: tuple[str, ...]) -> None:
        self._plant, self._readings = plant, Readings(model)
        self._names = element_names(model, generators)
        self._command: Command | None = None
        self._time_s = 0.0

    def join(self) -> tuple[str, ...]:
        notices = self._readings.introduce(element_names(self._plant.model), "The plant's model")
        self._readings.expect(self._readings.elements)
        self._plant.instructions.introduce(self._names, "The agent's model")
        return notices

    def receive(self, time_s: float) -> Reading | None:
        if (tick := self.catch_up()) is None:
            return None
        self._time_s = time_s
        if (report := self._plant.advance(tick)) is not None:
            self._readings.take(to_vectors(MEASUREMENTS, report), min(report.time_s, time_s))
        return self._readings.at(time_s)

    def send(self, command: Command) -> Bools:
        self._command = command  # acted on later, lest the simulator's time count as the agent's
        return self._readings.known("inverters")

    def leave(self, error: str | None = None) -> None:
        """There is nothing to disconnect."""

    def catch_up(self) -> Tick | None:
        """Run the plant until its next decision is due. None once it has reached its end."""
        plant, command, self._command = self._plant, self._command, None
        if command is not None:
            setpoints = plant.instructions.take(to_vectors(COMMANDS, command.setpoints))
            plant.act(Answer(self._time_s, setpoints, command.valid_s) if setpoints else None)
        for tick in plant.ticks:
            if tick.due:
                return tick
            plant.advance(tick)
            plant.act(None)
        return None
