"""The monitor, told of made-up decisions and asked over HTTP."""

import logging
import socket
import subprocess
import threading
import time
from urllib.parse import urlsplit

import pytest
from monitoring_rig import Clock, decision, get, low_voltage, samples, tell

from voltpursuit.agent.monitoring import Metrics, Monitor, alarms, server
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.solution import Slack

SLACK = "voltpursuit_voltage_slack_ratio"
EVERY_KIND = (
    Slack("flow", "l1", "b", 80.0, "A", 0.2),
    Slack("active_balance", "s671", "a", 120.0, "kW", 0.12),
    Slack("reactive_balance", "s671", "a", 0.05, "MVAr", 0.05),
    low_voltage("740", 0.032),
    Slack("voltage_max", "701", "ab", 0.004, "pu", 0.004),
)


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def monitor(clock):
    settings = Metrics(port=0, max_series=20, linger_s=60)
    with Monitor("f", settings, limits_pu=(0.95, 1.05), stall_s=30, clock=clock) as monitor:
        yield monitor


@pytest.fixture
def log(caplog):
    with caplog.at_level(logging.WARNING, "voltpursuit.alarms"):
        yield caplog


def scrape(monitor):
    status, text = get(f"{monitor.url}/metrics")
    assert status == 200
    return samples(text)


def test_each_kind_of_slack_is_exported_in_its_base_unit(monitor):
    tell(monitor, decision(0, EVERY_KIND))
    found = scrape(monitor)
    assert found["voltpursuit_feasible"] == {(): 0}
    assert found[SLACK] == {("min", "740", "ca"): 0.032, ("max", "701", "ab"): 0.004}
    assert found["voltpursuit_active_slack_watts"] == {("s671", "a"): 120e3}
    assert found["voltpursuit_reactive_slack_vars"] == {("s671", "a"): 50e3}
    assert found["voltpursuit_flow_slack_ratio"] == {("l1", "b"): 0.2}
    assert found["voltpursuit_voltage_slack_max_ratio"] == {("min",): 0.032, ("max",): 0.004}
    assert found["voltpursuit_active_slack_max_watts"] == {(): 120e3}
    assert found["voltpursuit_curtailed_watts"] == {(): 20e3}
    assert found["voltpursuit_solve_duration_seconds_bucket"][("0.001",)] == 0
    assert found["voltpursuit_solve_duration_seconds_bucket"][("0.003",)] == 1
    assert abs(found["voltpursuit_last_solve_timestamp_seconds"][()] - time.time()) < 60


def test_promtool_passes_every_metric(monitor, program):
    hostile = low_voltage('<b>"x\\\n', 0.001)
    tell(monitor, decision(0, (*EVERY_KIND, hostile), unresponsive=("pv1",)))
    text = monitor.text()
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert ("min", hostile.element, "ca") in samples(text)[SLACK]
    assert all('feeder="f"' in line for line in text.splitlines() if not line.startswith("#"))


def test_an_alarm_between_two_scrapes_is_counted_reads_zero_and_leaves(monitor, clock):
    tell(monitor, decision(0, [low_voltage("740", 0.03)]))
    clock.now += 600  # the wait starts when it clears, however long it stood
    tell(monitor, decision(60))
    clock.now += 59
    found = scrape(monitor)
    assert found[SLACK] == {("min", "740", "ca"): 0}
    assert found["voltpursuit_feasible"] == {(): 1}
    assert found["voltpursuit_intervals_total"][("infeasible",)] == 1
    clock.now += 2
    assert SLACK not in scrape(monitor)


