"""Real runs, scraped by a real Prometheus whose alerts go through a real Alertmanager."""

import contextlib
import json
import re
import subprocess
import sys
import threading
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlencode, urlsplit

import lateral
import psutil
import pytest
from compose_rig import DOCKER, VOLTPURSUIT, Compose, running, until
from monitoring_rig import get, samples

from voltpursuit.agent import InputError, load_scenario, read_run, run, write_report


@pytest.fixture(scope="module")
def webhook():
    """Its address, and the alerts that have reached it."""
    alerts = []

    class Receiver(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            alerts.extend(message["alerts"])
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", alerts
        server.shutdown()


@pytest.fixture(scope="module")
def stack(program, webhook, tmp_path_factory):
    """The compose file's services. Every 6 s the load is too heavy for 3 s, so none can be late."""
    prometheus, alertmanager = program("prometheus"), program("prometheus-alertmanager")
    root = tmp_path_factory.mktemp("compose")
    rows = [(60 * k, 1.0 if k % 12 < 6 else 0.3, 0) for k in range(1440)]
    lateral.write_scenario(root / "study", 'stop = "never"\ninterval_s = 60', rows)
    variables = {"STUDY": str(root / "study"), "SCENARIO": "/study/lateral.toml", "SPEED": "120"}
    with Compose(root, variables) as compose:
        compose.addresses["127.0.0.1:5001"] = webhook[0]
        compose.start("alertmanager", [alertmanager])
        compose.start("broker")
        compose.listening("broker", 23404, r"127\.0\.0\.1:(\d+)")
        compose.start("plant")
        compose.start("agent")
        compose.listening("alertmanager", 9093)
        compose.listening("agent", 9464, r":(\d+)/metrics")
        compose.start("prometheus", [prometheus])
        compose.listening("prometheus", 9090)
        yield compose


def ask(stack, query):
    url = f"http://{stack.addresses['prometheus:9090']}/api/v1/query?{urlencode({'query': query})}"
    status, text = get(url)
    if status == 503:  # still starting
        return []
    assert status == 200, f"{query}: {text}"
    return [row for row in json.loads(text)["data"]["result"] if row["value"][1] != "NaN"]


def test_the_alert_for_the_violated_bus_reaches_the_webhook_and_resolves(stack, webhook):
    def heard(status):
        wanted = {"alertname": "VoltageLimitInfeasible", "bus": "end", "phase": "a", "bound": "min"}
        return [
            alert
            for alert in webhook[1]
            if alert["status"] == status and wanted.items() <= alert["labels"].items()
        ]

    firing = stack.until(lambda: heard("firing"), "the alert")[0]
    pattern = r"lateral: bus end, phase a is (\S+) pu below its lower limit"
    # In OpenDSS this load leaves the bus at 0.92002 pu.
    assert float(re.fullmatch(pattern, firing["annotations"]["summary"])[1]) == pytest.approx(
        0.95 - 0.92002, abs=5e-4
    )
    assert "kind: There is too little sun" in firing["annotations"]["description"]
    stack.until(lambda: ask(stack, 'voltpursuit_alarm_cause{cause="no_sun"}'), "the cause")
    stack.until(lambda: heard("resolved"), "the alert to resolve")
    assert ask(stack, 'min_over_time(voltpursuit_voltage_slack_ratio{bus="end"}[5m]) == 0')
    for event in ("alarm_raised", "alarm_cleared"):
        assert re.search(f"event={event} alarm=voltage_min .*element=end", stack.log("agent"))


def metrics_in(rows):
    return {row["metric"]["__name__"] for row in rows}


def metrics_with_devices(folder):
    """The names of those that a run with taps, batteries and limits on the source exports."""
    tables = load_scenario("battery_demo").resolved()
    tables["time"] |= {"start": "18:00", "stop": "18:10"}
    tables["feeder"] = load_scenario("taps_demo").resolved()["feeder"]
    tables["control"]["taps"] = True
    tables["limits"] |= {"import_kw": 100, "export_kw": 100}
    tables["metrics"]["enabled"] = False
    done = run(tables, folder, report=False, direct=True)
    text = (done.folder / "metrics.prom").read_text()
    samples = set(re.findall(r"^(\w+)\{", text, re.MULTILINE))
    return {name for name in samples if re.search("_(control|battery|foreseen|..port)_", name)}


def test_every_query_of_the_dashboard_returns_data(stack, tmp_path):
    """The stack has only inverters: a query about other devices must name a metric of theirs."""
    path = DOCKER.parent / "configs/grafana/dashboards/voltpursuit.json"
    dashboard = json.loads(path.read_text())
    variable = dashboard["templating"]["list"][1]["query"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable).groups()
    feeder = stack.until(lambda: ask(stack, metric), variable)[0]["metric"][label]
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert len(queries) >= len(dashboard["panels"]) > 10
    of_devices = metrics_with_devices(tmp_path) - metrics_in(ask(stack, '{feeder!=""}'))
    for query in queries:
        if query.partition("{")[0] in of_devices:
            assert ask(stack, query.replace("$feeder", feeder)) == []
        else:
            stack.until(lambda query=query: ask(stack, query.replace("$feeder", feeder)), query, 60)


def test_promtool_passes_the_scrape_and_the_image_s_health_check_is_true(stack, program):
    url = f"http://{stack.addresses['agent:9464']}"
    stack.until(lambda: get(f"{url}/readyz")[0] == 200, "the agent to be ready")
    text = get(f"{url}/metrics")[1]
    lint = [program("promtool"), "check", "metrics"]
    assert subprocess.run(lint, input=text, text=True).returncode == 0

    dockerfile = (DOCKER / "Dockerfile").read_text()
    _, *check = json.loads(re.search(r"HEALTHCHECK.*\n +CMD (.*)", dockerfile)[1])

    def health(port, path):
        words = [word.replace("9464", str(port)).replace("/healthz", path) for word in check]
        return subprocess.run([sys.executable, *words]).returncode

    assert health(urlsplit(url).port, "/healthz") == 0
    assert health(urlsplit(url).port, "/absent") == 1


def test_a_violation_wandering_over_ieee_8500_keeps_every_scrape_small(shared, tmp_path):
    """The load swings under limits so narrow that most buses break one of them, then the other."""
    loads = [1.0, 0.1, 0.7, 0.1] * 10  # long enough for a scrape to fall inside the run
    rows = (f"{60 * minute},{load}\n" for minute, load in enumerate(loads))
    (tmp_path / "load.csv").write_text("time_s,load\n" + "".join(rows))
    (tmp_path / "wander.toml").write_text(f"""
        feeder.model = '{shared / "scenarios/ieee8500_pv.dss"}'
        time = {{ stop = "00:40", interval_s = 60 }}
        profiles = {{ load = {{ file = "load.csv" }}, irradiance = 0 }}
        limits = {{ v_min = 1.02, v_max = 1.03, min_power_factor = 0.9 }}
    """)
    command = [*VOLTPURSUIT, "run", "wander.toml", "--out", "out", "--metrics-port", "0"]
    log, scrapes = tmp_path / "log", []
    with log.open("w") as file, running([*command, "--no-report"], tmp_path, file) as run:

        def has_ended():
            for url in re.findall(r"http://\S+/metrics", log.read_text()):
                with contextlib.suppress(OSError, HTTPException):  # the port closes first
                    scrapes.append(get(url)[1])
            return run.poll() is not None

        until(has_ended, "the run to end", 600)
    assert run.returncode == 0, log.read_text()
    slacks = read_run(tmp_path / "out").table("slacks").to_pylist()
    assert len({(row["constraint"], row["element"], row["phase"]) for row in slacks}) > 3000
    assert any("voltpursuit_voltage_slack_ratio{" in text for text in scrapes)
    last = (tmp_path / "out/metrics.prom").read_text()
    for text in {*scrapes, last}:
        assert sum(map(len, samples(text).values())) < 300
    sizes = sorted(row["value"] for row in slacks if row["time_s"] == 39 * 60)
    assert sum(samples(last)["voltpursuit_violated_constraints"].values()) == len(sizes)
    assert sorted(samples(last)["voltpursuit_voltage_slack_ratio"].values()) == sizes[-200:]
    assert log.read_text().count("event=alarm") <= 8


def test_the_report_of_a_run_that_was_killed(tmp_path):
    rows = [(0, 1.0, 0), (86400, 1.0, 0)]
    scenario = lateral.write_scenario(tmp_path, 'stop = "never"', rows, "[record]\nflush_s = 0.05")
    out = tmp_path / "out"
    command = [
        *VOLTPURSUIT,
        "run",
        scenario,
        "--out",
        out,
        "--metrics-port",
        "0",
        "--speed",
        "6000",
    ]
    with running(command, tmp_path, subprocess.DEVNULL) as run:

        def recorded():
            assert run.poll() is None
            with contextlib.suppress(InputError):
                return min(read_run(out).summary.get(key, 0) for key in ("steps", "intervals")) > 5

        until(recorded, "the first intervals")
        processes = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        for action in (psutil.Process.suspend, psutil.Process.kill):  # none sees another die
            for process in processes:
                action(process)
    text = write_report(out).read_text()
    assert "or was killed" in text
    assert "Undervoltage, end a" in text
    assert "steps so far, as many as without control" in text
    assert "Voltage against distance" in text
