"""The scenario's batteries, and what the agent is told to expect."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ...federates.feeder import AddedBattery, FeederModel
from ...federates.profiles.clock import DAY_S
from ...federates.profiles.settings import ProfileSource, Quantity
from ...federates.section import Section
from ...federates.settings import Share
from ...solver.batteries import Batteries
from ...solver.problem import Cost, Generator, Price
from ..control.storage.settings import FIRST_DAY_RESERVE, StorageSettings
from .document import Document, Key
from .names import Names
from .profiles import Irradiance, Load, read_sources
from .sections import Site
from .timing import Time

# Leaving the schedule by a battery's whole rating costs this, at the margin, per kW of curtailment.
DEPARTURE = 0.5
MARGINAL_LOSS = 0.05  # what one more kW from a battery typically saves in the network
MOST_DRIFT = 0.02  # of its rating: how far such savings may pull it from its schedule

Size = Annotated[float, Field(gt=0.0, le=1e9)]


class Battery(Site):
    """A battery that the model does not have."""

    kw: Size
    kwh: Size
    kva: Size | None = None
    stored: Share = 0.5  # at the start, as a share of kwh
    reserve: Share = 0.1
    efficiency: float = Field(0.9, ge=0.1, le=1.0)  # of the round trip

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.kva is not None and self.kva < self.kw:
            raise ValueError(f"kva = {self.kva:g} is below kw = {self.kw:g}. Correct one of them.")
        return self

    def added(self, name: str) -> AddedBattery:
        sizes = self.kw, self.kwh, self.kva or self.kw, self.stored, self.reserve, self.efficiency
        return AddedBattery(name, self.bus, *sizes, self.phases, self.connection)


class Forecast(Section):
    """What the agent is told to expect. [profiles] is what then happens."""

    irradiance: Irradiance | None = None
    load: Load | None = None
    topic: str | None = Field(None, min_length=1)  # on which a peer publishes newer forecasts
    horizon_s: float = Field(DAY_S, ge=900.0, le=7 * DAY_S)
    reserve: Share = FIRST_DAY_RESERVE  # of the usable energy, while the load to come is unknown

    def sources(self) -> Iterator[tuple[Key, ProfileSource, Quantity]]:
        if self.irradiance is not None:
            yield ("forecast", "irradiance"), self.irradiance, "irradiance"
        if self.load is not None:
            yield ("forecast", "load"), self.load, "load"

    def settings(
        self, price: ProfileSource | None, document: Document, time: Time
    ) -> StorageSettings:
        """With each series read as far around the run as a schedule looks."""
        sources = list(self.sources())
        if price is not None:
            sources.append((("profiles", "price"), price, "price"))
        span = replace(time.span, around_s=self.horizon_s + DAY_S)
        series, notices = read_sources(sources, document, span)
        if self.load is None and self.topic is None:
            notices.append(
                "There is no forecast.load. Until they have seen a whole day, the batteries keep"
                f" {self.reserve:.0%} of their usable energy for the limits: forecast.reserve."
            )
        expected = {str(key[-1]): profile for key, profile in series.items()}
        return StorageSettings((), self.horizon_s, self.reserve, expected, notices=tuple(notices))


def unscheduled(asked: bool, prepared: bool) -> StorageSettings:
    """With a notice, if the scenario asks for storage, or only has batteries or forecasts."""
    notice = "No battery is scheduled, and no forecast used, without control.storage."
    if asked:
        notice = "control.storage changes nothing: the model has no battery to schedule."
    return StorageSettings(notices=(notice,) if asked or prepared else ())


def scheduled_batteries(
    wanted: bool | tuple[str, ...], fleet: Batteries, dispatched: Sequence[int], document: Document
) -> tuple[int, ...]:
    """Their places in `fleet`. `dispatched` are the loads that [[generator]] tables name."""
    free = ~np.isin(fleet.load, dispatched) & (fleet.kva > 0)
    if isinstance(wanted, bool):
        return tuple(np.flatnonzero(free & wanted).tolist())
    key, count = ("control", "storage"), len(fleet.names)
    names = Names("battery", [*fleet.names, *(f"storage.{n}" for n in fleet.names)], document)
    chosen = sorted({k % count for pattern in wanted for k in names.matching(pattern, key)})
    if twice := [fleet.names[k] for k in chosen if fleet.load[k] in dispatched]:
        problem = f"{twice[0]!r} is also a [[generator]]"
        raise document.fault(key, problem, "Remove that table, and it will be scheduled.")
    return tuple(k for k in chosen if free[k])


def as_generator(model: FeederModel, k: int, cost: Cost) -> Generator:
    """Each decision narrows its range to the charge, and prices its distance from the schedule.

    A stored kWh is worth one from the source, and the price of departure grows with the user's own
    prices. Otherwise any price on the source's power or on losses would drain the battery.
    """
    fleet, inverters = model.network.batteries, model.network.inverters
    kva, curtailment = float(fleet.kva[k]), 1.0
    if cost.curtailment is not None:
        typical_kw = 0.1 * inverters.kva.sum() / max(len(inverters.kva), 1)
        curtailment = abs(cost.curtailment.linear) + 2 * cost.curtailment.quadratic * typical_kw
    phase_kw = sum(kw for _, kw in model.nominal_loads()) / len(model.network.source.nodes)
    unmatched = 2 * cost.generation.quadratic * abs(phase_kw)
    unmatched += MARGINAL_LOSS * (cost.losses + abs(cost.generation.linear))
    departure = DEPARTURE * (curtailment or 1.0) + unmatched / MOST_DRIFT
    limits = -fleet.charge_kw[k], fleet.discharge_kw[k], -fleet.absorb_kvar[k], fleet.inject_kvar[k]
    p_min, p_max, q_min, q_max = map(float, limits)
    price = Price(float(departure) / 2 / kva, cost.generation.linear)
    return Generator(int(fleet.load[k]), p_min, p_max, q_min, q_max, price, kva)


def within_ratings(unit: Generator, fleet: Batteries) -> Generator:
    """A [[generator]] that is a battery keeps to that battery's kVA too."""
    kva = fleet.kva[fleet.load == unit.load]
    return replace(unit, kva=float(kva[0])) if len(kva) else unit
