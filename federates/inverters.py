"""What an inverter does with its setpoints, and the local curves of IEEE 1547."""

import math

import numpy as np

from ..solver.arrays import Complexes, Floats
from ..solver.law import law_factors
from ..solver.network import Inverters

# IEEE 1547-2018, default settings of category B, as (voltage in pu, share of the rating).
VOLT_VAR = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))  # of kVA, positive injected
VOLT_WATT = ((1.06, 1.0), (1.10, 0.0))  # of the rated active power


def delivered(
    inverters: Inverters,
    p_kw: Floats,
    q_kvar: Floats,
    available_kw: Floats,
    min_power_factor: float = 0.0,
) -> tuple[Floats, Floats]:
    """The kW and kvar that the inverters give for these setpoints.

    P is an upper limit. Q is clipped to the kVA circle, the kvar ratings and the power-factor
    limit at the power really given. A setpoint that is NaN asks for nothing.
    """
    return clipped(p_kw, q_kvar, available_kw, *ratings(inverters), min_power_factor)


def ratings(inverters: Inverters) -> tuple[Floats, Floats, Floats, Floats]:
    """The fleet as `clipped` takes it."""
    return inverters.kva, inverters.inject_kvar, inverters.absorb_kvar, inverters.vars_from_kw


def clipped(
    p_kw: Floats,
    q_kvar: Floats,
    available_kw: Floats,
    kva: Floats,
    inject_kvar: Floats,
    absorb_kvar: Floats,
    vars_from_kw: Floats,
    min_power_factor: float,
) -> tuple[Floats, Floats]:
    """`delivered` on bare arrays, which the controller compiles and a plant runs as it is."""
    p = np.maximum(np.minimum(np.fmin(p_kw, available_kw), kva), 0.0)
    room = np.sqrt((kva - p) * (kva + p)) * ~(available_kw < vars_from_kw)
    if min_power_factor > 0:
        room = np.minimum(room, p * (math.sqrt(1.0 - min_power_factor**2) / min_power_factor))
    # One of the two terms is zero, and both are for NaN.
    injected = np.minimum(np.fmax(q_kvar, 0.0), np.minimum(room, inject_kvar))
    return p, injected - np.minimum(np.fmax(-q_kvar, 0.0), np.minimum(room, absorb_kvar))


def voltage_factor(inverters: Inverters, voltages_pu: Complexes) -> Floats:
    """What each inverter gives at these node voltages, over what it gives at its rated voltage."""
    branches, grounded = inverters.branches, np.append(voltages_pu, 0.0)
    across = np.abs(grounded[branches.start] - grounded[branches.end]) / branches.rated_pu
    factors = branches.share * law_factors(branches.law, across)[0] * (across > 0)
    return np.bincount(branches.device, factors, len(inverters.names)).astype(float)


def at_rated_voltage(inverters: Inverters, kva: Complexes, voltages_pu: Complexes) -> Complexes:
    """The powers to give a power flow, for inverters that are measured to give `kva`."""
    factor = voltage_factor(inverters, voltages_pu)
    return np.asarray(kva / np.where(factor > 0, factor, 1.0))


def volt_var_setpoints(
    inverters: Inverters, voltage_pu: Floats, available_kw: Floats
) -> tuple[Floats, Floats]:
    """The kW and kvar that the curves ask for at each inverter's own voltage.

    Reactive power has priority, as the standard requires: P gives way at the kVA circle.
    """
    q = inverters.kva * np.interp(voltage_pu, *np.transpose(VOLT_VAR))
    q = np.clip(q, -inverters.absorb_kvar, inverters.inject_kvar)
    q[available_kw < inverters.vars_from_kw] = 0.0
    limit = inverters.pmpp_kw * np.interp(voltage_pu, *np.transpose(VOLT_WATT))
    return np.minimum(np.minimum(available_kw, limit), np.sqrt(inverters.kva**2 - q**2)), q
