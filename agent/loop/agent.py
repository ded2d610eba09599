"""The agent's loop: receive, screen, decide, publish, record."""

import logging
import math
import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.helics.agent_link import NativeLink
from ...federates.link import AgentLink, PeerLeft, Reading, Terms
from ...solver.arrays import Floats
from ...solver.driver import Budget
from ...solver.errors import InputError
from ..monitoring import Monitor
from ..processes.session import Host, give_notice, make_terms, recorded
from ..record import checkpoint
from ..record.agent_ledger import NO_LIMIT, AgentLedger, Interval
from ..record.recorder import Recorder
from ..scenario import Scenario
from ..scenario.simulators import open_model
from .clock import Clock, times
from .dispatcher import Dispatcher
from .screen import Rejection, Screen, SunUnit

LOG = logging.getLogger("voltpursuit.agent")
ALARMS = logging.getLogger("voltpursuit.alarms")
DEADLINE_SHARE = 0.7  # of an interval, in real time
STALE_INTERVALS = 2.5


def run_agent(scenario: Scenario, folder: Path, host: Host, warm: bool | Path = False) -> None:
    """Control the feeder until the scenario's end, writing to a folder that has been claimed.

    `warm` names the run whose last state to start from; True looks for one that was cut short.
    """
    with closing(open_model(scenario.feeder_source())) as model:
        agent = _Agent(scenario, model, folder, host)
        with recorded(agent.recorder, scenario, agent.leave):
            agent.prepare(warm)
            agent.run()


class _Agent:
    def __init__(self, scenario: Scenario, model: FeederModel, folder: Path, host: Host) -> None:
        self._scenario, self._model, self._folder, self._host = scenario, model, folder, host
        safety, realtime = scenario.safety, scenario.realtime
        self._interval_s = scenario.time.interval_s
        wall_s = self._interval_s / realtime.speed if realtime.enabled else 0.0
        self._deadline_s = safety.deadline_s or DEADLINE_SHARE * wall_s or math.inf
        stale_s = safety.stale_s or STALE_INTERVALS * self._interval_s + scenario.delay_s
        self._screen = Screen(model, stale_s, safety.max_load_kva)
        self._sun_unit = SunUnit()
        self._dispatcher = Dispatcher(scenario, model)
        self._monitor = Monitor(
            scenario.name,
            scenario.metrics,
            inverters=model.network.inverters.names,
            limits_pu=(scenario.limits.v_min, scenario.limits.v_max),
            stall_s=2 * wall_s + scenario.federation.timeout_s / 2,
        )
        self._ledger = AgentLedger(
            scenario,
            model,
            self._dispatcher.problem,
            self._monitor.text,
            folder / "plant.json" if host.alone else None,
        )
        self.recorder = Recorder(folder, scenario, self._ledger, self._monitor.record_failing)
        self._mark = checkpoint.fingerprint(scenario, model)
        self._link: AgentLink | None = None
        self._time_s = scenario.time.start_s
        self._save_at = 0.0
        self._rejections: tuple[Rejection, ...] = ()

    def prepare(self, warm: bool | Path) -> None:
        ALARMS.addFilter(self._keep_alarm)
        self._monitor.start()
        if self._monitor.url:
            LOG.info("Live page at %s, metrics at %s/metrics", *[self._monitor.url] * 2)
        give_notice(self.recorder, self._model.notices)
        self._dispatcher.controller.warm_up()
        if warm:
            self._restore(warm)

    def run(self) -> None:
        scenario = self._scenario
        link = self._link = self._open_link(make_terms(scenario, self._model, self._host))
        give_notice(self.recorder, link.join())
        clock = Clock(scenario.realtime, scenario.time.start_s)
        for time_s in times(scenario.time.start_s, scenario.time.stop_s, self._interval_s):
            self._time_s = time_s
            reading = link.receive(time_s)
            if reading is None:
                raise PeerLeft("the plant")
            clock.wait(time_s)
            self._interval(link, reading, clock)
            self._host.progress(time_s)

    def leave(self, error: str | None) -> None:
        self._monitor.stopping(error)
        if self._link is not None:
            self._link.leave(error)
        self._monitor.close()
        ALARMS.removeFilter(self._keep_alarm)

    def _keep_alarm(self, record: logging.LogRecord) -> bool:
        """A filter of the alarm log that lets every line pass, and copies it into the record."""
        event = getattr(record, "alarm", {}).get("event", "log")
        self._ledger.events.append((self._time_s, event, record.getMessage()))
        return True

    def _interval(self, link: AgentLink, reading: Reading, clock: Clock) -> None:
        time_s, began = self._time_s, time.monotonic()
        due, following = clock.due(time_s), clock.due(time_s + self._interval_s)
        with self._monitor.solving():
            measurement, rejections, stale, age_s = self._screen.check(reading, time_s)
            # The plant has gone on without us: only by passing over what it skipped do we catch up.
            overdue = began > following and age_s > self._scenario.delay_s + 1e-6
            skipped = "overdue" if overdue else "stale_input" if stale else ""
            deadline = began + self._deadline_s
            budget = Budget(deadline=deadline) if deadline < math.inf else None
            reply = self._dispatcher.answer(measurement, skipped, budget)
            link.send(reply.setpoints, reply.status, reply.largest_slack_pu)
        sent = time.monotonic()
        late = sent > min(deadline, following)
        limit = budget.iterations if budget is not None and budget.exhausted else NO_LIMIT
        rejected: Counter[str] = Counter()
        for rejection in rejections:
            rejected[rejection.signal] += rejection.elements
        self._note(rejections)
        give_notice(self.recorder, self._sun_unit.doubts(measurement))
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
        )
        latency_s = sent - min(due, began)
        self.recorder.add(
            Interval(measurement, skipped, limit, reply, rejected.total(), late, latency_s)
        )
        if sent >= self._save_at and not reply.fallback:
            self._save_at = sent + self._scenario.record.flush_s
            state = {k: np.array(v) for k, v in self._dispatcher.controller.checkpoint().items()}
            self._ledger.outbox[checkpoint.LATEST] = partial(checkpoint.pack, state, self._mark)

    def _violation_pu(self, voltage_pu: Floats) -> float:
        """By how much the worst metered voltage is outside its limits."""
        problem = self._dispatcher.problem
        beyond = np.fmax(voltage_pu - problem.v_max, problem.v_min - voltage_pu)
        return float(np.fmax.reduce(beyond, initial=0.0))

    def _note(self, rejections: tuple[Rejection, ...]) -> None:
        """Record which meters are bad, whenever that changes."""
        for signal, reason, elements, first in rejections:
            if (signal, reason, elements, first) not in self._rejections:
                detail = f"{signal} of {first}" + (f" and {elements - 1} more" * (elements > 1))
                self._ledger.events.append((self._time_s, f"rejected_{reason}", detail))
        self._rejections = rejections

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
        give_notice(self.recorder, (f"The agent starts warm, from {source}.",))

    def _open_link(self, terms: Terms) -> AgentLink:
        if not self._scenario.topics.foreign:
            return NativeLink(terms, self._model)
        from ...federates.helics.peers.link import open_link

        return open_link(self._scenario.topics, terms, self._model, self._scenario.path)
