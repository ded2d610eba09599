"""The result of `solve` for a person to read."""

import math
from collections.abc import Sequence
from typing import Any

from ....federates.text import aligned

MAX_ROWS = 25
_POSITIONS = {"control": "Control", "position": "Position"}
MEANINGS = {
    "optimal": "feasible and locally optimal",
    "feasible": "within every limit, but stopped before the cost settled",
    "infeasible": "no feasible point found; the slacks are those of this one",
    "failed": "the solver broke down, and this point is no solution",
}


def describe(name: str, data: dict[str, Any], unlimited: frozenset[tuple[str, str]]) -> list[str]:
    """Lines for the JSON's keys, all but the slacks. Voltages with no limit are left out."""
    facts = [("Cost", f"{data['cost']:.7g}")]
    if math.isfinite(data.get("lower_bound", math.nan)):
        gap = f" (gap {data['gap']:.3%})" if math.isfinite(data["gap"]) else ""
        facts.append(("Lower bound", f"{data['lower_bound']:.7g}{gap}"))
    facts += [
        ("Subproblems", f"{data['iterations']} in {data['seconds']:.3g} s"),
        ("Mismatch", f"{data['mismatch_mva']:.1e} MVA"),
    ]
    if limited := [v for v in data["voltages"] if (v["bus"], v["phase"]) not in unlimited]:
        for label, pick in ("Lowest voltage", min), ("Highest voltage", max):
            at = pick(limited, key=lambda voltage: voltage["magnitude_pu"])
            facts.append((label, f"{at['magnitude_pu']:.4f} pu at {place(at['bus'], at['phase'])}"))
    if setpoints := data["setpoints"]:
        available = sum(setpoint["available_kw"] for setpoint in setpoints)
        curtailed = max(available - sum(setpoint["p_kw"] for setpoint in setpoints), 0.0)
        facts.append(("Curtailed", f"{curtailed:.1f} of {available:.1f} kW"))
    if "fairness_kw" in data:
        facts.append(("Price of fairness", f"{data['fairness_kw']:.1f} kW more curtailed"))
    lines = [f"{name}: {data['status']} ({MEANINGS[data['status']]})", ""]
    lines += table(facts, text_columns=2)
    inverters = {
        "inverter": "Inverter",
        "p_kw": "kW",
        "q_kvar": "kvar",
        "available_kw": "Available",
    }
    lines += _listing(setpoints, inverters, 1)
    named = any("name" in generator for generator in data["generators"])
    first = {"name": "Generator"} if named else {"bus": "Generator at"}
    lines += _listing(data["generators"], first | {"p_mw": "MW", "q_mvar": "MVAr"}, 3)
    return lines + _listing(data.get("positions", []), _POSITIONS, 5)


def curing_positions(moves: list[dict[str, Any]] | None) -> list[str]:
    """None if the model has no tap or capacitor besides those that were commanded."""
    if moves is None:
        return []
    if not moves:
        return ["", "No positions of the taps and capacitors were found that cure it."]
    kinds = dict.fromkeys(move["control"].partition(".")[0] for move in moves)
    keys = " and ".join(f"{kind}s = true" for kind in kinds)
    return [
        "",
        "Within the limits as they are, these positions cure it:",
        *_listing(moves, _POSITIONS | {"from": "From"}, 5)[1:],
        f"To let the agent move them, write {keys} under [control].",
    ]


def place(bus: str, phase: str) -> str:
    return f"bus {bus}, phase {phase}" if phase else f"bus {bus}"


def table(rows: Sequence[Sequence[str]], text_columns: int) -> list[str]:
    return [f"  {line}" for line in aligned(rows, text_columns, gap=2)]


def _listing(records: list[dict[str, Any]], headings: dict[str, str], decimals: int) -> list[str]:
    if not records:
        return []
    name, *numbers = headings
    rows = [
        [record[name], *(f"{record[key]:z.{decimals}f}" for key in numbers)]
        for record in records[:MAX_ROWS]
    ]
    hidden = len(records) - len(rows)
    more = [f"  and {hidden} more; --json lists them all"] if hidden else []
    return ["", *table([list(headings.values()), *rows], text_columns=1), *more]
