"""SunSpec's ways to limit P, to set Q and to set a battery's power, each as a row of one table."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from .points import Block

Quantity: TypeAlias = Literal["limit", "vars", "power"]


class Nameplate(NamedTuple):
    """NaN where the device does not say. Absorbed and charging powers are positive here."""

    kw: float = math.nan
    kva: float = math.nan
    inject_kvar: float = math.nan
    absorb_kvar: float = math.nan
    nominal_v: float = math.nan
    charge_kw: float = math.nan
    discharge_kw: float = math.nan
    storage_kw: float = math.nan  # what model 124's percentages are of
    kwh: float = math.nan

    def clip(self, quantity: Quantity, value: float) -> float:
        """The nearest kW or kvar that the device is rated for."""
        if quantity == "limit":
            least, most = 0.0, self.kw
        elif quantity == "vars":
            least, most = -_lesser(self.kva, self.absorb_kvar), _lesser(self.kva, self.inject_kvar)
        else:
            least, most = -_lesser(self.kw, self.charge_kw), _lesser(self.kw, self.discharge_kw)
        return float(min(max(value, least), most))


@dataclass(frozen=True)
class Function:
    """The points of one control function. Discharging and injecting are positive."""

    quantity: Quantity
    model: int
    value: str
    enable: str
    timer: str
    percent_of: str = ""  # a field of the nameplate; without one the value is in W or var
    mode: tuple[str, int] | None = None
    fallback: tuple[str, str] | None = None  # the value and the enable once the timer runs out
    opposite: str = ""  # the next point, which takes the value's negative
    enabled: int = 1

    def is_offered(self, block: Block, nameplate: Nameplate) -> bool:
        points = (self.value, self.enable, *(self.mode or ())[:1])
        implemented = all(math.isfinite(block[str(name)]) for name in points)
        if self.quantity == "power" and math.isnan(nameplate.charge_kw):
            return False
        return implemented and math.isfinite(nameplate.kw + self.per_kw(nameplate))

    def has_timer(self, block: Block) -> bool:
        return math.isfinite(block[self.timer])

    def has_fallback(self, block: Block) -> bool:
        return self.fallback is not None and all(math.isfinite(block[n]) for n in self.fallback)

    def per_kw(self, nameplate: Nameplate) -> float:
        """What the value point reads for one kW or kvar."""
        if not self.percent_of:
            return 1000.0
        base: float = getattr(nameplate, self.percent_of)
        return 100.0 / base if base > 0 else math.nan

    def setting(self, kw: float, nameplate: Nameplate) -> float:
        """What the value point must read for these kW or kvar, within the nameplate."""
        setting = nameplate.clip(self.quantity, kw) * self.per_kw(nameplate)
        return min(max(setting, -100.0), 100.0) if self.percent_of else setting


def _lesser(known: float, stated: float) -> float:
    return stated if stated < known else known


def _new(quantity: Quantity, stem: str, value: str, percent_of: str, mode: int | None) -> Function:
    """Model 704 names each function's points after one stem."""
    fallback = f"{value}Rvrt", f"{stem}EnaRvrt"
    chosen = None if mode is None else (f"{stem}Mod", mode)
    enable, timer = f"{stem}Ena", f"{stem}RvrtTms"
    return Function(quantity, 704, value, enable, timer, percent_of, chosen, fallback)


def _old_vars(value: str, percent_of: str, mode: int) -> Function:
    enable, timer = "VArPct_Ena", "VArPct_RvrtTms"
    return Function("vars", 123, value, enable, timer, percent_of, ("VArPct_Mod", mode))


# In the order of our preference. A device from before July 2021 has no mode 4 for vars; it
# refuses that, and is then sent a percentage.
FUNCTIONS = (
    _new("limit", "WMaxLimPct", "WMaxLimPct", "kw", None),
    _new("vars", "VarSet", "VarSet", "", 4),
    _new("vars", "VarSet", "VarSetPct", "kw", 0),
    _new("power", "WSet", "WSet", "", 1),
    _new("power", "WSet", "WSetPct", "kw", 0),
    Function("limit", 123, "WMaxLimPct", "WMaxLim_Ena", "WMaxLimPct_RvrtTms", "kw"),
    _old_vars("VArWMaxPct", "kw", 1),
    _old_vars("VArMaxPct", "inject_kvar", 2),
    # Equal bounds on discharging and on charging, with both in force, leave one power.
    Function(
        "power", 124, "OutWRte", "StorCtl_Mod", "InOutWRte_RvrtTms", "storage_kw",
        opposite="InWRte", enabled=3,
    ),
)  # fmt: skip
