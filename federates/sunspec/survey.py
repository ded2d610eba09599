"""What a device is and what it can do, as its registers state it. Nothing is written here."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .chain import Chain, Entry, walk
from .functions import FUNCTIONS, Function, Nameplate, Quantity
from .models import COMMON, IDENTITY, INVERTERS, METERS, STATES
from .points import Block, decode_text
from .registers import Refused, Registers

IDLE_STATES = ("off", "sleeping", "starting", "stopping", "standby")
_ABSENT = Block({}, ())


class Identity(NamedTuple):
    maker: str = ""
    product: str = ""
    version: str = ""
    serial: str = ""


class Offer(NamedTuple):
    """A control function that a device implements."""

    function: Function
    entry: Entry
    timed: bool  # it has a reversion timer
    falls_back: bool  # to a value that can be set, rather than to the device's own behaviour


@dataclass(frozen=True, eq=False)
class Survey:
    chain: Chain
    measurements: Entry | None
    identity: Identity
    nameplate: Nameplate
    offers: tuple[Offer, ...]
    sun: Entry | None  # the model that gives its available power
    charge: Entry | None  # the model that gives its state of charge

    def offers_for(self, quantity: Quantity) -> list[Offer]:
        """Those with a timer first."""
        offers = (offer for offer in self.offers if offer.function.quantity == quantity)
        return sorted(offers, key=lambda offer: not offer.timed)


async def survey(registers: Registers, meter: bool | None, low_word_first: bool = False) -> Survey:
    """One unit may hold an inverter and a meter: `meter` says which is meant. None takes either."""
    chain = await walk(registers, low_word_first)
    wanted = {True: (*METERS, 701), False: INVERTERS, None: (*INVERTERS, *METERS)}[meter]
    measurements = chain.find(*wanted)
    identity = await _identity(chain, measurements)
    if meter or measurements is None or measurements.model in METERS:
        return Survey(chain, measurements, identity, Nameplate(), (), None, None)
    blocks = {
        model: await _read(chain, model) for model in (120, 121, 122, 123, 124, 702, 704, 713)
    }
    nameplate = _nameplate(blocks)
    offers = tuple(
        Offer(function, entry, function.has_timer(block), function.has_fallback(block))
        for function in FUNCTIONS
        if (entry := chain.find(function.model))
        and function.is_offered(block := blocks[function.model], nameplate)
    )
    sun = chain.find(122) if math.isfinite(blocks[122]["WAval"]) else None
    charged = (model for model in (713, 124) if math.isfinite(charge_share(blocks[model])))
    return Survey(chain, measurements, identity, nameplate, offers, sun, chain.find(*charged))


def operating_state(block: Block) -> str:
    """One of `STATES`, or "" if it gives none. With no power either, it is asleep."""
    number = block["InvSt"] if "InvSt" in block.points else block["St"] - 1
    if 0 <= number < len(STATES):
        return STATES[int(number)]
    is_meter = not {"InvSt", "St"} & block.points.keys()
    return "sleeping" if math.isnan(block["W"]) and not is_meter else ""


def charge_share(block: Block) -> float:
    return block.first("SoC", "ChaState") / 100


async def _read(chain: Chain, model: int) -> Block:
    entry = chain.find(model)
    try:
        return await chain.read(entry) if entry else _ABSENT
    except Refused as refusal:
        if not refusal.absent:
            raise
        return _ABSENT


async def _identity(chain: Chain, measurements: Entry | None) -> Identity:
    """From the last common model before the measurements."""
    common = [entry for entry in chain.entries if entry.model == COMMON]
    before = [entry for entry in common if measurements and entry.at < measurements.at]
    if not common:
        return Identity()
    entry = before[-1] if before else common[0]
    words = await chain.registers.read(entry.at, min(2 + entry.length, IDENTITY["serial"][1]))
    return Identity(*(decode_text(words[start:stop]) for start, stop in IDENTITY.values()))


def _nameplate(blocks: dict[int, Block]) -> Nameplate:
    """A setting, such as WMax, comes before the rating that it lowers."""
    new, settings, rated = blocks[702], blocks[121], blocks[120]

    def size(*values: float) -> float:
        return next((abs(value) / 1000 for value in values if abs(value) > 0), math.nan)

    def reactive(name: str, *quadrants: str) -> float:
        """No vars at all is a rating too."""
        stated = [new[name], new[f"{name}Rtg"]]
        stated += [settings[f"VArMax{one}"] for one in quadrants]
        stated += [rated[f"VArRtg{one}"] for one in quadrants]
        return float(np.fmax(size(*stated), 0.0 if 0 in stated[:2] else math.nan))

    kw = size(new["WMax"], new["WMaxRtg"], settings["WMax"], rated["WRtg"])
    storage = blocks[124]["WChaMax"]
    return Nameplate(
        kw=kw,
        kva=size(new["VAMax"], new["VAMaxRtg"], settings["VAMax"], rated["VARtg"], 1000 * kw),
        inject_kvar=reactive("VarMaxInj", "Q1", "Q2"),
        absorb_kvar=reactive("VarMaxAbs", "Q4", "Q3"),
        nominal_v=1000 * size(new["VNom"], new["VNomRtg"], settings["VRef"]),
        charge_kw=size(new["WChaRteMaxRtg"], rated["MaxChaRte"], storage),
        discharge_kw=size(new["WDisChaRteMaxRtg"], rated["MaxDisChaRte"], storage),
        storage_kw=size(storage),
        kwh=size(blocks[713]["WHRtg"], rated["WHRtg"]),
    )
