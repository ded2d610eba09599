"""The shipped monitoring settings, held against their own tools, the metrics and the docs."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from monitoring_rig import decision, tell

from voltpursuit.agent.control.positions.terms import Devices
from voltpursuit.agent.control.storage.settings import StorageState
from voltpursuit.agent.monitoring import Metrics, Monitor
from voltpursuit.agent.monitoring.settings import DEFAULT_PORT
from voltpursuit.federates.link import Trouble
from voltpursuit.solver.horizon.outlook import Shortfall
from voltpursuit.solver.solution import Slack

ROOT = Path(__file__).resolve().parents[2]
CONFIGS = ROOT / "configs"


def load(path):
    return yaml.safe_load(path.read_text())


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config configs/prometheus/prometheus.yml",
        "promtool test rules configs/prometheus/alerts_test.yml",
        "amtool check-config configs/alertmanager/alertmanager.yml",
        "hadolint docker/Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec docker/compose.yml",
    ],
)
def test_the_linters_pass(program, command):
    name, *arguments = command.split()
    beside = Path(sys.executable).with_name(name)
    tool = beside if beside.exists() else program(name)
    done = subprocess.run([tool, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_has_a_hold_time_a_runbook_entry_and_a_unit_test():
    groups = load(CONFIGS / "prometheus/alerts.yml")["groups"]
    rules = {rule["alert"]: rule for group in groups for rule in group["rules"]}
    runbook = (ROOT / "docs/runbook.md").read_text()
    assert set(re.findall(r"^### (\w+)$", runbook, re.MULTILINE)) == set(rules)
    cases = load(CONFIGS / "prometheus/alerts_test.yml")["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if "exp_alerts" in check} == set(rules)
    for name, rule in rules.items():
        assert (
            f"| [{name}](#{name.lower()}) | {rule['labels']['severity']} | {rule['for']} |"
            in runbook
        )
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"


def test_rules_and_docs_name_the_metrics_that_are_exported():
    kinds = ("voltage_min", "active_balance", "reactive_balance", "flow")
    kinds += ("source_import", "source_export")
    monitor = Monitor("f", Metrics(), limits_pu=(0.95, 1.05))
    slacks = [Slack(kind, "x", "a", 0.1, "pu", 0.1) for kind in kinds]
    troubles = (Trouble("pv2", "silent", "gave no reply"),)
    devices = Devices(("tap.r1",), np.ones(1), np.zeros(1, int))
    foreseen = Shortfall(slacks[0], 60.0), Shortfall(slacks[-1]._replace(unit="kW"), 60.0)
    storage = StorageState(("b1",), *np.ones((3, 1)), foreseen, schedule_age_s=0.0)
    decided = decision(0, slacks, unresponsive=("pv1",), devices=devices, storage=storage)
    tell(monitor, decided, troubles=troubles)
    exported = set(re.findall(r"^# TYPE (\w+)", monitor.text(), re.MULTILINE))

    def named(path):
        return set(re.findall(r"voltpursuit_\w+", path.read_text()))

    assert named(CONFIGS / "prometheus/alerts.yml") <= exported
    assert named(ROOT / "docs/runbook.md") <= exported
    assert named(ROOT / "docs/metrics.md") == exported


def test_prometheus_looks_for_the_agent_on_its_default_port():
    targets = load(CONFIGS / "prometheus/targets/agents.yml")
    assert targets == [{"targets": [f"{Metrics().host}:{DEFAULT_PORT}"]}]


def test_compose_publishes_on_loopback_only_and_has_no_default_password():
    compose = load(ROOT / "docker/compose.yml")
    services = compose["services"]
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert len(ports) == 5
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert compose["networks"]["federation"]["internal"]
    assert compose["networks"]["field"]["internal"]
    assert services["devices"]["networks"] == ["field"]
    assert services["broker"]["networks"] == services["plant"]["networks"] == ["federation"]
    password = services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"]
    assert password.startswith("${GRAFANA_PASSWORD:?")


def test_grafana_finds_what_its_provisioning_asks_for():
    grafana = load(ROOT / "docker/compose.yml")["services"]["grafana"]
    mounts = {v.split(":")[1]: ROOT / "docker" / v.split(":")[0] for v in grafana["volumes"]}
    provisioning, environment = mounts["/etc/grafana/provisioning"], grafana["environment"]
    (source,) = load(provisioning / "datasources/prometheus.yml")["datasources"]
    (provider,) = load(provisioning / "dashboards/voltpursuit.yml")["providers"]
    assert environment[source["url"].removeprefix("$")] == "http://prometheus:9090"
    dashboards = mounts[environment[provider["options"]["path"].removeprefix("$")]]
    assert (dashboards / "voltpursuit.json").is_file()
