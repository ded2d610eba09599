"""What the agent records: its inputs, its answers and their slacks."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.signals import MEASUREMENTS, Measurement, to_vectors
from ...solver.problem import Problem
from ...solver.solution import Slack
from ..scenario import Scenario
from .battery_setpoints import BatterySetpoints, storage_of
from .entries import Interval
from .files import to_json
from .positions import PositionChanges
from .survey import Energy, Extremes, describe_feeder, plain
from .tables import make_table, per_inverter

NAMED_ALARMS = 20  # in the summary; slacks.parquet has them all
_COUNTS = (
    "intervals",
    "infeasible_intervals",
    "fallback_intervals",
    "missed_deadlines",
    "rejected_inputs",
    "outage_intervals",
    "unresponsive_intervals",
    "device_trouble_intervals",
    "stuck_intervals",
    "exhausted_intervals",
    "warned_intervals",
)
_FROM_DECISION = ("cost", "v_min_pu", "v_max_pu", "model_error_pu", "margin_pu", "fairness_kw")


class AgentLedger:
    """`plant_record` names the plant's file. Until that exists, we describe the feeder."""

    side = "agent"

    def __init__(
        self,
        scenario: Scenario,
        model: FeederModel,
        problem: Problem,
        metrics: Callable[[], str],
        events: deque[tuple[float, str, str]],
        plant_record: Path | None,
    ) -> None:
        network, self._metrics = model.network, metrics
        self._names, self._inputs = network.inverters.names, scenario.record.inputs
        self.tables: tuple[str, ...] = ("setpoints", "intervals", "slacks", "events")
        self.tables += ("inputs",) if self._inputs else ()
        self.tables += ("positions",) if scenario.commanded(model).controls else ()
        self._batteries = BatterySetpoints(problem)
        self.tables += ("battery_setpoints",) if self._batteries.names else ()
        self._positions = PositionChanges(model.controls.names)
        sizes = len(network.probes.bus) + 7 * len(self._names) + 2 * len(network.loads.names)
        self.entry_bytes = 4000 + 8 * sizes
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        self._energy = Energy(self._names, scenario.time.interval_s, scenario.time.stop_s)
        self._expected = [math.inf, -math.inf]
        self._extremes = Extremes(problem) if plant_record else None
        self._plant_record = plant_record
        self._worst: dict[tuple[str, str, str], tuple[Slack, float]] = {}
        self._charged_kwh: defaultdict[tuple[str, str, str], float] = defaultdict(float)
        self._interval_h = scenario.time.interval_s / 3600
        self._broken: Counter[tuple[str, str, str]] = Counter()
        # The loop's thread adds to these two.
        self.events = events
        self.outbox: dict[str, Callable[[], bytes]] = {}
        if plant_record and not plant_record.exists():
            feeder = to_json(describe_feeder(model, problem))
            self.outbox["feeder.json"] = lambda: feeder

    def digest(self, entries: Sequence[Interval]) -> Mapping[str, Any]:
        times_s = np.array([entry.measurement.time_s for entry in entries], float)
        replies = [entry.reply for entry in entries]
        p_kw = np.array([reply.setpoints.p_kw for reply in replies], float)
        q_kvar = np.array([reply.setpoints.q_kvar for reply in replies], float)
        available_kw = np.array([reply.available_kw for reply in replies], float)
        self._energy.add(times_s, available_kw, p_kw, q_kvar)
        if self._extremes is not None:
            self._extremes.watch(times_s, np.array([e.measurement.voltage_pu for e in entries]))
        tables = {
            "setpoints": per_inverter(
                "setpoints",
                times_s,
                self._names,
                p_kw=p_kw,
                q_kvar=q_kvar,
                available_kw=available_kw,
            ),
            "intervals": self._intervals(
                entries,
                time_s=times_s,
                available_kw=available_kw.sum(axis=1),
                curtailed_kw=np.maximum(available_kw - p_kw, 0.0).sum(axis=1),
            ),
        }
        if slacks := self._slacks(entries):
            tables["slacks"] = make_table("slacks", **slacks)
        if events := [self.events.popleft() for _ in range(len(self.events))]:
            when, event, detail = zip(*events, strict=True)
            tables["events"] = make_table("events", time_s=when, event=event, detail=detail)
        if "positions" in self.tables:
            commands = [reply.setpoints.positions for reply in replies]
            tables["positions"] = self._positions.table(times_s, commands)
        if self._batteries.names:
            tables["battery_setpoints"] = self._batteries.table(times_s, replies)
            warned = (bool(state and state.shortfalls) for state in map(storage_of, replies))
            self._counts.update(warned_intervals=sum(warned))
        if self._inputs:
            tables["inputs"] = _inputs(entries, times_s)
        return tables

    def totals(self) -> dict[str, Any]:
        ranked = sorted(self._worst.items(), key=lambda item: -item[1][0].per_unit)
        most = sorted(self._charged_kwh.items(), key=lambda item: -item[1])[:NAMED_ALARMS]
        alarms = [
            {
                **{key: getattr(slack, key) for key in ("constraint", "element", "phase", "unit")},
                "cause": slack.cause,
                "value": plain(slack.value),
                "time_s": time_s,
                "intervals": self._broken[key],
            }
            for key, (slack, time_s) in ranked[:NAMED_ALARMS]
        ]
        return {
            **self._counts,
            "v_min_pu": plain(self._expected[0]),
            "v_max_pu": plain(self._expected[1]),
            "alarms": alarms,
            "curtailed_for": [
                {"constraint": kind, "element": element, "phase": phase, "curtailed_kwh": kwh}
                for (kind, element, phase), kwh in most
            ],
            "broken_constraints": len(ranked),
            **self._energy.totals(),
        }

    def files(self) -> Mapping[str, bytes]:
        if self._plant_record and self._plant_record.exists():
            self._extremes = self._plant_record = None
        files = {name: self.outbox.pop(name)() for name in list(self.outbox)}
        files["metrics.prom"] = self._metrics().encode()
        if self._extremes is not None and self._extremes.changed:
            files["extremes.json"] = to_json(self._extremes.snapshots)
            self._extremes.changed = False
        return files

    def _intervals(self, entries: Sequence[Interval], **columns: Any) -> Any:
        decisions = [entry.reply.decision for entry in entries]
        sound = [None if entry.reply.fallback else entry.reply.decision for entry in entries]
        for charge in (charge for one in sound if one for charge in one.charges):
            self._charged_kwh[charge[:3]] += float(charge.curtailed_kw) * self._interval_h
        for key in _FROM_DECISION:
            columns[key] = np.array([getattr(one, key, math.nan) for one in sound], float)
        for key in ("iterations", "solve_s"):
            columns[key] = [getattr(decision, key, 0) for decision in decisions]
        for key in ("status", "largest_slack_pu", "fallback", "cause"):
            columns[key] = [getattr(entry.reply, key) for entry in entries]
        for key in ("rejected", "deadline_missed", "latency_s"):
            columns[key] = [getattr(entry, key) for entry in entries]
        self._expected = [
            np.fmin.reduce(columns["v_min_pu"], initial=self._expected[0]),
            np.fmax.reduce(columns["v_max_pu"], initial=self._expected[1]),
        ]
        devices = [one.devices for one in sound if one and one.devices]
        self._counts.update(
            intervals=len(entries),
            infeasible_intervals=columns["status"].count("infeasible"),
            fallback_intervals=len(entries) - columns["fallback"].count(""),
            missed_deadlines=sum(columns["deadline_missed"]),
            rejected_inputs=sum(columns["rejected"]),
            outage_intervals=sum(bool(one and one.de_energised) for one in sound),
            device_trouble_intervals=sum(entry.troubled for entry in entries),
            unresponsive_intervals=sum(bool(one and one.unresponsive) for one in sound),
            stuck_intervals=sum(bool(one.stuck) for one in devices),
            exhausted_intervals=sum(bool(one.exhausted) for one in devices),
        )
        return make_table("intervals", **columns)

    def _slacks(self, entries: Sequence[Interval]) -> dict[str, Any]:
        times_s: list[float] = []
        slacks: list[Slack] = []
        for entry in entries:
            if entry.reply.decision is not None and not entry.reply.fallback:
                slacks += entry.reply.decision.slacks
                times_s += [entry.measurement.time_s] * len(entry.reply.decision.slacks)
        if not slacks:
            return {}
        self._broken.update(slack[:3] for slack in slacks)
        for slack, time_s in zip(slacks, times_s, strict=True):
            worst = self._worst.get(slack[:3])
            if worst is None or slack.per_unit > worst[0].per_unit:
                self._worst[slack[:3]] = slack, time_s
        columns = dict(zip(Slack._fields, zip(*slacks, strict=True), strict=True))
        del columns["per_unit"], columns["cause"]
        return {"time_s": times_s, **columns}


def _inputs(entries: Sequence[Interval], times_s: Any) -> Any:
    matrices: dict[str, Any] = {
        signal.name: np.array([getattr(entry.measurement, signal.name) for entry in entries])
        for signal in MEASUREMENTS
    }
    return make_table(
        "inputs",
        time_s=times_s,
        skipped=[entry.skipped for entry in entries],
        iteration_limit=[entry.iteration_limit for entry in entries],
        awaiting_schedule=[bool((now := storage_of(e.reply)) and now.awaiting) for e in entries],
        forecast=[entry.measurement.forecast for entry in entries],
        **to_vectors(MEASUREMENTS, Measurement(times_s, **matrices)),
    )