def test_a_wandering_violation_is_capped_and_logged_once(monitor, clock, log):
    for k in range(50):
        clock.now += 0.1
        slacks = [low_voltage(f"n{100 * k + n}", 0.05 - 1e-5 * n) for n in range(3000)]
        tell(monitor, decision(k, [*slacks, Slack("voltage_max", "far", "a", 1e-3, "pu", 1e-3)]))
    found = scrape(monitor)
    assert found[SLACK] == {("min", s.element, "ca"): s.value for s in slacks[:20]}
    assert found["voltpursuit_violated_constraints"][("voltage_min",)] == 3000
    assert found["voltpursuit_voltage_slack_max_ratio"] == {("min",): 0.05, ("max",): 1e-3}
    assert len(log.records) == 2
    clock.now += 0.1
    tell(monitor, decision(50))
    assert scrape(monitor)[SLACK] == {("min", s.element, "ca"): 0 for s in slacks[:20]}


def test_a_failed_solve_clears_no_alarm(monitor, log):
    tell(monitor, decision(0, [low_voltage("740", 0.03)]))
    tell(monitor, decision(60, status="failed"), fallback="hold", reason="solver_failed")
    found = scrape(monitor)
    assert found[SLACK] == {("min", "740", "ca"): 0.03}
    assert found["voltpursuit_fallback_active"] == {("hold",): 1, ("safe",): 0}
    assert "alarm_cleared" not in log.text
    assert "alarm=fallback_hold feeder=f time_s=60 reason=solver_failed" in log.text


def test_faults_are_counted_and_logged(monitor, log):
    monitor.record_failing("No space left on device")
    for time_s in (0, 60):
        trouble = {"stale": ["demand_kva"], "rejected": {"voltage_pu": 3, "pv_kw": 0}}
        monitor.interval(time_s, None, None, fallback="safe", late=True, **trouble)
    found = scrape(monitor)
    assert found["voltpursuit_intervals_total"][("skipped",)] == 2
    assert found["voltpursuit_fallbacks_total"] == {("hold",): 0, ("safe",): 2}
    assert found["voltpursuit_deadline_misses_total"] == {(): 2}
    assert found["voltpursuit_inputs_rejected_total"][("voltage_pu",)] == 6
    assert found["voltpursuit_input_stale"][("demand_kva",)] == 1
    assert found["voltpursuit_record_failing"] == {(): 1}
    monitor.record_failing(None)
    tell(monitor, decision(120))
    names = {"fallback_safe", "input_stale", "input_rejected", "deadline_missed", "record_failing"}
    for event in ("alarm_raised", "alarm_cleared"):
        assert {r.alarm["alarm"] for r in log.records if r.alarm["event"] == event} == names
    assert not any(scrape(monitor)["voltpursuit_input_stale"].values())


def test_no_meter_means_no_model_error_series(monitor):
    tell(monitor, decision(0, model_error_pu=float("nan")))
    assert "voltpursuit_model_error_ratio" not in scrape(monitor)
    assert "NaN" not in get(f"{monitor.url}/live.json")[1]


def test_log_lines_name_the_worst_and_keep_names_as_text(monitor, log):
    tell(monitor, decision(60, [low_voltage("a b\nevent=x", 0.001)]))
    tell(monitor, decision(120, [low_voltage("740", 0.032), low_voltage("741", 0.01)]))
    tell(monitor, decision(180, [low_voltage("741", 0.01)]))
    tell(monitor, decision(240))
    assert log.messages == [
        'event=alarm_raised alarm=voltage_min feeder=f time_s=60 element="a b\\nevent=x" '
        "phase=ca value=0.001 unit=pu violated=1",
        "event=alarm_cleared alarm=voltage_min feeder=f time_s=240 element=740 "
        "phase=ca value=0.032 unit=pu violated=2 duration_s=180",
    ]


@pytest.mark.parametrize("ending", ["close", "wait"])
def test_a_flapping_alarm_is_slowed_and_the_log_ends_true(monitor, clock, log, ending):
    for k in range(1001):
        tell(monitor, decision(k, [] if k % 2 else [low_voltage("740", 0.01)]))
    assert len(log.records) == alarms.BURST
    if ending == "close":
        monitor.close()
    else:
        clock.now += alarms.REFILL_S
        tell(monitor, decision(1001, [low_voltage("740", 0.01)]))
    last = log.records[-1].alarm
    assert (last["event"], last["time_s"]) == ("alarm_raised", 1000)
    assert len(log.records) + last["suppressed"] == 1001


