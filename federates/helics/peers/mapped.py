"""A peer whose topics the scenario's tables describe."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...feeder import FeederModel
from ...link import Reading, Terms
from ...signals import Setpoints
from ..values import Subscription
from .channels import Table
from .commands import MappedCommands
from .dialect import as_delivered
from .guest import Directory
from .inputs import MappedInputs
from .outputs import MappedOutputs
from .settings import Topics
from .units import SENT


class MappedDialect:
    # Asking for a moment after t shows all that was published at t, even by peers that do not
    # iterate. HELICS's own flag for that can be held by only one federate.
    lag = 1e-6

    def __init__(
        self,
        tables: list[Table],
        topics: Topics,
        terms: Terms,
        model: FeederModel,
        file: Path | str,
    ):
        self._topics, self._terms, self._model = topics, terms, model
        self._measured = [table for table in tables if table.quantity not in SENT]
        self._outputs = MappedOutputs(
            [table for table in tables if table.quantity == "setpoint"],
            model.network.inverters.names + terms.generators,
        )
        commands = [table for table in tables if table.quantity in ("command", "remote")]
        self._commands = MappedCommands(commands, model.controls, terms.commanded, file)
        self.outlets = self._outputs.outlets + self._commands.outlets
        self.notices = self._outputs.notices() + self._commands.notices
        self.time_unit_s = topics.time_unit_s or 1.0
        self._available_kw = model.state.available_kw

    def subscribe(
        self, directory: Directory, subscribe: Callable[[str], Subscription]
    ) -> list[str]:
        self._inputs = MappedInputs(
            self._measured, self._model, directory, subscribe, self._topics.period_s
        )
        return self._inputs.notices(self._terms.estimates) + self.notices

    def collect(self, time_s: float) -> bool:
        return self._inputs.collect(time_s)

    def reading(self, time_s: float) -> Reading:
        reading = self._inputs.reading(time_s)
        if self._topics.clip_setpoints:
            sun, given = reading.measurement.irradiance_w_m2, reading.measurement.available_kw
            lit = np.isfinite(sun)
            from_sun = self._model.available_kw(np.where(lit, sun, 0.0).clip(0.0))
            last = np.where(lit, from_sun, self._available_kw)
            self._available_kw = np.where(np.isfinite(given), given, last)
        return reading

    def messages(self, setpoints: Setpoints) -> Iterable[tuple[str, Any]]:
        if self._topics.clip_setpoints:
            setpoints = as_delivered(setpoints, self._model, self._terms, self._available_kw)
        return [*self._outputs.messages(setpoints), *self._commands.messages(setpoints.positions)]
