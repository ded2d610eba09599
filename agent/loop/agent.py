"""The agent's step: screen, decide, send, record. Every link runs this one loop."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.link import Command, Link, PeerLeft, Reading
from ...solver.arrays import Bools, Floats
from ...solver.driver import Budget
from ...solver.errors import InputError
from ..monitoring import Monitor
from ..record import checkpoint
from ..record.agent_ledger import AgentLedger
from ..record.entries import NO_LIMIT, Interval
from ..record.recorder import Recorder
from ..scenario import Scenario
from ..scenario.commanded import idle_keys
from ..scenario.slips import fleet_slips
from .clock import Clock, times
from .dispatcher import Dispatcher
from .estimator import open_estimator
from .forecasts import PeerForecasts
from .journal import Journal
from .repeats import Log, log_line
from .screen import Screen, Screened, SunUnit, as_commanded

LOG = logging.getLogger("voltpursuit.agent")
DEADLINE_SHARE = 0.7  # of an interval, in real time
TIMEOUT_SHARE = 0.4  # of the time for which the peers wait: no solve may go on for longer
STALE_INTERVALS = 2.5


class AgentLoop:
    """`alone` says that no plant of ours may describe the feeder in the same folder."""

    def __init__(
        self,
        scenario: Scenario,
        model: FeederModel,
        folder: Path,
        log: Log = log_line,
        *,
        alone: bool = False,
        on_interval: Callable[[Interval], None] | None = None,
    ) -> None:
        self._scenario, self._model, self._folder = scenario, model, folder
        self._journal, self._on_interval = Journal(scenario.time.start_s, log), on_interval
        safety, realtime = scenario.safety, scenario.realtime
        self._interval_s = scenario.time.interval_s
        wall_s = self._interval_s / realtime.speed if realtime.enabled else 0.0
        self._deadline_s = safety.deadline_s or DEADLINE_SHARE * wall_s or math.inf
        self._patience_s = TIMEOUT_SHARE * scenario.federation.timeout_s
        self._most_iterations = scenario.control_settings().most_iterations
        stale_s = safety.stale_s or STALE_INTERVALS * self._interval_s + scenario.delay_s
        self._screen = Screen(model, stale_s, safety.max_load_kva)
        self._sun_unit = SunUnit()
        self._forecasts = PeerForecasts(scenario.forecast.topic, scenario.time.start_s)
        self._dispatcher = Dispatcher(scenario, model)
        self.safe_state = self._dispatcher.fallback.safe
        self._estimator = open_estimator(scenario, model, self.safe_state)
        self._monitor = Monitor(
            scenario.name,
            scenario.metrics,
            inverters=model.network.inverters.names,
            limits_pu=(scenario.limits.v_min, scenario.limits.v_max),
            stall_s=2 * wall_s + scenario.federation.timeout_s / 2,
            on_alarm=self._journal.alarm,
            date=scenario.time.date,
            watching=scenario.field.watching,
        )
        self._ledger = AgentLedger(
            scenario,
            model,
            self._dispatcher.problem,
            self._monitor.text,
            self._journal.events,
            folder / "plant.json" if alone else None,
        )
        self.recorder = Recorder(folder, scenario, self._ledger, self._monitor.record_failing)
        self._mark = checkpoint.fingerprint(scenario, model)
        self._link: Link | None = None
        self._save_at, self._positions = 0.0, self.safe_state.positions

    def start(self, warm: bool | Path = False) -> None:
        """`warm` names the run whose last state to start from; True looks for one cut short."""
        self._monitor.start()
        if self._monitor.url:
            LOG.info("Live page at %s, metrics at %s/metrics", *[self._monitor.url] * 2)
        self.recorder.give_notice(self._model.notices)
        self.recorder.give_notice(self._scenario.limit_notices(self._model))
        self.recorder.give_notice(self._dispatcher.notices)
        self._dispatcher.controller.warm_up()
        self.recorder.give_notice(fleet_slips(self._model))
        self.recorder.give_notice(idle_keys(self._scenario.control, self._model.controls))
        if warm:
            self._restore(warm)

    def run(
        self, link: Link, progress: Callable[[float], None], clock: Clock | None = None
    ) -> None:
        """Answer every reading until the scenario's end."""
        span, self._link = self._scenario.time, link
        self.recorder.give_notice(link.join())
        clock = clock or Clock(self._scenario.realtime, span.start_s)
        for time_s in times(span.start_s, span.stop_s, span.interval_s):
            if clock.skips and time.monotonic() > clock.due(time_s + span.interval_s / 2):
                continue
            self._journal.time_s = time_s
            reading = link.receive(time_s)
            if reading is None:
                raise PeerLeft("the plant")
            clock.wait(time_s)
            self._step(reading, link.send, clock)
            progress(time_s)

    def leave(self, error: str | None) -> None:
        self._monitor.stopping(error)
        if self._link is not None:
            self._link.leave(error)
        if storage := self._dispatcher.controller.storage:
            storage.close()
        self._monitor.close()

    def _step(self, reading: Reading, send: Callable[[Command], Bools], clock: Clock) -> None:
        time_s, began = self._journal.time_s, time.monotonic()
        due, following = clock.due(time_s), clock.due(time_s + self._interval_s)
        with self._monitor.solving():
            measurement, rejections, stale, age_s = self._take_in(reading, time_s)
            # The plant has gone on without us: only by passing over what it skipped do we catch up.
            overdue = began > following and age_s > self._scenario.delay_s + 1e-6
            skipped = "overdue" if overdue else "stale_input" if stale else ""
            self.recorder.give_notice(self._forecasts.take(reading.measurement))
            measurement = measurement if skipped else self._forecasts.given_to(measurement)
            deadline = began + self._deadline_s
            budget = Budget(self._most_iterations, min(deadline, began + self._patience_s))
            reply = self._dispatcher.answer(measurement, skipped, budget)
            valid_s = self._dispatcher.fallback.valid_s
            command = Command(reply.setpoints, valid_s, reply.status, reply.largest_slack_pu)
            accepted = send(command)
        sent = time.monotonic()
        if self._estimator is not None:
            self._estimator.note(time_s, command, accepted)
        self._positions = reply.setpoints.positions
        late = sent > min(deadline, following)
        limit = budget.iterations if budget.exhausted else NO_LIMIT
        rejected: dict[str, int] = {}
        for signal, _, elements, _ in rejections:
            rejected[signal] = rejected.get(signal, 0) + elements
        self._journal.rejections(rejections)
        self._journal.troubles(reading.troubles)
        self._journal.receipts(self._model.network.inverters.names, accepted)
        self.recorder.give_notice(self._sun_unit.notices(measurement))
        self._monitor.interval(
            time_s,
            reply.setpoints,
            reply.decision,
            fallback=reply.fallback,
            reason=reply.cause,
            stale=stale,
            rejected=rejected,
            late=late,
            violation_pu=self._violation_pu(measurement.voltage_pu),
            troubles=reading.troubles,
        )
        latency_s = sent - min(due, began)
        troubled = any(trouble.kind != "asleep" for trouble in reading.troubles)
        entry = Interval(
            measurement, skipped, limit, reply, sum(rejected.values()), late, latency_s, troubled
        )
        self.recorder.add(entry)
        if self._on_interval is not None:
            self._on_interval(entry)
        if sent >= self._save_at and not reply.fallback:
            self._save_at = sent + self._scenario.record.flush_s
            state = {k: np.array(v) for k, v in self._dispatcher.controller.checkpoint().items()}
            self._ledger.outbox[checkpoint.LATEST] = partial(checkpoint.pack, state, self._mark)

    def _take_in(self, reading: Reading, time_s: float) -> Screened:
        if self._estimator is None:
            return self._screen.check(as_commanded(reading, self._positions), time_s)
        sparse = as_commanded(self._estimator.sparse(reading), self._positions)
        return self._estimator.complete(self._screen.check(sparse, time_s), sparse)

    def _violation_pu(self, voltage_pu: Floats) -> float:
        """By how much the worst metered voltage is outside its limits."""
        problem = self._dispatcher.problem
        beyond = np.fmax(voltage_pu - problem.v_max, problem.v_min - voltage_pu)
        return float(np.fmax.reduce(beyond, initial=0.0))

    def _restore(self, warm: bool | Path) -> None:
        if isinstance(warm, Path):
            source, state = warm, checkpoint.unpack(warm / checkpoint.LATEST, self._mark)
            if state is None:
                problem = "it holds no checkpoint of this feeder with these limits"
                raise InputError(warm, "", problem, "Name a run of the same scenario.")
        elif found := checkpoint.predecessor(self._folder, self._mark):
            source, state = found
        else:
            return
        packed = checkpoint.pack(state, self._mark)
        self._dispatcher.controller.restore(state)
        self._ledger.outbox[checkpoint.AT_START] = lambda: packed
        self.recorder.give_notice((f"The agent starts warm, from {source}.",))