def test_an_episode_that_was_held_back_whole_is_still_told(monitor, log):
    for k in range(alarms.BURST + 2):
        tell(monitor, decision(k, [] if k % 2 else [low_voltage(f"n{k}", 0.01)]))
    monitor.close()
    assert log.messages[-1].startswith("event=alarm_cleared alarm=voltage_min feeder=f time_s=21")
    assert log.records[-1].alarm["element"] == "n20"


def test_health_and_readiness_follow_the_loop(monitor, clock):
    def checks():
        return get(f"{monitor.url}/healthz")[0], get(f"{monitor.url}/readyz")[0]

    assert checks() == (200, 503)
    tell(monitor, decision(0, [low_voltage("740", 0.01)]))
    assert checks() == (200, 200)
    monitor.interval(60, None, None, fallback="hold", reason="stale_input")
    assert checks() == (200, 503)
    tell(monitor, decision(120))
    clock.now += 31
    assert checks() == (503, 503)
    assert get(f"{monitor.url}/healthz")[1] == "stalled: no interval for 31 s\n"
    tell(monitor, decision(180))
    assert checks() == (200, 200)
    monitor.stopping()
    assert checks() == (200, 503)
    monitor.stopping("the broker is gone")
    assert checks() == (503, 503)


def test_a_scrape_waits_for_the_solve(monitor, monkeypatch):
    monkeypatch.setattr("voltpursuit.agent.monitoring.monitor.YIELD_S", 60.0)
    found = {}
    scraper = threading.Thread(target=lambda: found.update(scrape(monitor)))
    with monitor.solving():
        scraper.start()
        assert get(f"{monitor.url}/healthz")[0] == 200
        scraper.join(0.2)
        assert scraper.is_alive()
        tell(monitor, decision(0))
    scraper.join()
    assert found["voltpursuit_feasible"] == {(): 1}


def test_a_solve_that_sticks_or_a_silent_client_blocks_no_scrape(monitor, monkeypatch):
    monkeypatch.setattr("voltpursuit.agent.monitoring.monitor.YIELD_S", 0.05)
    with socket.create_connection(("127.0.0.1", urlsplit(monitor.url).port)), monitor.solving():
        assert scrape(monitor)["voltpursuit_ready"] == {(): 0}


def test_the_server_is_read_only(monitor):
    assert get(f"{monitor.url}/monitor.py")[0] == 404
    assert get(f"{monitor.url}/metrics", data=b"x")[0] == 501


def test_a_named_port_in_use_is_an_error_and_the_default_gives_way(monitor, monkeypatch):
    port = urlsplit(monitor.url).port
    with pytest.raises(InputError, match=f"port {port} .* in use.*`metrics_port`"):
        Monitor("g", Metrics(port=port)).start()
    monkeypatch.setattr(server, "DEFAULT_PORT", port)
    with Monitor("g", Metrics()) as second:
        assert 'feeder="g"' in get(f"{second.url}/metrics")[1]
    monitor.close()
    with Monitor("g", Metrics()) as third:
        assert third.url == f"http://127.0.0.1:{port}"


def test_with_no_port_the_text_is_still_there():
    with Monitor("f", Metrics(enabled=False)) as monitor:
        tell(monitor, decision(0))
        assert monitor.url is None
    assert samples(monitor.text())["voltpursuit_feasible"] == {(): 1}


def test_the_cause_of_the_worst_limit_of_a_kind_is_exported_while_it_lasts(monitor):
    dark = low_voltage("740", 0.03)._replace(cause="no_sun")
    tell(monitor, decision(0, [dark, low_voltage("741", 0.02), *EVERY_KIND[-1:]]))
    ((advice, *labels),) = samples(monitor.text())["voltpursuit_alarm_cause"]
    assert labels == ["no_sun", "voltage_min"]
    assert advice.startswith("There is too little sun")
    tell(monitor, decision(60))
    assert "voltpursuit_alarm_cause" not in monitor.text()
