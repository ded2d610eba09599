"""Puts the figures and tables of a folder together."""

import json
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...solver.errors import InputError, VoltpursuitError
from .. import monitoring
from ..monitoring import advice
from ..record.files import read_json, write_file
from ..record.folder import SIDES, SUMMARY, read_run
from ..record.summary import warnings
from . import canvas, devices, places, series, totals, voltages
from .alarms import alarm_timeline, leading, read_alarms
from .baseline import Baseline, Simulate, read_baseline
from .explanations import explanations
from .outcome import outcome
from .study import Study, read_study
from .tiles import tiles
from .timeline import duration_text

TABLE_ROWS = 20
COSTLY = 5  # limits that are listed with their curtailment
EVENTS = 50
_UNFINISHED = {
    "running": "This run has not ended, or was killed. The report covers what it had recorded.",
    "interrupted": "This run was interrupted. The report covers what it had recorded.",
    "failed": "This run failed. The report covers what it had recorded.",
}


@cache
def template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals["shared_css"] = (files(monitoring) / "page.css").read_text("utf-8")
    return environment.from_string((files(__package__) / "template.html").read_text("utf-8"))


def write_page(folder: Path, simulate: Simulate | None = None) -> Path:
    homes = read_json(folder / SUMMARY).get("folders") or {it: it for it in totals.CONTROLLERS}
    compared = [name for name, home in homes.items() if (folder / home / SUMMARY).is_file()]
    if (folder / "feeder.json").exists():  # a run of its own, whatever else lies in its folder
        compared = []
    runs = {name: read_run(folder / homes[name]) for name in compared} or {"": read_run(folder)}
    studies = {name: read_study(run) for name, run in runs.items()}
    study = list(studies.values())[-1]
    baseline = read_baseline(study, simulate, runs.get("none"))
    with canvas.style():
        content = _content(study, baseline)
        if compared:
            summaries = {name: run.summary for name, run in runs.items()}
            content["comparison"] = totals.comparison_table(summaries)
            content["warnings"] = totals.comparison_warnings(summaries)
            content["leading_charts"][0] = voltages.envelopes(studies)
    return save_page(folder, template().render(content))


def save_page(folder: Path, html: str) -> Path:
    path = folder / "report.html"
    try:
        write_file(path, html.encode(errors="replace"))
    except OSError as error:
        problem = f"the report cannot be written ({error.strerror})"
        if isinstance(error, PermissionError | IsADirectoryError):
            raise InputError(path, "", problem, "Copy the run to a folder of your own.") from None
        raise VoltpursuitError(f"{path}: {problem}.") from None
    return path


def _content(study: Study, baseline: Baseline) -> dict[str, Any]:
    summary, when, alarms = study.run.summary, study.timeline.text, read_alarms(study)
    uncontrolled, events = baseline.steps, study.run.table("events")
    return {
        "summary": summary,
        "controller": totals.label(summary["controller"]),
        "facts": _facts(study),
        "outcome": outcome(study, uncontrolled, {alarm.constraint for alarm in alarms}),
        "unfinished": _UNFINISHED.get(summary["state"]),
        "warnings": warnings(summary),
        "tiles": tiles(study, uncontrolled),
        "comparison": None,
        "definitions": f"{totals.OUTSIDE} {totals.BASELINE}",
        "leading_charts": [voltages.envelope(study, uncontrolled), series.power(study)],
        "explanations": explanations(study, alarms),
        "alarm_chart": alarm_timeline(study, alarms),
        "alarms": [
            [it.kind, it.element, it.phase, it.size, when(it.worst_s), f"{it.intervals:,}"]
            for it in leading(alarms, TABLE_ROWS)
        ],
        "alarm_count": len(alarms),
        "effort_chart": series.effort(study),
        "costliest": advice.costliest(summary),
        "costs": _costs(summary),
        "charts": [
            series.curtailment(study),
            devices.batteries(study),
            devices.positions(study),
            series.supply(study, uncontrolled),
            places.profile(study),
            places.feeder_map(study, alarms),
            series.solve_times(study),
        ],
        "events": [
            [when(event["time_s"]), event["event"].replace("_", " "), event["detail"]]
            for event in events.slice(0, EVENTS).to_pylist()
        ],
        "event_count": events.num_rows,
        "notes": [*filter(None, [baseline.note]), *_notes(study), *summary["notices"]],
        "scenario": json.dumps(summary["scenario"], indent=2, ensure_ascii=False),
    }


def _costs(summary: totals.Summary) -> list[list[str]]:
    return [
        [advice.limit_name(limit).removeprefix("the "), f"{limit['curtailed_kwh']:,.1f}"]
        for limit in summary.get("curtailed_for", ())[:COSTLY]
        if limit["curtailed_kwh"] >= totals.LEAST_KWH
    ]


def _facts(study: Study) -> list[str]:
    timeline, time, feeder = study.timeline, study.time, study.feeder
    facts = []
    if len(study.steps["time_s"]):
        facts.append(f"{timeline.text(timeline.start_s)} to {timeline.text(timeline.stop_s)}")
    if feeder:
        buses = len(set(feeder["probes"]["bus"]))
        facts.append(f"{buses:,} {'bus' if buses == 1 else 'buses'}")
        facts.append(totals.counted(len(feeder["inverters"]["name"]), "inverter"))
    if study.limits:
        facts.append(f"limits {' and '.join(f'{limit:g}' for limit in study.limits)} pu")
    if study.measured:
        facts.append(f"a step every {duration_text(time.step_s)}")
    if len(study.intervals["time_s"]):
        facts.append(f"a decision every {duration_text(time.interval_s)}")
    return facts


def _notes(study: Study) -> list[str]:
    intervals, notes = study.intervals, []
    if study.measured:
        notes.append(totals.OUTSIDE)
    elif len(study.steps["time_s"]):
        notes.append("This folder has no plant: voltages and powers are the agent's estimate.")
    if (
        study.run.summary["controller"] == "agent"
        and study.measured
        and not intervals["time_s"].size
    ):
        notes.append("This folder has no agent: it holds no alarms or solve times.")
    if lost := sum(study.run.summary.get(f"{side}_rows_lost", 0) for side in SIDES):
        notes.append(f"The figures have gaps: {lost:,} rows could not be written to the disk.")
    if np.isfinite(error := intervals["model_error_pu"]).any():
        gap_pu = max(np.nanmax(error), 1e-4)
        notes.append(f"The model stayed within {gap_pu:.4f} pu of the measured voltages.")
    if fair_kwh := np.nansum(intervals["fairness_kw"]) * study.time.interval_s / 3600:
        notes.append(f"Equal shares added {fair_kwh:,.1f} kWh to the plain optimum's curtailment.")
    if study.feeder and not study.feeder["coordinates"]:
        notes.append("There is no map, because the model gives no bus coordinates.")
    return notes
