"""The model's own inverter objects: which of them the agent commands, and their ratings.

Only a FOUR_QUADRANT inverter obeys `rated_power`. The older types, such as PWM, pass on all of
their DC power, as a current.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..text import listing
from .buses import conductors
from .classes import OBSERVERS, bus_of, driven, in_service
from .glm import Document, GlmObject
from .simulator import Simulator

ONE_SUN_W_FT2 = 92.902  # GridLAB-D's figure for 1000 W/m2
# An older inverter has no limit. This many times its panels' power leaves room for a bright sky,
UNLIMITED_KVA = 1.25
# and this share is the reactive power that IEEE 1547 asks of category B.
UNLIMITED_KVAR = 0.44

_SANDIA = ("maximum_dc_power", "maximum_dc_voltage", "minimum_dc_power", "c_0", "c_1", "c_2", "c_3")
_SETTINGS = (
    *("rated_power", "efficiency_value", "inverter_type", "use_multipoint_efficiency"),
    *("four_quadrant_control_mode", "power_factor", "V_In", "I_In", "P_Out"),
)


@dataclass(frozen=True)
class Rating:
    kva: float
    kvar: float
    pmpp_kw: float  # AC power at 1000 W/m2, before the kVA limit
    efficiency: float  # at that power
    phasor: complex = 1  # P + jQ for each kVA, at its own fixed power factor


def own_inverters(document: Document) -> list[GlmObject]:
    """The inverters in service on a bus that are fed by panels alone, or by a stated DC supply."""
    found = []
    for item in document.of_kind("inverter"):
        feeding = {child.kind for child in document.children(item)} - {"player", *OBSERVERS}
        host = document.parent(item)
        if not (host and bus_of(document, item) and in_service(document, host)):
            continue
        fed = feeding == {"solar"} or (not feeding and _has_dc_supply(document, item))
        if fed and item.text("generator_status") != "OFFLINE":
            found.append(item)
    return found


def _has_dc_supply(document: Document, item: GlmObject) -> bool:
    """Modes that follow the voltage or a meter, and inverters that draw power, are left alone."""
    mode = item.text("four_quadrant_control_mode") or "CONSTANT_PF"
    stated = {"V_In", "I_In"} <= {*item.values, *driven(document, item)}
    draws = any(item.text(key).startswith("-") for key in ("P_Out", "I_In"))
    plain = mode in ("CONSTANT_PQ", "CONSTANT_PF") and item.text("pf_reg") in ("", "EXCLUDED")
    return stated and plain and not draws


def arrays(document: Document, inverter: GlmObject) -> list[GlmObject]:
    """An inverter's solar objects. They overwrite each other, so only the first is run."""
    return [child for child in document.children(inverter) if child.kind == "solar"]


def injects_current(inverter: GlmObject) -> bool:
    return inverter.text("inverter_type") != "FOUR_QUADRANT"


def wires_of(document: Document, inverter: GlmObject) -> str:
    """The conductors that an inverter feeds: its own phases, or else its host's."""
    item: GlmObject | None = inverter
    while item and not item.text("phases"):
        item = document.parent(item)
    return conductors(item.text("phases") if item else "ABC")


def off_the_feeder(document: Document, inverter: GlmObject) -> dict[str, str | None]:
    """With these values an inverter object gives its power to nobody, and only shows it."""
    wires = wires_of(document, inverter)
    phases = "A" if wires == "12" else wires  # their count sets the rating and the efficiency
    return {"parent": None, "phases": phases, "enable_1547_checks": "false", "pf_reg": None}


def prefetch(document: Document, simulator: Simulator) -> None:
    simulator.prefetch(document.of_kind("inverter"), *_SETTINGS)
    keys = ("rated_power", "derating", "soiling", "Rated_Insolation", "V_Max")
    simulator.prefetch(document.of_kind("solar"), *keys)


def rating(simulator: Simulator, item: GlmObject, panel: GlmObject | None, phases: int) -> Rating:
    rated_va, efficiency = simulator.reals(item.name, "rated_power", "efficiency_value")
    kva = rated_va * phases / 1000  # GridLAB-D rates an inverter per phase
    if panel:
        watts, derating, soiling, insolation, volts = simulator.reals(
            panel.name, "rated_power", "derating", "soiling", "Rated_Insolation", "V_Max"
        )
        dc_w = watts * derating * soiling * ONE_SUN_W_FT2 / insolation
    else:
        volts, amperes = simulator.reals(item.name, "V_In", "I_In")
        dc_w = volts * amperes
    if dc_w > 0 and simulator.text(item.name, "use_multipoint_efficiency") == "TRUE":
        efficiency = _sandia_w(dc_w, volts, 1000 * kva, simulator.reals(item.name, *_SANDIA)) / dc_w
    pmpp_kw = dc_w * efficiency / 1000
    (factor,) = simulator.reals(item.name, "power_factor")
    phasor = complex(abs(factor), math.copysign(math.sqrt(max(1 - factor**2, 0)), factor))
    if injects_current(item):
        kva, kvar = max(kva, UNLIMITED_KVA * pmpp_kw), max(kva, UNLIMITED_KVAR * pmpp_kw)
        return Rating(kva, kvar, pmpp_kw * phasor.real, efficiency * phasor.real, phasor)
    mode = simulator.text(item.name, "four_quadrant_control_mode")
    if not panel:
        asked_kw = simulator.reals(item.name, "P_Out")[0] / 1000 if mode == "CONSTANT_PQ" else 0
        pmpp_kw = min(asked_kw or kva, pmpp_kw or kva, kva)
    # Unlike the older types, it absorbs at a positive power factor.
    return Rating(kva, kva, pmpp_kw, efficiency, phasor.conjugate() if mode == "CONSTANT_PF" else 1)


def _sandia_w(dc_w: float, volts: float, rated_w: float, settings: Sequence[float]) -> float:
    """The AC power by Sandia's inverter model, which GridLAB-D calls multipoint efficiency."""
    most_w, rated_v, least_w, c0, c1, c2, c3 = settings
    a, b, c = (x * (1 + k * (volts - rated_v)) for x, k in ((most_w, c1), (least_w, c2), (c0, c3)))
    return max((rated_w / (a - b) - c * (a - b)) * (dc_w - b) + c * (dc_w - b) ** 2, 0.0)


def notices(document: Document) -> list[str]:
    own = own_inverters(document)
    found = {
        "an inverter takes the power of one solar object only, here its first; give the others "
        "inverters of their own": [i for i in own if len(arrays(document, i)) > 1],
        "only FOUR_QUADRANT inverters obey rated_power, so these are sized by their DC power, "
        "and give it as a power and not as a current": [i for i in own if injects_current(i)],
        "these inverters have no panels: what their objects would give is their available power, "
        "unless [profiles.inverters] names them": [i for i in own if not arrays(document, i)],
    }
    return [f"{what}: {listing([i.name for i in its], 4)}" for what, its in found.items() if its]
