"""What a scenario's federates are told about their federation."""

from dataclasses import replace

from ...federates.feeder import FeederModel
from ...federates.link import Terms
from ...federates.sensors import withheld
from .scenario import Scenario


def federation_terms(scenario: Scenario, broker: str, generators: tuple[str, ...]) -> Terms:
    federation, realtime, time = scenario.federation, scenario.realtime, scenario.time
    if realtime.enabled:  # a peer that waits for the wall clock is not stuck
        timeout_s = federation.timeout_s + time.interval_s / realtime.speed
        federation = federation.model_copy(update={"timeout_s": timeout_s})
    return Terms(
        scenario.name,
        broker,
        federation,
        time.start_s,
        time.interval_s,
        generators,
        scenario.limits.min_power_factor,
        withheld(scenario.sensors),
        forecast_topic=scenario.forecast.topic,
        schedules_batteries=bool(scenario.control.storage),
    )


def agent_terms(scenario: Scenario, broker: str, model: FeederModel) -> Terms:
    terms = federation_terms(scenario, broker, scenario.generator_names(model))
    return replace(terms, commanded=scenario.commanded(model).controls)
