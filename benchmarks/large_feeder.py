"""A synthetic feeder of 85,000 nodes whose limits are coupled: IEEE 8500 and its PV, ten times.

The copies share a weak source, so reactive power in one of them moves the voltages of all.
"""

import re
from pathlib import Path

import dss as engine

from .speed_cases import Judge
from .studies import SCENARIOS

COPIES = 10
SOURCE_KV, BUS_PU = 115.0, 1.05
SOURCE_MVA = 1000.0  # its short-circuit power: each copy's transformer has 177 MVA
COPIED = ("line", "reactor", "transformer", "capacitor", "load", "pvsystem")


def write_large_feeder(folder: Path) -> Path:
    """Without control, the shared bus stands where the single feeder's source does."""
    dss, flags = Judge(SCENARIOS / "ieee8500_pv.dss").dss, engine.DSSSaveFlags
    drawn_mva = -COPIES * complex(*dss.Circuit.TotalPower()) / 1000
    behind_pu = abs(BUS_PU + 1j * drawn_mva.conjugate() / (SOURCE_MVA * BUS_PU))
    text = dss.Circuit.Save("", flags.ToString | flags.SingleFile | flags.ExcludeMeterZones)
    for bank in dss.Capacitors:  # saving leaves out the ones that controls have opened
        text += f"\nedit capacitor.{bank.Name()} states={bank.States()}"
    shared, copied = [], []
    for line in text.lower().splitlines():
        kind = re.match(r'(?:new|edit) "?(\w+)\.', line)
        if kind and kind[1] in COPIED:
            copied.append(line)
        elif kind and not kind[1].endswith(("control", "meter", "monitor")):
            shared.append(line)
    ohms = SOURCE_KV**2 / SOURCE_MVA
    # The controls are off, and only mark which transformers have taps.
    regulators = [
        f"new regcontrol.{control.Name()} transformer={control.Transformer()} winding=2"
        for control in dss.RegControls
    ]
    lines = [
        "clear",
        *shared,
        f"edit vsource.source pu={behind_pu:.5f} r1=0 r0=0 x1={ohms} x0={ohms}",
        *(_renamed(line, f"f{k}_") for k in range(COPIES) for line in copied + regulators),
        f"set voltagebases=[{SOURCE_KV}, 12.47, 0.48, 0.208]",
        "set loadmult=0.4 maxiterations=200 controlmode=off",
        "calcvoltagebases",
        "solve",
    ]
    (path := folder / "large.dss").write_text("\n".join(lines))
    return path


def copy_of(name: str) -> int:
    """The copy that a bus or a device belongs to; -1 for the shared bus."""
    return int(found[1]) if (found := re.match(r"f(\d+)_", name)) else -1


def _renamed(line: str, prefix: str) -> str:
    def buses(match: re.Match[str]) -> str:
        return match[1] + re.sub(r"(?<![\w.\-])(?!sourcebus\b)(?=\w)", prefix, match[2])

    line = re.sub(r'^(\w+ "?\w+\.)', rf"\1{prefix}", line)
    line = re.sub(r"\b(bank|transformer)=", rf"\1={prefix}", line)
    return re.sub(r"(\bbus(?:1|2|es)?=)(\[.*?\]|\S+)", buses, line)
