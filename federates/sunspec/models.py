"""The points that we use of each SunSpec information model.

Places and names are those of the SunSpec Alliance's models. Measurements go by model 701's names
in every model, so that one reader serves them all.
"""

from collections.abc import Mapping
from typing import NamedTuple

from .points import Kind, Point

MARKER = (0x5375, 0x6E53)  # "SunS"
BASES = (40000, 0, 50000)
END = 0xFFFF
COMMON = 1
IDENTITY = {"maker": (2, 18), "product": (18, 34), "version": (42, 50), "serial": (50, 66)}

INVERTERS = (701, 111, 112, 113, 101, 102, 103)  # in the order of our preference
METERS = (213, 214, 212, 211, 203, 204, 202, 201)
STATES = ("off", "sleeping", "starting", "running", "throttled", "stopping", "fault", "standby")

PHASE_VOLTS, LINE_VOLTS = ("VL1", "VL2", "VL3"), ("VL1L2", "VL2L3", "VL3L1")
PHASE_WATTS, PHASE_VARS = ("WL1", "WL2", "WL3"), ("VarL1", "VarL2", "VarL3")


class Model(NamedTuple):
    title: str
    length: int  # of its body, after the ID and the length
    points: Mapping[str, Point]

    @property
    def extent(self) -> int:
        """How many registers, from the ID on, hold all that we use."""
        ends = (max(p.at + p.size, (p.scale or 0) + 1) for p in self.points.values())
        return max(ends, default=2 + self.length)


def _points(kind: Kind, scale: int | None = None, **places: int) -> dict[str, Point]:
    return {name: Point(at, kind, scale) for name, at in places.items()}


def _row(kind: Kind, scale: int | None, at: int, *names: str) -> dict[str, Point]:
    """Points that follow one another."""
    size = Point(at, kind).size
    return {name: Point(at + size * k, kind, scale) for k, name in enumerate(names)}


_AC = (
    _points("uint16", ACType=2, OperatingState=3, InvSt=4, ConnSt=5)
    | _points("int16", 116, W=10, WL1=41, WL2=64, WL3=87)
    | _points("int16", 119, Var=12, VarL1=43, VarL2=66, VarL3=89)
    | _points("uint16", 114, LLV=15, LNV=16, VL1=47, VL2=70, VL3=93, VL1L2=46, VL2L3=69, VL3L1=92)
)
_CAPACITY = (
    _points("uint16", 45, WMaxRtg=2, WChaRteMaxRtg=10, WDisChaRteMaxRtg=11, WMax=26)
    | _points("uint16", 47, VAMaxRtg=7, VAMax=31)
    | _points("uint16", 48, VarMaxInjRtg=8, VarMaxAbsRtg=9, VarMaxInj=32, VarMaxAbs=33)
    | _points("uint16", 49, VNomRtg=14, VNom=38)
    | _points("uint32", CtrlModes=23)
)
_CONTROLS = (
    _points("uint16", WMaxLimPctEna=14, WMaxLimPctEnaRvrt=17)
    | _points("uint16", 54, WMaxLimPct=15, WMaxLimPctRvrt=16)
    | _points("uint32", WMaxLimPctRvrtTms=18, WMaxLimPctRvrtRem=20)
    | _points("uint16", WSetEna=22, WSetMod=23, WSetEnaRvrt=30)
    | _points("int32", 55, WSet=24, WSetRvrt=26)
    | _points("int16", 56, WSetPct=28, WSetPctRvrt=29)
    | _points("uint32", WSetRvrtTms=31, WSetRvrtRem=33)
    | _points("uint16", VarSetEna=35, VarSetMod=36, VarSetPri=37, VarSetEnaRvrt=44)
    | _points("int32", 57, VarSet=38, VarSetRvrt=40)
    | _points("int16", 58, VarSetPct=42, VarSetPctRvrt=43)
    | _points("uint32", VarSetRvrtTms=45, VarSetRvrtRem=47)
)
_STORAGE_CAPACITY = _points("uint16", 7, WHRtg=2, WHAvail=3) | _points("uint16", 8, SoC=4)

_INVERTER = _row("uint16", 13, 7, *LINE_VOLTS, *PHASE_VOLTS) | {
    "W": Point(14, "int16", 15),
    "Var": Point(20, "int16", 21),
    "St": Point(38),
}
_FLOAT_INVERTER = (
    _row("float32", None, 10, *LINE_VOLTS, *PHASE_VOLTS)
    | _points("float32", W=22, Var=28)
    | _points("uint16", St=48)
)
_NAMEPLATE = _row("int16", 11, 7, "VArRtgQ1", "VArRtgQ2", "VArRtgQ3", "VArRtgQ4") | {
    "WRtg": Point(3, scale=4),
    "VARtg": Point(5, scale=6),
    "WHRtg": Point(19, scale=20),
    "MaxChaRte": Point(23, scale=24),
    "MaxDisChaRte": Point(25, scale=26),
}
_SETTINGS = _row("int16", 27, 8, "VArMaxQ1", "VArMaxQ2", "VArMaxQ3", "VArMaxQ4") | {
    "WMax": Point(2, scale=22),
    "VRef": Point(3, scale=23),
    "VAMax": Point(7, scale=26),
}
_IMMEDIATE = (
    _points("uint16", 23, WMaxLimPct=5)
    | _points("uint16", WMaxLimPct_RvrtTms=7, WMaxLim_Ena=9)
    | _points("int16", 25, VArWMaxPct=15, VArMaxPct=16)
    | _points("uint16", VArPct_RvrtTms=19, VArPct_Mod=21, VArPct_Ena=22)
)
_STORAGE = (
    {"WChaMax": Point(2, scale=18), "ChaState": Point(8, scale=22)}
    | _points("uint16", StorCtl_Mod=5, InOutWRte_RvrtTms=15)
    | _points("int16", 25, OutWRte=12, InWRte=13)
)
_METER = (
    _row("int16", 15, 7, "LNV", *PHASE_VOLTS, "LLV", *LINE_VOLTS)
    | _row("int16", 22, 18, "W", *PHASE_WATTS)
    | _row("int16", 32, 28, "Var", *PHASE_VARS)
)
_FLOAT_METER = (
    _row("float32", None, 10, "LNV", *PHASE_VOLTS, "LLV", *LINE_VOLTS)
    | _row("float32", None, 28, "W", *PHASE_WATTS)
    | _row("float32", None, 44, "Var", *PHASE_VARS)
)

MODELS: dict[int, Model] = {
    COMMON: Model("common", 66, {}),
    **dict.fromkeys((101, 102, 103), Model("inverter", 50, _INVERTER)),
    **dict.fromkeys((111, 112, 113), Model("inverter", 60, _FLOAT_INVERTER)),
    120: Model("nameplate", 26, _NAMEPLATE),
    121: Model("settings", 30, _SETTINGS),
    122: Model("status", 44, {"WAval": Point(31, scale=32)}),
    123: Model("controls", 24, _IMMEDIATE),
    124: Model("storage", 24, _STORAGE),
    **dict.fromkeys((201, 202, 203, 204), Model("meter", 105, _METER)),
    **dict.fromkeys((211, 212, 213, 214), Model("meter", 124, _FLOAT_METER)),
    701: Model("AC measurements", 153, _AC),
    702: Model("capacity", 50, _CAPACITY),
    704: Model("AC controls", 65, _CONTROLS),
    713: Model("storage capacity", 7, _STORAGE_CAPACITY),
}
