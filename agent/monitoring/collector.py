"""Every metric, built afresh from the monitor's state at each scrape."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

from prometheus_client import generate_latest
from prometheus_client.metrics_core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from ...federates.signals import MEASUREMENTS
from ...solver.solution import SOLVED
from . import advice
from .state import SOLVE_BUCKETS_S, State
from .storage import storage_gauges

if TYPE_CHECKING:
    from ...solver.solution import Slack
    from ..control.decision import Decision

_SIGNALS = tuple(signal.name for signal in MEASUREMENTS)
STATUSES = ("optimal", "feasible", "infeasible", "failed", "skipped")
FALLBACKS = ("hold", "safe")
MAX_INVERTER_SERIES = 50

# A constraint's series, the series of its largest slack, and what they measure.
_VOLTAGE = "voltage_slack_ratio", "voltage_slack_max_ratio", "Voltage beyond its limit, in pu"
_SLACKS = {
    "voltage_min": _VOLTAGE,
    "voltage_max": _VOLTAGE,
    "active_balance": ("active_slack_watts", "active_slack_max_watts", "Active power not served"),
    "reactive_balance": (
        "reactive_slack_vars",
        "reactive_slack_max_vars",
        "Reactive power not served",
    ),
    "flow": ("flow_slack_ratio", "flow_slack_max_ratio", "Flow beyond its rating, as a share"),
    "source_import": ("import_slack_watts", "import_slack_max_watts", "Import beyond its limit"),
    "source_export": ("export_slack_watts", "export_slack_max_watts", "Export beyond its limit"),
}
_TO_BASE_UNIT = {"kW": 1e3, "kvar": 1e3, "MW": 1e6, "MVAr": 1e6}


def exposition(state: State, pause: Callable[[], object] = lambda: None) -> bytes:
    """The Prometheus text format. `pause` is called before each series is made or written."""
    return generate_latest(_Collector(state, pause))


class _Paced(list[Sample]):
    """Samples that pause while the library formats them, which is most of a scrape's work."""

    def __init__(self, samples: list[Sample], pause: Callable[[], object]) -> None:
        super().__init__(samples)
        self._pause = pause

    def __iter__(self) -> Iterator[Sample]:
        for sample in super().__iter__():
            self._pause()
            yield sample


