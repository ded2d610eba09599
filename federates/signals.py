"""What passes between a plant and the agent. Arrays follow the order of the feeder's model."""

from dataclasses import dataclass, field

import numpy as np

from ..solver.arrays import Complexes, Floats


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state of a feeder at one time. NaN marks what is not measured."""

    time_s: float
    demand_kva: Complexes  # per load, at rated voltage
    irradiance_w_m2: Floats  # per inverter
    available_kw: Floats  # per inverter; where NaN, it follows from the irradiance
    pv_kw: Floats  # per inverter: what it gives now
    pv_kvar: Floats
    voltage_pu: Floats  # per probe
    positions: Floats  # per control: a tap's ratio, or a capacitor step's or switch's state


@dataclass(frozen=True, eq=False)
class Setpoints:
    """P is an upper limit. Q is positive when injected, and clipped at the power really given."""

    p_kw: Floats  # per inverter
    q_kvar: Floats
    # per dispatchable generator of the scenario, positive when produced
    generator_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))
