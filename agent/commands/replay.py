"""Solves a run's recorded inputs again, with no federation, and compares the setpoints."""

import math
import os
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.link import clock_time
from ...federates.signals import (
    MEASUREMENTS,
    Measurement,
    element_names,
    from_vectors,
    vector_elements,
)
from ...federates.text import listing
from ...solver.arrays import Complexes, Floats
from ...solver.driver import Budget
from ...solver.errors import InputError
from ..control.storage.settings import dispatched_batteries
from ..loop.dispatcher import Dispatcher
from ..record import checkpoint
from ..record.entries import NO_LIMIT, Reply
from ..record.folder import SUMMARY, Run, read_run
from ..record.tables import each_part
from ..scenario.loading import Source
from ..scenario.options import prepare
from ..scenario.simulators import open_model

SAME_KVA = 1e-6


@dataclass(frozen=True)
class Replay:
    """How a replay compares with the record, and the last interval that it solved."""

    intervals: int
    largest_gap_kva: float
    first_gap_s: float | None  # the first time at which a setpoint differs
    time_s: float
    inverters: tuple[str, ...]
    last: Reply
    other_positions: tuple[str, ...] = ()  # the controls whose commands differ from the record

    @property
    def same(self) -> bool:
        return self.first_gap_s is None

    def to_text(self, detail: bool = False) -> str:
        lines = [f"Replayed {self.intervals} intervals: the setpoints are the recorded ones."]
        if self.first_gap_s is not None:
            lines = [
                f"Replayed {self.intervals} intervals: the setpoints differ from the record from"
                f" {clock_time(self.first_gap_s)} on, by up to {self.largest_gap_kva:.6g} kVA."
            ]
        if self.other_positions:
            lines.append(f"The positions of {listing(self.other_positions)} differ.")
        return "\n".join([*lines, *self._detail()] if detail else lines)

    def _detail(self) -> Iterator[str]:
        reply, decision = self.last, self.last.decision
        how = f"{reply.fallback} after {reply.cause}" if reply.fallback else reply.status
        yield f"At {clock_time(self.time_s)}: {how}"
        if decision is not None and not reply.fallback:
            yield f"  cost {decision.cost:.6g} after {decision.iterations} iterations"
            yield f"  voltage {decision.v_min_pu:.4f} to {decision.v_max_pu:.4f} pu"
            for slack in decision.slacks:
                yield "  {} at {} {} by {:.4g} {}".format(*slack)
        width = max(map(len, ("inverter", *self.inverters)))
        yield f"  {'inverter':{width}} {'p_kw':>10} {'q_kvar':>10} {'available_kw':>13}"
        columns = reply.setpoints.p_kw, reply.setpoints.q_kvar, reply.available_kw
        for name, p_kw, q_kvar, available_kw in zip(self.inverters, *columns, strict=True):
            yield f"  {name:{width}} {p_kw:10.3f} {q_kvar:10.3f} {available_kw:13.3f}"
        if decision is not None and not reply.fallback and (devices := decision.devices):
            for name, position in zip(devices.names, devices.positions, strict=True):
                yield f"  {name} at {position:.6g}"


def replay(
    folder: str | os.PathLike[str],
    until: str | float | None = None,
    source: Source = None,
) -> Replay:
    """Replay from the start, since each solve begins where the last ended, to `until` or the end.

    `source` stands in for the recorded scenario, for a model that has moved or a what-if.
    """
    run = read_run(folder)
    scenario = prepare(run.folder / SUMMARY if source is None else source)
    try:
        until_s = scenario.time.seconds(until) if isinstance(until, str) else until
    except ValueError as error:
        raise InputError("`until`", "", str(error), "") from None
    until_s = math.inf if until_s is None else until_s
    count, gap, first_gap_s, last = 0, 0.0, None, None
    with closing(open_model(scenario.feeder_source())) as model:
        dispatcher, names = Dispatcher(scenario, model), model.network.inverters.names
        if storage := dispatcher.controller.storage:
            storage.recorded_wait = False
        dispatcher.controller.warm_up()
        mark = checkpoint.fingerprint(scenario, model)
        if (state := checkpoint.unpack(run.folder / checkpoint.AT_START, mark)) is not None:
            dispatcher.controller.restore(state)
        positions, units = (
            _Positions(run, model.controls.names),
            dispatched_batteries(dispatcher.problem)[0],
        )
        recorded = _setpoints(run.folder, "setpoints"), _setpoints(run.folder, "battery_setpoints")
        for measurement, skipped, limit, awaiting in _inputs(run, model):
            time_s = measurement.time_s
            if time_s > until_s + 1e-6:
                break
            if storage:
                storage.recorded_wait = awaiting
            reply = dispatcher.answer(
                measurement, skipped, None if limit == NO_LIMIT else Budget(limit)
            )
            setpoints = reply.setpoints
            sent = setpoints.p_kw + 1j * setpoints.q_kvar, setpoints.generator_kva[units]
            gaps = [_gap(kva, rows, time_s) for kva, rows in zip(sent, recorded, strict=True)]
            if gaps[0] is None:  # a crash fell between the writing of the two tables
                break
            gap = max(gap, gaps[0], gaps[1] or 0.0)
            positions.compare(time_s, reply.setpoints.positions)
            if (gap > SAME_KVA or positions.differing) and first_gap_s is None:
                first_gap_s = time_s
            count, last = count + 1, (time_s, names, reply)
    if last is None:
        if until_s < run.summary["start_s"]:
            problem = f"{until} is before the run's start, {clock_time(run.summary['start_s'])}"
            raise InputError("`until`", "", problem, "Give a later time.")
        problem = "it holds no recorded input"
        cure = "Inputs are kept by runs of the agent that have record.inputs = true."
        if not (run.folder / "agent.json").exists():
            problem, cure = "it holds only a plant's record", "Give the agent's folder."
        raise InputError(run.folder, "", problem, cure)
    if until is not None and until_s >= last[0] + scenario.time.interval_s - 1e-6:
        problem = f"{until} is after the last recorded interval, at {clock_time(last[0])}"
        raise InputError("`until`", "", problem, "Give an earlier time.")
    return Replay(count, gap, first_gap_s, *last, tuple(positions.differing))


