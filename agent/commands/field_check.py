"""The part of `check` that reads a pilot's devices and holds them against the model."""

import datetime as dt
from collections.abc import Iterator
from contextlib import closing
from fnmatch import fnmatchcase

from ...federates.feeder import FeederModel
from ...federates.sunspec import review
from ...federates.sunspec.points import signed
from ...federates.sunspec.signs import confirm_signs
from ...federates.sunspec.site import Plan, Site
from ...federates.text import did_you_mean, listing
from ...solver.errors import InputError
from ..loop.fallback import Fallback
from ..scenario import Scenario
from ..scenario.field import check_pilot, field_plan, from_now
from ..scenario.simulators import open_model

POLLS = 3  # a device may want a pause after connecting
MOST_SETTLE_S = 5.0  # for an inverter to follow a step


def check_field(scenario: Scenario, model: FeederModel) -> tuple[list[str], list[str]]:
    """A line for each device, and the notices. Nothing is written, whatever `field.write` says."""
    # A pilot needs its forecasts and prices from now on, whatever [time] says.
    from_now(scenario, dt.datetime.now(dt.UTC)).storage_settings(model)
    site = Site(_plan(scenario, model), writable=False)
    try:
        site.read_all(POLLS)
    finally:
        site.poller.close()
    return list(_lines(site)), [*_disagreements(site), *_gaps(site, model)]


def check_signs(scenario: Scenario, pattern: str) -> Iterator[str]:
    """Step the Q of each inverter or commanded battery that matches. Yields a verdict for each."""
    with closing(open_model(scenario.feeder_source())) as model:
        plan = _plan(scenario, model)
    if not plan.settings.write:
        problem = "--signs steps an inverter's Q, and nothing may be written"
        raise InputError(scenario.path, "field", problem, "Add write = true under [field].")
    inverters = [wiring for wiring in plan.wirings if "vars" in plan.quantities(wiring)]
    names = [wiring.name for wiring in inverters]
    if not (chosen := [one for one in inverters if fnmatchcase(one.name.lower(), pattern.lower())]):
        cure = did_you_mean(pattern, names) or f"They are {listing(names) or 'none'}."
        raise InputError("--signs", "", f"no inverter of [field] is {pattern!r}", cure)
    settle_s = min(scenario.time.interval_s, MOST_SETTLE_S) + scenario.sensors.delay_s
    for wiring in chosen:
        yield f"{wiring.name}: it {confirm_signs(plan, wiring, settle_s)}."


def _plan(scenario: Scenario, model: FeederModel) -> Plan:
    check_pilot(scenario)
    inverters, factor = model.network.inverters, scenario.limits.min_power_factor
    safe = Fallback(scenario.safety, scenario.time.interval_s, inverters, factor).safe
    return field_plan(scenario, model, safe)


def _lines(site: Site) -> Iterator[str]:
    for wiring, device in zip(site.plan.wirings, site.devices, strict=True):
        parts = [f"{wiring.name} at {wiring.settings.address}, unit {wiring.settings.unit}"]
        if (found := device.survey) is not None:
            parts += [review.title(found), review.ratings(found)]
            parts += [
                f"can {review.ACTIONS[quantity]} {review.ability(offers[0])}"
                for quantity in site.plan.quantities(wiring)
                if (offers := found.offers_for(quantity))
            ]
        if (sample := device.sample) is not None:
            parts.append(f"now {sample.kva.real:.4g} kW, {sample.kva.imag:.4g} kvar")
        yield "\n    ".join(filter(None, parts))
    for one, register in zip(site.plan.indicators, site.positions, strict=True):
        if register.reading is not None:
            position = one.offset + one.scale * signed(register.reading[1])
            yield f"{one.name} at {one.settings.address}, unit {one.settings.unit}: {position:g}"


def _disagreements(site: Site) -> Iterator[str]:
    found = [(trouble.device, trouble.detail) for trouble in site.troubles()]
    for place, wiring in enumerate(site.plan.wirings):
        found += [(wiring.name, text) for text in site.disagreements(place)]
    yield from review.grouped(found)


def _gaps(site: Site, model: FeederModel) -> Iterator[str]:
    plan = site.plan
    named = {wiring.name for wiring in plan.wirings}
    if absent := [name for name in model.network.inverters.names if name not in named]:
        yield f"No device is {listing(absent)}: taken to run free, in their neighbours' sun."
    if all(wiring.role != "meter" for wiring in plan.wirings):
        yield 'No device is the "source": the loads are estimated from voltages alone.'
    if not plan.settings.write:
        yield "The pilot only watches, since field.write is not true."
