"""Made-up decisions for the monitor, and ways to read what it serves."""

import urllib.error
import urllib.request
from collections import defaultdict
from dataclasses import replace

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from voltpursuit.agent.control.decision import Decision
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.solution import Slack

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Clock:
    now = 1000.0

    def __call__(self):
        return self.now


def low_voltage(bus, pu):
    return Slack("voltage_min", bus, "ca", pu, "pu", pu)


def decision(time_s, slacks=(), **changes):
    plain = Decision(
        time_s=time_s,
        setpoints=Setpoints(np.array([80.0, 70.0]), np.array([-30.0, 5.0])),
        available_kw=np.array([100.0, 50.0]),
        status="infeasible" if slacks else "optimal",
        cost=1.0,
        iterations=2,
        solve_s=0.002,
        slacks=tuple(slacks),
        v_min_pu=0.95 - slacks[0].per_unit if slacks else 0.98,
        v_max_pu=1.04,
    )
    return replace(plain, **changes)


def tell(monitor, decision, **trouble):
    monitor.interval(decision.time_s, decision.setpoints, decision, **trouble)


def get(url, data=None):
    """The status and the text of a reply."""
    try:
        with _DIRECT.open(url, data, timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def samples(text):
    """Values by metric, then by the values of its labels but `feeder`, in order of label name."""
    found = defaultdict(dict)
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            key = tuple(value for name, value in sorted(sample.labels.items()) if name != "feeder")
            assert key not in found[sample.name], f"{sample.name}{key} is exported twice"
            found[sample.name][key] = sample.value
    return dict(found)
