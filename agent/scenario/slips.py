"""Inputs that can be run, but are seldom what was meant."""

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.text import listing

MOST_KW_PER_KVA = 5.0  # real arrays are oversized by up to twice
MOST_KVA_PER_KW = 100.0
ABSURD_PU = 1.3  # no feeder is meant to reach this, with or without control


def fleet_slips(model: FeederModel) -> tuple[str, ...]:
    """Notices about PV whose sizes look like a slip of units."""
    inverters = model.network.inverters
    kva, pmpp_kw = inverters.kva, inverters.pmpp_kw
    findings = {
        "far below their panels' kW, and limits their output": pmpp_kw > MOST_KW_PER_KVA * kva,
        "far above their panels' kW": kva > MOST_KVA_PER_KW * pmpp_kw,
    }
    notices = []
    for text, odd in findings.items():
        sizes = [
            f"{inverters.names[k]} ({kva[k]:g} kVA, {pmpp_kw[k]:g} kW)"
            for k in np.flatnonzero(odd & (kva > 0) & (pmpp_kw > 0))
        ]
        if sizes:
            notices.append(
                f"The kVA of these inverters is {text}: {listing(sizes, 5)}."
                " Give kva in kVA and pmpp_kw in kW."
            )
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
