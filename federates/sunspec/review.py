"""Says what a device is and can do, and where it disagrees with the model."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from ...solver.network import Inverters, Network
from ..text import listing
from .device import Sample
from .functions import Quantity
from .survey import Offer, Survey
from .wiring import Wiring

RATING_TOLERANCE = 0.1
VOLTAGE_RANGE_PU = (0.9, 1.1)
ACTIONS: dict[Quantity, str] = {"limit": "limit P", "vars": "set Q", "power": "set a battery's P"}


def title(found: Survey) -> str:
    maker, product, _, serial = found.identity
    return " ".join(filter(None, (maker, product, serial and f"(serial {serial})"))) or "unnamed"


def ratings(found: Survey) -> str:
    plate = found.nameplate
    sizes = {
        "kW": plate.kw,
        "kVA": plate.kva,
        "kvar injected": plate.inject_kvar,
        "kvar absorbed": plate.absorb_kvar,
        "kW charging": plate.charge_kw,
        "kW discharging": plate.discharge_kw,
        "kWh": plate.kwh,
        "V": plate.nominal_v,
    }
    return ", ".join(f"{size:g} {unit}" for unit, size in sizes.items() if math.isfinite(size))


def grouped(findings: Iterable[tuple[str, str]]) -> list[str]:
    """A sentence for each finding, with the names of all the devices that share it."""
    names = defaultdict(list)
    for name, text in findings:
        names[text].append(name)
    return [f"{listing(who)}: it {text}." for text, who in names.items()]


def ability(offer: Offer) -> str:
    how = f"by {offer.function.value} of model {offer.function.model}"
    if not offer.timed:
        return f"{how}, with NO reversion timer"
    return f"{how}, with a reversion timer and {'a' if offer.falls_back else 'no'} fallback value"


def shortcomings(
    wiring: Wiring, found: Survey, quantities: Iterable[Quantity], safe: Mapping[Quantity, float]
) -> Iterator[str]:
    """In the control of these quantities. Each completes "it ..."."""
    for quantity in quantities:
        offers, action = found.offers_for(quantity), ACTIONS[quantity]
        if not offers:
            yield f"offers no way to {action}"
        elif not offers[0].timed and wiring.settings.accept_no_timer:
            yield f"has no timer to {action}: if the agent dies, its last setpoint stays in force"
        elif not offers[0].timed:
            yield (
                f"has no timer to {action}, so it is not told to. Add accept_no_timer = true if its"
                " last setpoint may stay in force when the agent dies"
            )
        elif quantity in safe and not offers[0].falls_back:
            yield (
                f"has no fallback value to {action}: if the agent dies, it goes back to its own"
                " behaviour and not to the safe state"
            )


def voltage_disagreement(wiring: Wiring, found: Survey, sample: Sample) -> str:
    """It completes "it ...", and is empty if all is well."""
    for channel in wiring.channels:
        if math.isnan(volts := channel.volts(sample.block)):
            continue
        base_v = wiring.base_v(channel, volts, found.nameplate.nominal_v)
        reads = f"reads {volts:g} V where the model's base is {channel.base_v:.4g} V"
        if math.isnan(base_v):
            return f"{reads}, so its voltage is not used. Check its element, or give it nominal_v"
        if base_v != channel.base_v and wiring.settings.nominal_v is None:
            return f"{reads}; its own nominal {base_v:.4g} V is taken for 1 pu"
        if not VOLTAGE_RANGE_PU[0] <= volts / base_v <= VOLTAGE_RANGE_PU[1]:
            return f"reads {volts:g} V, which is {volts / base_v:.3f} pu. Check its nominal_v"
    return ""


def ratings_disagreements(network: Network, wiring: Wiring, found: Survey) -> Iterator[str]:
    """Each completes "it ..."."""
    if wiring.role == "meter":
        return
    fleet = network.inverters if wiring.role == "inverter" else network.batteries
    plate, at, kva = found.nameplate, wiring.index, fleet.kva[wiring.index]
    if abs(plate.kva - kva) > RATING_TOLERANCE * kva:
        yield f"is rated {plate.kva:g} kVA, and {kva:g} kVA in the model"
        return
    pairs = {
        "kvar injected": (plate.inject_kvar, fleet.inject_kvar[at]),
        "kvar absorbed": (plate.absorb_kvar, fleet.absorb_kvar[at]),
    }
    if isinstance(fleet, Inverters):
        pairs["kW"] = plate.kw, fleet.pmpp_kw[at]
    else:
        pairs["kW charging"] = plate.charge_kw, fleet.charge_kw[at]
        pairs["kW discharging"] = plate.discharge_kw, fleet.discharge_kw[at]
        if abs(plate.kwh - (kwh := fleet.capacity_kwh[at])) > RATING_TOLERANCE * kwh:
            yield f"is rated {plate.kwh:g} kWh, and {kwh:g} kWh in the model"
    for unit, (rated, modelled) in pairs.items():
        if rated < min(modelled, kva) - RATING_TOLERANCE * kva:
            yield f"is rated {rated:g} {unit}, and the model counts on {min(modelled, kva):g}"
