"""Each kind of alarm in words: where, when, how far, why, and what to do."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...solver.arrays import Bools
from ..monitoring import advice
from .alarms import FAULTS, Alarm, alarm_bins
from .study import Study
from .timeline import Bins
from .totals import counted

SPELLS = 3  # that are listed one by one
_UNSERVED = (
    "The load is more than the feeder can carry, so the model has no power flow.",
    "Look at the units and the scale of the load profiles, and try voltpursuit check.",
)
_MEANINGS = {
    "hold": "There was no new decision, so the inverters kept their last setpoints.",
    "safe": "There was no new decision for too long, so the inverters went to the safe state.",
    "deadline_missed": "Setpoints went out late. Lengthen the interval, or use a faster machine.",
    "rejected": "Measurements were missing or out of range, and were set aside. The events below"
    " name them.",
}


class Explanation(NamedTuple):
    title: str
    answers: dict[str, str]  # by their question, such as "When"


def explanations(study: Study, alarms: list[Alarm]) -> list[Explanation]:
    found = []
    for kind in dict.fromkeys(alarm.constraint for alarm in alarms):
        found.append(_limit(study, [alarm for alarm in alarms if alarm.constraint == kind]))
    return [*found, *_faults(study)]


def _limit(study: Study, alarms: list[Alarm]) -> Explanation:
    """Of one kind, worst first."""
    worst, others = alarms[0], {alarm.element for alarm in alarms} - {alarms[0].element}
    limit = vars(worst) | {"value": worst.worst, "cause": _cause(study, worst)}
    cause, cure = advice.cause_and_cure(limit)
    if "balance" in worst.constraint:
        cause, cure = _UNSERVED
    answers = {
        "When": _spells(study, alarm_bins(study), np.any([it.sizes > 0 for it in alarms], axis=0)),
        "How far": f"At worst {advice.how_far(limit)}, at {study.timeline.text(worst.worst_s)},"
        " by the agent's model.",
        "Where else": _others(alarms, others),
        "Why": cause,
        "What to do": cure,
    }
    return Explanation(advice.headline(limit), {key: it for key, it in answers.items() if it})


def _cause(study: Study, worst: Alarm) -> str:
    """From the summary or, if worse alarms crowd this kind out of it, from the alarm lines."""
    for alarm in study.run.summary["alarms"]:
        if alarm["constraint"] == worst.constraint:
            return str(alarm.get("cause", ""))
    events, cause = study.run.table("events", ("time_s", "detail")).to_pylist(), ""
    for event in events:
        if found := re.search(rf"\balarm={worst.constraint} .* cause=(\w+)", event["detail"]):
            cause = found[1]
            if event["time_s"] > worst.worst_s:  # the line that clears it names its worst
                break
    return cause


def _others(alarms: list[Alarm], others: set[str]) -> str:
    named = list(dict.fromkeys(it.element for it in alarms if it.element in others))[:SPELLS]
    rest = len(others) - len(named)
    text = ", ".join(named) + (f" and {rest:,} more" if rest else "")
    return f"Also at {text}." if named else ""


def _spells(study: Study, bins: Bins, active: Bools) -> str:
    timeline = study.timeline
    edges_s = bins.edges_s[np.flatnonzero(np.diff(active, prepend=False, append=False))]
    edges = [timeline.text(it) for it in edges_s.clip(timeline.start_s, timeline.stop_s)]
    if bins.thinned:  # a bin is in alarm if any of its intervals is
        return f"At times between {edges[0]} and {edges[-1]}."
    if len(edges) > 2 * SPELLS:
        return f"{len(edges) // 2} times between {edges[0]} and {edges[-1]}."
    spells = (f"{start} to {end}" for start, end in zip(edges[::2], edges[1::2], strict=True))
    return f"From {' and from '.join(spells)}."


def _faults(study: Study) -> Iterator[Explanation]:
    intervals, bins = study.intervals, alarm_bins(study)
    for column, name in FAULTS.items():
        if (happened := intervals[column] > 0).any():
            active = bins.reduce(intervals["time_s"], intervals[column], "max") > 0
            answers = {"When": _spells(study, bins, active), "What it means": _MEANINGS[column]}
            causes = [
                text
                for key, text in advice.FALLBACK_CAUSES.items()
                if intervals[key][happened].any()
            ]
            if causes and column in advice.FALLBACKS:
                answers["Why"] = f"{', or '.join(causes).capitalize()}."
            yield Explanation(f"{name} in {counted(int(happened.sum()), 'interval')}", answers)