class _Collector(Collector):
    def __init__(self, state: State, pause: Callable[[], object]) -> None:
        self._state, self._pause = state, pause
        self._last = state.last

    def collect(self) -> Iterator[Metric]:
        parts = (
            self._loop,
            self._decision,
            self._controls,
            self._storage,
            self._slacks,
            self._faults,
            self._devices,
        )
        for part in parts:
            for metric in part():
                if metric.samples:
                    metric.samples = _Paced(metric.samples, self._pause)
                    yield metric

    def _metric(
        self, name: str, text: str, values: float | Mapping[str, float] | None, label: str = ""
    ) -> Metric:
        """One series, or one for each value of `label`. A name in _total makes a counter."""
        name = f"voltpursuit_{name}"
        kind = "counter" if name.endswith("_total") else "gauge"
        metric = Metric(name.removesuffix("_total"), text, kind)
        feeder = {"feeder": self._state.feeder}
        if isinstance(values, Mapping):
            for key, value in values.items():
                metric.add_sample(name, {**feeder, label: key}, float(value))
        elif values is not None and math.isfinite(values):
            metric.add_sample(name, feeder, float(values))
        return metric

    def _loop(self) -> Iterator[Metric]:
        state, last, metric = self._state, self._last, self._metric
        yield metric("ready", "1 while /readyz succeeds.", state.unready() is None)
        yield metric(
            "intervals_total",
            "Intervals, by the status of their decision.",
            _counts(STATUSES, state.intervals),
            "status",
        )
        yield metric("iterations_total", "Convex subproblems solved.", state.iterations)
        solves = HistogramMetricFamily(
            "voltpursuit_solve_duration_seconds", "Wall time of a decision.", labels=["feeder"]
        )
        bounds = [*map(str, SOLVE_BUCKETS_S), "+Inf"]
        buckets = list(zip(bounds, accumulate(state.solve_counts.copy()), strict=True))
        solves.add_metric([state.feeder], buckets, state.solve_sum_s)
        yield solves
        yield metric("last_solve_timestamp_seconds", "When a solve last ended.", state.solved_at_s)
        yield metric("stall_limit_seconds", "The longest normal wait for a solve.", state.stall_s)
        if last:
            feasible = last.status in SOLVED
            yield metric("feasible", "1 if the last interval met every limit, else 0.", feasible)
            yield metric(
                "simulation_time_seconds",
                "Time of the last interval, from midnight of the first day.",
                last.time_s,
            )

    def _decision(self) -> Iterator[Metric]:
        last, limits, metric = self._last, self._state.limits_pu, self._metric
        if limits:
            text = "The scenario's general voltage limits, in pu."
            yield metric("voltage_limit_ratio", text, _bounds(*limits), "bound")
        if not last or not last.answer:
            return
        answer = last.answer
        yield metric(
            "voltage_ratio",
            "Lowest and highest voltage expected under the last decision, in pu.",
            _bounds(answer.v_min_pu, answer.v_max_pu),
            "bound",
        )
        yield metric(
            "model_error_ratio",
            "Largest gap between a measured voltage and the model's, in pu.",
            answer.model_error_pu,
        )
        yield metric(
            "measured_violation_ratio",
            "How far the worst metered voltage was outside its limits before the decision, in pu.",
            self._state.measured_violation_pu,
        )
        yield metric("margin_ratio", "Widest margin kept to a limit, in pu.", answer.margin_pu)
        yield metric("available_watts", "PV power available.", 1e3 * answer.available_kw.sum())
        if last.setpoints and len(last.setpoints.p_kw) == len(answer.available_kw):
            curtailed_kw = (answer.available_kw - last.setpoints.p_kw).clip(min=0).sum()
            yield metric("curtailed_watts", "PV power above the setpoints.", 1e3 * curtailed_kw)
            yield metric(
                "reactive_setpoint_vars",
                "Sum of the reactive setpoints, positive when injected.",
                1e3 * last.setpoints.q_kvar.sum(),
            )
        yield metric(
            "de_energised_buses", "Buses that a switch has cut off.", len(answer.de_energised)
        )
        yield from self._unresponsive(answer)

    def _unresponsive(self, answer: Decision) -> Iterator[Metric]:
        yield self._metric(
            "unresponsive_inverters",
            "Inverters that have tripped or ignore their setpoints.",
            len(answer.unresponsive),
        )
        yield self._metric(
            "inverter_unresponsive",
            f"1 for each such inverter, {MAX_INVERTER_SERIES} at most.",
            dict.fromkeys(answer.unresponsive[:MAX_INVERTER_SERIES], 1),
            "inverter",
        )

    def _controls(self) -> Iterator[Metric]:
        if not (self._last and self._last.answer and (devices := self._last.answer.devices)):
            return
        names = devices.names
        for name, text, values in (
            (
                "control_position",
                "A tap's commanded ratio, or 1 for a closed capacitor step.",
                devices.positions,
            ),
            ("control_operations", "Steps commanded in the last 24 hours.", devices.operations),
            (
                "control_stuck",
                "1 while it does not move when told.",
                [n in devices.stuck for n in names],
            ),
            (
                "control_exhausted",
                "1 while its daily budget is used up.",
                [n in devices.exhausted for n in names],
            ),
        ):
            yield self._metric(name, text, dict(zip(names, values, strict=True)), "control")

    def _storage(self) -> Iterator[Metric]:
        if self._last and self._last.answer and (storage := self._last.answer.storage):
            for name, text, samples in storage_gauges(storage, self._last.time_s):
                metric = self._metric(name, text, None)
                for labels, value in samples:
                    metric.add_sample(metric.name, {"feeder": self._state.feeder} | labels, value)
                yield metric

    def _slacks(self) -> Iterator[Metric]:
        slacks = self._last.slacks if self._last else ()
        feeder = self._state.feeder
        each, largest = {}, {}
        for name, largest_name, text in _SLACKS.values():
            each[name] = self._metric(name, f"{text}; 0 once it has cleared.", None)
            largest[name] = self._metric(largest_name, f"{text}: the largest.", None)
        for (constraint, element, phase), slack in self._state.slack_series(slacks).items():
            self._pause()
            if constraint in _SLACKS:
                metric, bound = each[_SLACKS[constraint][0]], _bound(constraint)
                labels = {"feeder": feeder, "bus" if bound else "element": element, "phase": phase}
                metric.add_sample(metric.name, labels | bound, _size(slack))
        yield from each.values()
        worst: dict[str, Slack] = {slack[0]: slack for slack in reversed(slacks)}
        for constraint, (name, _, _) in _SLACKS.items():
            metric, labels = largest[name], {"feeder": feeder} | _bound(constraint)
            metric.add_sample(metric.name, labels, _size(worst.get(constraint)))
        yield from largest.values()
        causes = self._metric(
            "alarm_cause", "1 for why the worst limit of a kind is not met.", None
        )
        for constraint, slack in worst.items():
            if words := advice.why(slack._asdict()):
                why = {"constraint": constraint, "cause": slack.cause, "advice": words}
                causes.add_sample(causes.name, {"feeder": feeder} | why, 1.0)
        yield causes
        self._pause()
        yield self._metric(
            "violated_constraints",
            "Constraints with a positive slack, exported one by one or not.",
            _counts(tuple(_SLACKS), Counter(slack[0] for slack in slacks)),
            "constraint",
        )

    def _faults(self) -> Iterator[Metric]:
        state, last, metric = self._state, self._last, self._metric
        yield metric(
            "fallback_active",
            "1 while the last setpoints are held, or the safe state is in force.",
            _counts(FALLBACKS, {last.fallback: 1} if last and last.fallback else {}),
            "mode",
        )
        yield metric(
            "fallbacks_total",
            "Intervals answered by a fallback.",
            _counts(FALLBACKS, state.fallbacks),
            "mode",
        )
        yield metric("deadline_misses_total", "Intervals that missed their deadline.", state.late)
        yield metric(
            "input_stale",
            "1 while a signal is older than the scenario allows.",
            _counts(_SIGNALS, dict.fromkeys(last.stale if last else (), 1)),
            "signal",
        )
        yield metric(
            "inputs_rejected_total",
            "Measured values that were replaced by the last good one.",
            _counts(_SIGNALS, state.rejected),
            "signal",
        )
        yield metric(
            "record_failing",
            "1 while the run's folder cannot be written.",
            state.record_error is not None,
        )

    def _devices(self) -> Iterator[Metric]:
        troubles = sorted(self._state.troubles, key=lambda trouble: trouble.kind == "asleep")
        kinds = Counter(trouble.kind for trouble in troubles)
        yield self._metric("troubled_devices", "Devices in each trouble.", kinds, "trouble")
        text = f"1 for each device and its trouble, {MAX_INVERTER_SERIES} at most."
        each = self._metric("device_trouble", text, None)
        for device, kind, _ in troubles[:MAX_INVERTER_SERIES]:
            labels = {"feeder": self._state.feeder, "device": device, "trouble": kind}
            each.add_sample(each.name, labels, 1.0)
        yield each


def _counts(known: tuple[str, ...], counts: Mapping[str, int]) -> dict[str, float]:
    """Known label values start at 0, so that `increase` sees their first count."""
    return {**dict.fromkeys(known, 0), **counts}


def _bounds(low: float, high: float) -> dict[str, float]:
    return {bound: pu for bound, pu in (("min", low), ("max", high)) if math.isfinite(pu)}


def _bound(constraint: str) -> dict[str, str]:
    kind, _, bound = constraint.partition("_")
    return {"bound": bound} if kind == "voltage" else {}


def _size(slack: Slack | None) -> float:
    if slack is None:
        return 0.0
    if slack.constraint == "flow":
        return float(slack.per_unit)
    return float(slack.value) * _TO_BASE_UNIT.get(slack.unit, 1.0)
