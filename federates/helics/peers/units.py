"""The units that a peer's topics may carry, and what each says about the value."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Quantity: TypeAlias = Literal[
    "load",
    "irradiance",
    "available",
    "output",
    "voltage",
    "position",
    "source",
    "stored",
    "setpoint",
    "command",
    "remote",
]
# "active", "reactive" and "apparent" (complex) powers are in kW and kvar; a "ratio" is a share of
# the element's own base; a "step" counts a tap's steps from neutral.
Part: TypeAlias = Literal[
    "active", "reactive", "apparent", "ratio", "irradiance", "volt", "step", "energy"
]


@dataclass(frozen=True)
class Unit:
    part: Part
    factor: float  # to kW, kvar, kWh, W/m2, volts or per unit


_POWERS: dict[str, Part] = {"W": "active", "var": "reactive", "VA": "apparent"}
UNITS: dict[str, Unit] = {
    **{
        prefix + symbol: Unit(part, factor)
        for symbol, part in _POWERS.items()
        for prefix, factor in (("", 1e-3), ("k", 1.0), ("M", 1e3))
    },
    "Wh": Unit("energy", 1e-3),
    "kWh": Unit("energy", 1.0),
    "MWh": Unit("energy", 1e3),
    "pu": Unit("ratio", 1.0),
    "%": Unit("ratio", 0.01),
    "W/m2": Unit("irradiance", 1.0),
    "kW/m2": Unit("irradiance", 1e3),
    "W/ft2": Unit("irradiance", 1 / 0.3048**2),
    "V": Unit("volt", 1.0),
    "kV": Unit("volt", 1e3),
    "step": Unit("step", 1.0),
}
PARTS: dict[Quantity, tuple[Part, ...]] = {
    "load": ("active", "reactive", "apparent", "ratio"),
    "irradiance": ("irradiance", "ratio"),
    "available": ("active", "ratio"),
    "output": ("active", "reactive", "apparent"),
    "source": ("active", "reactive", "apparent"),
    "voltage": ("volt", "ratio"),
    "position": ("ratio", "step"),
    "stored": ("energy", "ratio"),
    "setpoint": ("active", "reactive", "apparent", "ratio"),
    "command": ("ratio", "step"),
    "remote": ("ratio",),
}
SENT: tuple[Quantity, ...] = ("setpoint", "command", "remote")  # the others are measured
_SPELLINGS = {name.lower(): name for name in UNITS} | {"w/sf": "W/ft2", "p.u.": "pu", "state": "pu"}


def unit_name(text: str) -> str | None:
    """Our name of a unit however it is spelt, such as "kvar" for "kVAr". None if unknown."""
    text = text.strip()
    if text.startswith("m") and not text.islower():  # milli, not mega
        return None
    return _SPELLINGS.get(text.lower().replace("^", "").replace("²", "2"))


def units_of(quantity: Quantity) -> list[str]:
    return [name for name, unit in UNITS.items() if unit.part in PARTS[quantity]]
