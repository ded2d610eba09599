"""What the report reads of a run, whichever of its tables exist."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ...solver.arrays import Floats
from ...solver.errors import InputError
from ..monitoring.advice import FALLBACK_CAUSES, FALLBACKS
from ..record.folder import Run
from ..record.tables import each_part
from ..scenario.timing import Time
from .timeline import Bins, Timeline

Columns: TypeAlias = dict[str, Floats]

_STEPS = ("time_s", "v_min_pu", "v_max_pu", "available_kw", "pv_kw", "pv_kvar")
_STEPS_TOO = ("violation_pu", "source_kw", "losses_kw", "operations")
_INTERVALS = ("time_s", "solve_s", "iterations", "v_min_pu", "v_max_pu", "available_kw")
_INTERVALS_TOO = ("curtailed_kw", "model_error_pu", "fairness_kw", "deadline_missed", "rejected")


@dataclass(frozen=True, eq=False)
class Study:
    run: Run
    feeder: dict[str, Any]
    extremes: dict[str, Any]
    timeline: Timeline
    time: Time
    steps: Columns  # the plant's or, with no plant, what the agent expected
    measured: bool  # `steps` are the plant's
    intervals: Columns  # the agent's, with flags such as "infeasible" as 0 or 1

    @property
    def bins(self) -> Bins:
        """For `steps`."""
        return self.timeline.bins(self.time.step_s if self.measured else self.time.interval_s)

    @property
    def limits(self) -> list[float]:
        """The limits that most buses have."""
        return [self.feeder[key] for key in ("v_min", "v_max") if self.feeder.get(key) is not None]

    @property
    def watching(self) -> bool:
        """A pilot that sent nothing."""
        field = self.run.summary["scenario"].get("field", {})
        return bool(field.get("device")) and not field.get("write")

    @cached_property
    def metered(self) -> Columns:
        """What the agent was told at each interval: its load, and its voltages as in `steps`."""
        probes = self.feeder.get("probes", {})
        v_min, v_max = (np.array(probes.get(key, ()), float) for key in ("v_min", "v_max"))
        names = ("time_s", "v_min_pu", "v_max_pu", "violation_pu", "load_kw")
        parts = [np.zeros((len(names), 0))]
        for part in each_part(self.run.folder, "inputs", ("time_s", "voltage_pu", "load_kw")):
            if part.num_rows:
                voltage_pu, load_kw = (_matrix(part, name) for name in ("voltage_pu", "load_kw"))
                if voltage_pu.shape[1] != len(v_min):  # feeder.json is of another model
                    voltage_pu = np.full((part.num_rows, len(v_min)), np.nan)
                beyond = np.fmax(voltage_pu - v_max, v_min - voltage_pu)
                limited = np.where(np.isnan(beyond), np.nan, voltage_pu)
                extremes = (
                    pick.reduce(values, axis=1, initial=np.nan)
                    for pick, values in ((np.fmin, limited), (np.fmax, limited), (np.fmax, beyond))
                )
                drawn_kw = load_kw.clip(min=0).sum(axis=1)  # a generator is a negative load
                parts.append(np.array([part["time_s"], *extremes, drawn_kw]))
        return dict(zip(names, np.hstack(parts), strict=True))


def read_study(run: Run) -> Study:
    try:
        time = Time.model_validate(run.summary["scenario"]["time"])
    except (KeyError, TypeError, ValueError):
        cure = "Restore the files as the run wrote them."
        raise InputError(run.folder, "scenario.time", "it cannot be read", cure) from None
    steps, intervals = plant_columns(run.table("plant")), _intervals(run)
    ends = [
        columns["time_s"][-1] + period_s
        for columns, period_s in ((steps, time.step_s), (intervals, time.interval_s))
        if len(columns["time_s"])
    ]
    measured = len(steps["time_s"]) > 0
    if not measured:
        delivered = intervals["available_kw"] - intervals["curtailed_kw"]
        steps = intervals | {"pv_kw": delivered, "pv_kvar": _total_q(run, intervals["time_s"])}
    stop_s = min(max(ends, default=time.start_s + time.interval_s), time.stop_s or np.inf)
    midnight = dt.datetime.combine(time.date, dt.time(), time.zone or dt.UTC) if time.date else None
    timeline = Timeline(time.start_s, float(stop_s), midnight)
    return Study(run, run.feeder, run.extremes, timeline, time, steps, measured, intervals)


def plant_columns(table: Any) -> Columns:
    """NaN where an older run has no such column."""
    return _numbers(table, (*_STEPS, *_STEPS_TOO))


def _matrix(table: Any, name: str) -> Floats:
    values = table[name].combine_chunks().flatten().to_numpy(zero_copy_only=False)
    return np.asarray(values, float).reshape(table.num_rows, len(values) // table.num_rows)


def _numbers(table: Any, names: tuple[str, ...]) -> Columns:
    return {name: np.asarray(table[name].to_numpy(), float) for name in names}


def _intervals(run: Run) -> Columns:
    names = (*_INTERVALS, *_INTERVALS_TOO)
    table = run.table("intervals", (*names, "status", "fallback", "cause"))
    columns = _numbers(table, names)
    flags = {"status": ("infeasible",), "fallback": FALLBACKS, "cause": FALLBACK_CAUSES}
    for column, words in flags.items():
        coded = table[column].combine_chunks().dictionary_encode(null_encoding="encode")
        known = np.array(coded.dictionary.to_pylist(), object)
        columns |= {word: (known == word)[coded.indices.to_numpy()] * 1.0 for word in words}
    return columns


def _total_q(run: Run, times_s: Floats) -> Floats:
    """The sum of the reactive setpoints, read part by part: the table can be larger than memory."""
    total = np.zeros(len(times_s) + 1)  # the last entry takes the rows of intervals not recorded
    for part in each_part(run.folder, "setpoints", ("time_s", "q_kvar")):
        index = np.searchsorted(times_s, part["time_s"].to_numpy())
        np.add.at(total, index, part["q_kvar"].to_numpy())
    return total[:-1]
