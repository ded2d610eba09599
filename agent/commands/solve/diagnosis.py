"""Why an operating point is infeasible, and what would cure it, in words."""

import textwrap
from dataclasses import dataclass
from itertools import groupby

from ....solver.solution import Slack, Solution
from ...monitoring.advice import why
from .text import place, table

MAX_CONFLICTS = 10
MAX_CHANGES = 5  # of one kind, listed one by one


@dataclass(frozen=True)
class Change:
    """One limit or demand, moved."""

    quantity: str  # such as "v_min" or "the rating"
    where: str  # such as "at bus 9" or "of line 4-9"
    before: float
    after: float
    unit: str


@dataclass(frozen=True)
class Relaxation:
    """Changes with which the problem was solved again, and found feasible."""

    changes: tuple[Change, ...]
    cost: float


def diagnose(solution: Solution, relaxation: Relaxation | None, proved: bool) -> list[str]:
    """The constraints in conflict, the cure, and how sure the finding is."""
    shown, hidden = solution.slacks[:MAX_CONFLICTS], len(solution.slacks) - MAX_CONFLICTS
    lines = ["Constraints in conflict, largest first:"]
    lines += table([_conflict(slack) for slack in shown], text_columns=3)
    if hidden > 0:
        lines.append(f"  and {hidden} more; --json lists them all")
    for slack in solution.slacks:
        if slack.cause:
            lines += textwrap.wrap(f"Why {slack.constraint}: {why(slack._asdict())}", 96)
    lines.append("")
    if relaxation is not None and not relaxation.changes:
        cost = f"{relaxation.cost:.7g}"
        return [*lines, f"The default method finds it feasible as it stands (cost {cost})."]
    if relaxation is None:
        lines.append("No relaxation of the limits was found that makes it feasible.")
    else:
        lines.append(
            f"Solved again with these changes, it is feasible (cost {relaxation.cost:.7g}):"
        )
        lines += [f"  {line}" for line in _cures(relaxation.changes)]
    if proved:
        return [
            *lines,
            "",
            "Infeasibility is proved: even the semidefinite relaxation has no point.",
        ]
    finding = "Infeasibility is a local finding: a feasible point may exist elsewhere."
    if solution.stopped_early:
        finding += " The search reached its limit of subproblems."
    return [*lines, "", finding]


def _conflict(slack: Slack) -> tuple[str, str, str]:
    size = f"{slack.value:.3g}" if slack.value < 100 else f"{slack.value:.0f}"
    phase = f", phase {slack.phase}" if slack.phase else ""
    line, bus = f"line {slack.element}{phase}", place(slack.element, slack.phase)
    on_feeder = slack.unit in ("kW", "kvar")
    balanced = f"load {slack.element}{phase}" if on_feeder else bus
    unmet = "cannot be served" if on_feeder else "out of balance"
    where, fault = {
        "voltage_min": (bus, "below v_min"),
        "voltage_max": (bus, "above v_max"),
        "active_balance": (balanced, unmet),
        "reactive_balance": (balanced, unmet),
        "flow": (line, "over its rating"),
        "source_import": ("the source", "over import_kw"),
        "source_export": ("the source", "over export_kw"),
        "angle": (line, "past its angle limit"),
    }[slack.constraint]
    return slack.constraint, where, f"{size} {slack.unit} {fault}"


def _cures(changes: tuple[Change, ...]) -> list[str]:
    def kind(change: Change) -> tuple[str, str]:
        return change.quantity, "raise" if change.after > change.before else "lower"

    lines = []
    for (quantity, verb), group in groupby(sorted(changes, key=kind), key=kind):
        ranked = sorted(group, key=lambda change: -abs(change.after - change.before))
        lines += [
            f"{verb} {quantity} {change.where} to {change.after:zg} {change.unit} "
            f"(from {change.before:zg})"
            for change in ranked[:MAX_CHANGES]
        ]
        if rest := ranked[MAX_CHANGES:]:
            most = f"{abs(rest[0].after - rest[0].before):.4g} {rest[0].unit}"
            lines.append(f"{verb} {quantity} in {len(rest)} more places, by at most {most}")
    return lines
