"""What monitoring costs the control loop: python -m benchmarks.monitoring [--intervals N].

The solve is a stand-in that holds the interpreter for 10 ms. Another process scrapes meanwhile.
A scrape's share of a solve is the CPU time that other threads took during it, which, unlike wall
time, does not depend on what else the machine is doing.
"""

import argparse
import contextlib
import logging
import subprocess
import sys
import time

import numpy as np

from voltpursuit.agent.control.decision import Decision
from voltpursuit.agent.monitoring import Metrics, Monitor
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.solution import Slack

SOLVE_S = 0.01
SCRAPER = """
import http.client, sys, time
while True:
    connection = http.client.HTTPConnection(sys.argv[1])
    connection.request("GET", "/metrics")
    connection.getresponse().read()
    time.sleep(0.093)
"""


def wandering(violated: int) -> list[Decision]:
    power = np.ones(300)
    decisions = []
    for k in range(20):
        sizes = enumerate(np.linspace(0.05, 0.001, violated).tolist(), 200 * k)
        slacks = tuple(Slack("voltage_min", f"n{n}", "a", pu, "pu", pu) for n, pu in sizes)
        status = "infeasible" if slacks else "optimal"
        answer = Setpoints(power, power), power, status, 0.0, 1, SOLVE_S, slacks, 0.9, 1.0
        decisions.append(Decision(60.0 * k, *answer))
    return decisions


def telling_s(violated: int, intervals: int) -> float:
    monitor, decisions = Monitor("bench", Metrics(enabled=False)), wandering(violated)
    began = time.thread_time()
    for k in range(intervals):
        with monitor.solving():
            decision = decisions[k % len(decisions)]
        monitor.interval(decision.time_s, decision.setpoints, decision)
    return (time.thread_time() - began) / intervals


def taken_s(intervals: int, stand_aside: bool) -> list[float]:
    """For each solve, the CPU time that the server's threads took from it."""
    decisions, taken = wandering(3000), []
    with Monitor("bench", Metrics(port=0)) as monitor:
        address = str(monitor.url).removeprefix("http://")
        with subprocess.Popen([sys.executable, "-c", SCRAPER, address]) as scraper:
            try:
                for k in range(intervals):
                    with monitor.solving() if stand_aside else contextlib.nullcontext():
                        everyone, own = time.process_time(), time.thread_time()
                        while (spent := time.thread_time() - own) < SOLVE_S:
                            sum(range(1000))
                        taken.append(max(0.0, time.process_time() - everyone - spent))
                    decision = decisions[k % len(decisions)]
                    monitor.interval(decision.time_s, decision.setpoints, decision)
                    time.sleep(SOLVE_S)
                if scraper.poll() is not None:
                    raise SystemExit("The scraper failed.")
            finally:
                scraper.kill()
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=1000)
    intervals = parser.parse_args().intervals
    logging.disable(logging.WARNING)
    for violated in (0, 20, 3000):
        cost_us = 1e6 * telling_s(violated, intervals)
        print(f"Telling the monitor of a decision with {violated} slacks: {cost_us:.0f} µs")
    for stand_aside, name in ((True, "as shipped"), (False, "if scrapes did not wait")):
        taken_ms = 1e3 * np.array(taken_s(intervals, stand_aside))
        print(
            f"Taken from a solve by 10 scrapes a second, {name}: mean {taken_ms.mean():.3f} ms,"
            f" 99th percentile {np.percentile(taken_ms, 99):.2f} ms, most {taken_ms.max():.2f} ms"
        )


if __name__ == "__main__":
    main()
