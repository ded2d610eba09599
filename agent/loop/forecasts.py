"""Checks a peer's forecasts, and keeps each until a decision has seen it."""

from dataclasses import replace

from ...federates.link import clock_time
from ...federates.profiles.message import read_forecast
from ...federates.signals import Measurement

PATIENCE_S = 900.0  # after which a silent topic is mentioned


class PeerForecasts:
    def __init__(self, topic: str | None, start_s: float) -> None:
        self._topic, self._expected_s = topic, start_s + PATIENCE_S
        self._waiting, self._heard = "", False
        self._causes: set[str] = set()

    def take(self, measurement: Measurement) -> tuple[str, ...]:
        """Returns notices, each cause once."""
        time_s, cause = measurement.time_s, ""
        if measurement.forecast:
            self._heard = True
            try:
                read_forecast(measurement.forecast)
                self._waiting = measurement.forecast
            except ValueError as error:
                cause = f"A forecast on {self._topic!r} is ignored: {error}."
        elif self._topic and not self._heard and time_s >= self._expected_s:
            self._heard = True
            cause = f"No forecast has come on {self._topic!r} by {clock_time(time_s)}."
            cause += " Check forecast.topic, and that its publisher is in the federation."
        if not cause or cause in self._causes or len(self._causes) > 20:
            return ()
        self._causes.add(cause)
        return (cause,)

    def given_to(self, measurement: Measurement) -> Measurement:
        """For a decision that is about to be made."""
        waiting, self._waiting = self._waiting, ""
        return replace(measurement, forecast=waiting) if waiting else measurement
