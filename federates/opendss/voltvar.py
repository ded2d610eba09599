"""IEEE 1547 volt-var and volt-watt, run by OpenDSS's own InvControl."""

from collections import Counter

import numpy as np

from ...solver.network import GROUND, Network
from ..inverters import VOLT_VAR, VOLT_WATT
from .engine import CONTROLS_OFF, STATIC, Engine, disable

_OTHER_CONTROLS = (
    *("regcontrol", "capcontrol", "swtcontrol", "gendispatcher", "storagecontroller"),
    *("relay", "recloser", "fuse", "espvlcontrol"),
)
_FAR_PU = 10.0  # a curve runs straight on beyond its ends, so both ends are made flat


def start_volt_var(dss: Engine, network: Network, vars_at_night: bool) -> None:
    """Give each inverter a control that watches the voltage across its own terminals.

    By default InvControl watches voltages to ground, which mean nothing where there is no ground.
    """
    if dss.Solution.ControlMode() == CONTROLS_OFF:
        disable(dss, *_OTHER_CONTROLS)
        dss.Solution.ControlMode(STATIC)
    inverters, branches = network.inverters, network.inverters.branches
    # MonBus counts a bus's nodes in the order in which they were made, whatever their numbers.
    seen: Counter[str] = Counter()
    places = []
    for bus in network.nodes.bus:
        seen[bus] += 1
        places.append(seen[bus])
    _curve(dss, "vp_watt", VOLT_WATT)
    _curve(dss, "vp_no_var", ((1.0, 0.0),))
    for index, name in enumerate(inverters.names):
        # The curve is in shares of the kvar ratings; the standard's is in shares of kVA.
        ratings = {True: inverters.inject_kvar[index], False: inverters.absorb_kvar[index]}
        kva = inverters.kva[index]
        points = [(v, q * kva / ratings[q > 0] if ratings[q > 0] else 0.0) for v, q in VOLT_VAR]
        _curve(dss, f"vp_var{index}", tuple(points))
        watched, bases = [], []
        for k in np.flatnonzero(branches.device == index):
            start, end = branches.start[k], branches.end[k]
            other = "" if end == GROUND else f".{places[end]}"
            watched.append(f'"{network.nodes.bus[start]}.{places[start]}{other}"')
            bases.append(float(branches.rated_pu[k] * network.nodes.base_v[start]))
        if not vars_at_night or inverters.vars_from_kw[index] > 0:
            dss.Text.Command(f'edit "pvsystem.{name}" varfollowinverter=yes')
            dss.Text.Command("~ %cutin=1e-9 %cutout=1e-9")
        system = f'"pvsystem.{name}"'
        dss.Text.Command(
            f"new invcontrol.vp{index} derlist={_array([system])} combimode=vv_vw"
            f" vvc_curve1=vp_var{index} voltwatt_curve=vp_watt voltwattyaxis=pmpppu"
            " refreactivepower=varmax voltage_curvex_ref=rated monvoltagecalc=avg eventlog=no"
            f" monbus={_array(watched)} monbusesvbase={bases}"
            " deltaq_factor=0.3 deltap_factor=0.2 varchangetolerance=0.002"
            " activepchangetolerance=0.002"
        )


def follow_curves(dss: Engine, index: int, follows: bool) -> None:
    """Let one inverter follow its curves, or give full power and no reactive power."""
    curves = (f"vp_var{index}", "vp_watt") if follows else ("vp_no_var", "vp_flat")
    dss.Text.Command(f"edit invcontrol.vp{index} vvc_curve1={curves[0]} voltwatt_curve={curves[1]}")


def _array(items: list[str]) -> str:
    """OpenDSS ends an array at the first closing bracket, even inside a quoted name."""
    text = " ".join(items)
    pair = next((pair for pair in ("[]", "()", "{}") if pair[1] not in text), "''")
    return f"{pair[0]}{text}{pair[1]}"


def _curve(dss: Engine, name: str, points: tuple[tuple[float, float], ...]) -> None:
    x = [0.0, *(v for v, _ in points), _FAR_PU]
    y = [float(value) for _, value in (points[0], *points, points[-1])]
    dss.Text.Command(f"new xycurve.{name} npts={len(x)} xarray={x} yarray={y}")
