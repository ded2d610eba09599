"""The topic on which a peer publishes forecasts."""

from dataclasses import replace

from ..link import Reading
from .federate import Federate


class ForecastTopic:
    """Subscribe to it after every other topic. With no `key` it does nothing."""

    def __init__(self, federate: Federate, key: str | None) -> None:
        self._federate, self._topic = federate, federate.subscription(key) if key else None

    def set_apart(self) -> None:
        """Call once initialized. A forecaster is no plant: it may leave, or outlast the plant."""
        if self._topic is not None:
            self._federate.sources.disregard_last_input()

    def added_to(self, reading: Reading) -> Reading:
        if self._topic is None or not self._topic.updated:
            return reading
        return replace(
            reading, measurement=replace(reading.measurement, forecast=self._topic.text())
        )
