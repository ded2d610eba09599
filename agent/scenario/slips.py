"""Inputs that can be run, but are seldom what was meant."""

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.text import listing

LEAST_KVA_PER_KW, MOST_KVA_PER_KW = 0.2, 100.0  # real arrays are oversized by up to twice
LEAST_HOURS, MOST_HOURS = 0.1, 200.0  # real batteries hold from a quarter of an hour to four days
ABSURD_PU = 1.3  # no feeder is meant to reach this, with or without control


def fleet_slips(model: FeederModel) -> tuple[str, ...]:
    """Notices about PV and batteries whose sizes look like a slip of units."""
    inverters, batteries = model.network.inverters, model.network.batteries
    pv = inverters.names, inverters.kva, "kVA", inverters.pmpp_kw
    kw = np.maximum(batteries.charge_kw, batteries.discharge_kw)
    storage = batteries.names, batteries.capacity_kwh, "kWh", kw
    about_pv = "The kVA of these inverters is {}: {}. Give kva in kVA and pmpp_kw in kW."
    about_storage = "At full power these batteries {}: {}. Give kwh in kWh and kw in kW."
    findings = (
        (about_pv, "far below their panels' kW, and limits their output", pv, LEAST_KVA_PER_KW),
        (about_pv, "far above their panels' kW", pv, MOST_KVA_PER_KW),
        (about_storage, "are empty within minutes", storage, LEAST_HOURS),
        (about_storage, "take over a week to fill", storage, MOST_HOURS),
    )
    notices = []
    for sentence, finding, (names, size, unit, power), ratio in findings:
        odd = size < ratio * power if ratio < 1 else size > ratio * power
        sizes = [
            f"{names[k]} ({size[k]:g} {unit}, {power[k]:g} kW)"
            for k in np.flatnonzero(odd & (size > 0) & (power > 0))
        ]
        if sizes:
            notices.append(sentence.format(finding, listing(sizes, 5)))
    return (*notices, *_beyond_the_feeder(model))


def _beyond_the_feeder(model: FeederModel) -> tuple[str, ...]:
    from ...solver.flow import PowerFlow  # it brings numba, which loading a scenario must not

    inverters, probes = model.network.inverters, model.network.probes
    full_kw, flow = np.minimum(inverters.kva, inverters.pmpp_kw), PowerFlow(model.network)

    def carries(share: float) -> bool:
        voltages = flow.solve(model.state.demand_kva, share * full_kw.astype(complex))
        if voltages is None:
            return False
        return bool(np.abs(probes.rows @ voltages)[probes.served].max(initial=0.0) < ABSURD_PU)

    if not full_kw.any() or carries(1.0) or not carries(0.0):
        return ()
    share = next((share for share in 0.5 ** np.arange(1, 20) if carries(share)), 0.0)
    largest = int(full_kw.argmax())
    return (
        f"The {full_kw.sum():,.0f} kW of PV is far more than this feeder can carry: in full sun it"
        f" has no power flow under {ABSURD_PU} pu, though it has with {share * full_kw.sum():,.0f}"
        f" kW. The largest is {inverters.names[largest]}, at {full_kw[largest]:,.0f} kW. Check that"
        " the sizes are in kW, and that each is on the right side of its transformer.",
    )
