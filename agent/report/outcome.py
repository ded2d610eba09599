"""What came of a run, in one sentence."""

from typing import Literal, NamedTuple

import numpy as np

from ..monitoring import advice
from ..record.plant_ledger import BAND_TOLERANCE_PU
from .study import Columns, Study
from .totals import counted, curtailed

_UNTIL = {
    "running": " so far",
    "interrupted": " before the run was interrupted",
    "failed": " before the run failed",
}


class Outcome(NamedTuple):
    text: str
    tone: Literal["good", "warn", "bad"]


def steps_outside(steps: Columns) -> int:
    """A step with no power flow counts, as it does in the summary."""
    return int((~(steps["violation_pu"] <= BAND_TOLERANCE_PU)).sum())


def outcome(study: Study, uncontrolled: Columns | None, broken: set[str]) -> Outcome:
    """`broken` has the kinds of limit that raised an alarm."""
    summary, count = study.run.summary, len(study.steps["time_s"])
    if not count:
        return Outcome("No step or interval was recorded.", "bad")
    span = counted(count, "step" if study.measured else "interval")
    span += _UNTIL.get(summary["state"], "")
    text, tone = _measured(study, uncontrolled, span) if study.measured else _expected(study, span)
    troubles = []
    if outage := summary.get("outage_steps") or summary.get("outage_intervals"):
        when = counted(outage, "step" if summary.get("outage_steps") else "interval")
        troubles.append(f"part of the feeder had no supply for {when}")
    if others := sorted(advice.kind(kind).lower() for kind in broken if "voltage" not in kind):
        troubles.append(f"other limits raised an alarm ({', '.join(others)})")
    if tone == "good" and (troubles or summary["state"] == "failed"):
        tone = "warn"
    return Outcome("; ".join([text, *troubles, _cost(study)]) + ".", tone)


def _measured(study: Study, uncontrolled: Columns | None, span: str) -> Outcome:
    controller, outside = study.run.summary["controller"], steps_outside(study.steps)
    found = f"outside their limits at {outside:,} of {span}"
    if not outside:
        found = f"within their limits at {'all ' * (len(study.steps['time_s']) > 1)}{span}"
    if uncontrolled is None:
        start = "Without control, voltages" if controller == "none" else "Voltages"
        return Outcome(f"{start} were {found}", "warn" if outside else "good")
    before, text = steps_outside(uncontrolled), f"Voltages were {found}"
    if not outside and not before:
        return Outcome(f"{text}, as they would have been without control", "good")
    if not outside:
        return Outcome(f"{text}, where {before:,} would have been outside without control", "good")
    now_pu, before_pu = (np.max(steps["violation_pu"]) for steps in (study.steps, uncontrolled))
    further, nearer = (sign * (now_pu - before_pu) > BAND_TOLERANCE_PU for sign in (1, -1))
    change = "as many as"
    if outside != before:
        change = f"{'down' if outside < before else 'up'} from {before:,}"
    text += f", {change} without control"
    if further or (nearer and outside >= before):
        text += f", and by up to {now_pu:.3f} pu instead of {before_pu:.3f}"
    better = outside < before or (outside == before and nearer)
    return Outcome(text, "warn" if better and not further else "bad")


def _expected(study: Study, span: str) -> Outcome:
    """With no simulator's record, there are the agent's model and the meters."""
    intervals, beyond_pu = study.intervals, study.metered["violation_pu"]
    unmet = int((intervals["infeasible"] + intervals["hold"] + intervals["safe"] > 0).sum())
    met, outside = len(intervals["time_s"]) - unmet, int((beyond_pu > BAND_TOLERANCE_PU).sum())
    text = f"By its model, the agent's setpoints met every limit in {met:,} of {span}"
    if study.watching:
        text = "The agent only watched: by its model, its setpoints would have met every limit"
        text += f" in {met:,} of {span}"
    if np.isfinite(beyond_pu).any():
        text += ", and the meters read a voltage outside its limits in "
        text += f"{outside:,}" if outside else "none"
    return Outcome(text, "warn" if unmet or outside else "good")


def _cost(study: Study) -> str:
    summary = study.run.summary
    if not summary["available_kwh"]:
        return "there was no solar power"
    verb = "would have been" if study.watching else "was"
    if (lost := curtailed(summary)[1]) == "0%":
        return f"no solar energy {verb} curtailed"
    return (
        f"{lost.replace('<', 'under ').replace('>', 'over ')} of the solar energy {verb} curtailed"
    )
