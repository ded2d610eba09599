"""The optimal power flow of a feeder: what stays fixed, and what each interval brings."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Complexes, Floats
from .network import Network

# The default cost is the curtailed power itself. These quadratic terms, each divided by the
# inverter's kVA, only break ties: they spread the effort and spend reactive power first.
DEFAULT_CURTAILMENT_SPREAD = 0.05
DEFAULT_REACTIVE_SPREAD = 0.02


@dataclass(frozen=True)
class Price:
    """``quadratic * x**2 + linear * x``, with x in kW or kvar."""

    quadratic: float = 0.0
    linear: float = 0.0


@dataclass(frozen=True)
class Cost:
    """The objective. With neither inverter price given: least curtailment, reactive power first."""

    curtailment: Price | None = None
    reactive: Price | None = None
    generation: Price = Price()  # on the power of each phase of the source
    losses: float = 0.0  # per kW lost in the network
    relief_pu: float = 0.001  # what a tenth of the available power must buy at a broken limit

    def inverter_prices(self, kva: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Per inverter: quadratic and linear price of curtailment, then of reactive power."""
        one, size = np.ones(len(kva)), np.where(kva > 0, kva, 1.0)
        if self.curtailment is None:
            curtailment = DEFAULT_CURTAILMENT_SPREAD / size, one
        else:
            curtailment = self.curtailment.quadratic * one, self.curtailment.linear * one
        if self.reactive is not None:
            return *curtailment, self.reactive.quadratic * one, self.reactive.linear * one
        spread = DEFAULT_REACTIVE_SPREAD if self.curtailment is None else 0.0
        return *curtailment, spread / size, 0.0 * one


@dataclass(frozen=True)
class Generator:
    """Makes one of the network's given injections dispatchable; its demand is then ignored."""

    load: int  # index into the network's loads
    p_min_kw: float
    p_max_kw: float
    q_min_kvar: float
    q_max_kvar: float
    price: Price = Price()
    kva: float | None = None  # a battery's rating. Without control, a battery is idle.


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from one interval to the next."""

    network: Network
    v_min: Floats  # per probe; -inf where there is no limit
    v_max: Floats  # per probe; +inf where there is no limit
    min_power_factor: float = 0.0
    cost: Cost = Cost()
    ampacity: bool = False  # hold the network's lines to their ratings
    generators: tuple[Generator, ...] = ()
    import_kw: float = math.inf  # the most that the source may give, and take
    export_kw: float = math.inf

    @property
    def q_per_p(self) -> float:
        """The largest |Q| / P that the power-factor limit allows."""
        factor = self.min_power_factor
        return math.sqrt(1.0 - factor**2) / factor if factor > 0 else math.inf


@dataclass(frozen=True, eq=False)
class Window:
    """Further bounds on each inverter, such as ramp limits. Its own region takes precedence."""

    p_min_kw: Floats
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    kva: Floats | None = None  # a smaller rating than the model's
    generator_kw: Floats | None = None  # per generator: the most that it can give just now

    @classmethod
    def open(cls, inverters: int) -> "Window":
        free = np.full(inverters, np.inf)
        return cls(-free, free, -free, free)


@dataclass(frozen=True, eq=False)
class Conditions:
    """One operating point."""

    demand_kva: Complexes  # per load, at rated voltage
    available_kw: Floats  # per inverter
    window: Window | None = None
    v_min: Floats | None = None  # per probe, in place of the problem's
    v_max: Floats | None = None
    # Per probe and regulator, the share of a change in the sensed voltage that the tap takes back.
    # If given, the limits hold as the voltages will be once each regulator senses its set value.
    tap_response: Floats | None = None
    sensed_band: Floats | None = None  # per regulator, the least and most over its set value
    optional: bool = False  # the limits are wishes: at a conflict, stop and seek no relief
    narrowed: bool = False  # by margins, which are worth no more than any other relief
    priced: bool = False  # give up even a limit that can be held, if it costs more than relief may
    preferred_kvar: Floats | None = None  # per inverter: the Q that costs nothing, in place of zero
    # (3, generators): the least P, the P from which its price counts, and the most
    generator_kw: Floats | None = None