class _Positions:
    """The recorded commands, played forward."""

    def __init__(self, run: Run, controls: tuple[str, ...]) -> None:
        self._controls, self._changes = controls, deque(run.table("positions").to_pylist())
        self._recorded: dict[str, float] = {}
        self.differing: dict[str, None] = {}

    def compare(self, time_s: float, sent: Floats) -> None:
        while self._changes and self._changes[0]["time_s"] <= time_s:
            change = self._changes.popleft()
            self._recorded[change["control"]] = change["position"]
        if self._recorded or len(sent):
            recorded = [self._recorded.get(name, np.nan) for name in self._controls]
            same = np.isclose(recorded, sent if len(sent) else np.nan, equal_nan=True)
            self.differing |= dict.fromkeys(compress(self._controls, ~same))


def _inputs(run: Run, model: FeederModel) -> Iterator[tuple[Measurement, str, int, bool]]:
    names, vectors = element_names(model), vector_elements(MEASUREMENTS)
    for part in each_part(run.folder, "inputs"):
        if not part.num_rows:
            continue
        matrices = {
            key: np.array(part[key].combine_chunks().flatten()).reshape(part.num_rows, -1)
            if key in part.column_names
            else np.full((part.num_rows, len(names[of])), np.nan)  # older than this signal
            for key, of in vectors.items()
        }
        if any(matrices[key].shape[1] != len(names[of]) for key, of in vectors.items()):
            problem = "the model's loads, inverters or buses are not those of the record"
            raise InputError(run.folder, "", problem, "Name the original with `source`.")
        fields = from_vectors(MEASUREMENTS, matrices)
        columns = (part[key].to_pylist() for key in ("time_s", "skipped", "iteration_limit"))
        later: dict[str, Any] = {
            "awaiting_schedule": False,
            "forecast": "",
        }  # which older records lack
        awaiting, forecasts = (
            part[key].to_pylist() if key in part.column_names else [absent] * part.num_rows
            for key, absent in later.items()
        )
        for row, (time_s, skipped, limit) in enumerate(zip(*columns, strict=True)):
            values = {name: matrix[row] for name, matrix in fields.items()}
            yield (
                Measurement(time_s, **values, forecast=forecasts[row]),
                skipped,
                limit,
                awaiting[row],
            )


def _gap(sent: Complexes, recorded: Iterator[tuple[float, Any]], time_s: float) -> float | None:
    """The largest difference in kVA, or None if the record ends before this time."""
    if not len(sent):
        return 0.0
    before = next((kva for when, kva in recorded if when >= time_s), None)
    if before is None:
        return None
    return float(np.abs(sent - before).max()) if len(before) == len(sent) else math.inf


def _setpoints(folder: Path, table: str) -> Iterator[tuple[float, Any]]:
    """The recorded P + jQ of each interval."""
    for part in each_part(folder, table, ["time_s", "p_kw", "q_kvar"]):
        times_s, starts = np.unique(part["time_s"].to_numpy(), return_index=True)
        kva = part["p_kw"].to_numpy() + 1j * part["q_kvar"].to_numpy()
        yield from zip(times_s, np.split(kva, starts[1:]), strict=False)
