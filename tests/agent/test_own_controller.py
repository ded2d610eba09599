"""A user's controller in the agent's place, judged by the simulator."""

import numpy as np
import pytest
from running import complete, write_scenario

from voltpursuit.agent import InputError, VoltpursuitError, compare_controllers, read_run, run
from voltpursuit.agent.studies.controller import load_controller
from voltpursuit.agent.studies.portable import fingerprint, pickled


def test_setpoints_act_and_measurements_are_the_simulators(tmp_path):
    seen = []

    def half(now):
        seen.append(now)
        return now.available_kw / 2, -100

    scenario = write_scenario(tmp_path, time={"stop": "12:03", "step_s": 30})
    scenario.write_text(scenario.read_text() + '\n[[pv]]\nbus="end"\nphases="b"\npmpp_kw=200')
    done = run(scenario, tmp_path / "out", controller=half)
    assert (done.summary["controller"], done.summary["state"]) == ("half", "finished")
    assert [now.time_s for now in seen] == [43200, 43260, 43320]
    given = done.table("inverters").slice(0, 3)
    assert given["pv_kw"].to_pylist() == pytest.approx([200, 450, 100])
    assert given["pv_kvar"].to_pylist() == pytest.approx([-100] * 3)
    assert done.table("setpoints")["p_kw"].to_pylist() == pytest.approx([200, 450, 100] * 3)
    now = seen[-1]
    voltage = dict(zip(now.probes, now.probe_voltage_pu, strict=True))
    means = [np.mean([voltage[f"{bus}.{phase}"] for phase in "abc"]) for bus in ("mid", "end")]
    assert now.voltage_pu == pytest.approx([*means, voltage["end.b"]])
    assert now.p_kw == pytest.approx([200, 450, 100])


@pytest.mark.parametrize("sun", [True, False])
def test_one_that_leaves_p_free_still_gets_its_q(tmp_path, sun):
    scenario = write_scenario(tmp_path, profiles={"irradiance": 500}, sensors={"sun": sun})
    done = run(scenario, tmp_path / "out", report=False, controller=lambda now: (now.kva, -100))
    given = done.table("inverters").slice(0, 2)
    assert given["pv_kw"].to_pylist() == pytest.approx([200, 450])
    assert given["pv_kvar"].to_pylist() == pytest.approx([-100, -100])


def test_a_comparison_shows_it_under_its_own_name(tmp_path):
    name = "=<b>off</b>/.."
    own = {name: lambda now: (0, 0), "free": lambda now: (np.inf, 0)}
    compared = compare_controllers(write_scenario(tmp_path), tmp_path / "out", controllers=own)
    runs = {key: one.summary for key, one in compared.runs.items()}
    assert list(runs) == ["none", "volt_var", name, "free", "agent"]
    assert runs[name]["curtailed_kwh"] == pytest.approx(runs[name]["available_kwh"])
    assert runs["free"]["v_max_pu"] == pytest.approx(runs["none"]["v_max_pu"], abs=1e-6)
    assert compared.runs[name].folder.parent == compared.folder
    assert name in compared.to_text()
    page = (compared.folder / "report.html").read_text()
    assert "=&lt;b&gt;off&lt;/b&gt;" in page
    assert "<b>" not in page


COUNTING = """
from steps import STEP_KW

class Ramp:
    def __init__(self):
        self.limit_kw = 0

    def __call__(self, now):
        self.limit_kw += STEP_KW
        return self.limit_kw, 0
"""


def test_the_command_line_takes_a_class_from_a_file(tmp_path):
    (tmp_path / "own.py").write_text(COUNTING)
    (tmp_path / "steps.py").write_text("STEP_KW = 10")
    scenario, own = write_scenario(tmp_path), f"{tmp_path / 'own.py'}:Ramp"
    done = complete("run", scenario, "--out", tmp_path / "out", "--no-report", "--controller", own)
    assert done.code == 0
    assert read_run(tmp_path / "out").table("inverters")["pv_kw"][-1].as_py() == pytest.approx(300)


def test_only_a_change_of_the_code_makes_stored_results_stale(tmp_path):
    marks = []
    for step in (10, 10, 11):
        (tmp_path / "own.py").write_text(
            COUNTING.replace("from steps import STEP_KW", f"STEP_KW = {step}")
        )
        marks.append(fingerprint(pickled("Ramp", load_controller(f"{tmp_path / 'own.py'}:Ramp"))))
    assert marks[0] == marks[1] != marks[2]


def test_faults_name_the_controller_and_the_cause(tmp_path):
    scenario = write_scenario(tmp_path)
    with pytest.raises(VoltpursuitError, match=r"12:00: it must return p_kw, q_kvar, each .* or 2"):
        run(scenario, tmp_path / "out", controller=lambda now: ([1, 2, 3], 0))
    with pytest.raises(VoltpursuitError, match=r"AttributeError.*volts.*\(line \d+\)") as caught:
        run(scenario, tmp_path / "out", controller=lambda now: now.volts)
    assert isinstance(caught.value.__cause__, AttributeError)
    with pytest.raises(InputError, match="name 'Agent' is that of another"):
        compare_controllers(scenario, controllers={"Agent": print})
    with pytest.raises(InputError, match="`controller`: 'none' cannot be called"):
        run(scenario, tmp_path / "out", controller="none")
    (tmp_path / "own.py").write_text("def droop(now): ...\nimport absent_module")
    with pytest.raises(InputError, match=r"own\.py, line 2: .*ModuleNotFoundError"):
        load_controller(f"{tmp_path / 'own.py'}:droop")
