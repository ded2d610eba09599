"""Commanded taps and capacitors in the closed loop, as OpenDSS measures them."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from regulated import EVERYTHING, MODEL, STEP, alarms, commands, played, scenario

from voltpursuit.agent import InputError, compare_controllers, replay, run, solve_file
from voltpursuit.agent.commands.check import check
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.record import checkpoint
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.agent.scenario.template import write_scenario

NAMES = ["tap.sub", "tap.rega", "tap.regb", "tap.regc", "capacitor.bank.1", "capacitor.bank.2"]


def steps_of(name, positions):
    return np.abs(np.diff(positions)) / (STEP if name.startswith("tap.") else 1)


def measured(finished, name):
    """The times at which the agent read a control's position, and what it read."""
    inputs = finished.table("inputs")
    return inputs["time_s"].to_numpy(), np.array(inputs["positions"].to_pylist())[
        :, NAMES.index(name)
    ]


@pytest.fixture(scope="module")
def afternoon(tmp_path_factory):
    return played(tmp_path_factory.mktemp("afternoon"))


def test_commanding_cures_what_local_controls_cannot(afternoon, tmp_path):
    watched, summary = played(tmp_path, control={}).summary, afternoon.summary
    assert watched["steps_outside"] > 10
    assert (summary["steps_outside"], summary["infeasible_intervals"]) == (0, 0)
    assert summary["curtailed_kwh"] < 0.002 * summary["available_kwh"]


def test_the_record_holds_whole_steps_that_the_plant_took(afternoon):
    told = commands(afternoon)
    assert list(told) == NAMES
    for name, (times_s, positions) in told.items():
        assert times_s[0] == 0
        assert steps_of(name, positions) == pytest.approx(steps_of(name, positions).round())
        assert steps_of(name, positions).all()
        read_s, read = measured(afternoon, name)
        assert read[1:] == pytest.approx(positions[np.searchsorted(times_s, read_s[1:]) - 1])
    first, second = (measured(afternoon, name)[1] for name in NAMES[4:])
    assert (first >= second).all()
    steps = sum(steps_of(name, positions).sum() for name, (_, positions) in told.items())
    assert afternoon.summary["operations"] == round(steps) > 5
    assert (
        'voltpursuit_control_position{control="tap.sub"'
        in (afternoon.folder / "metrics.prom").read_text()
    )


def test_a_replay_repeats_the_positions_and_notices_others(afternoon, tmp_path):
    assert replay(afternoon).same
    assert "tap.sub" in replay(afternoon, "00:30").to_text(detail=True)
    assert not replay(afternoon, source=scenario(tmp_path, limits={"dwell_s": 3000})).same


def test_our_topics_carry_the_same_positions(afternoon, tmp_path):
    federated = run(scenario(tmp_path), tmp_path / "helics", report=False)
    for name in ("positions", "plant"):
        assert federated.table(name).equals(afternoon.table(name))


def test_devices_that_are_not_named_keep_their_own_control(tmp_path):
    finished = played(tmp_path, control={"taps": ["REG[ab]"], "capacitors": "bank.1"})
    assert list(commands(finished)) == NAMES[1:3] + NAMES[4:]
    assert len(set(measured(finished, "tap.regc")[1])) > 3


def test_a_passing_cloud_moves_no_tap(tmp_path):
    cloud = [
        (0, 0.4, 900),
        (20, 0.4, 900),
        (21, 0.4, 200),
        (23, 0.4, 200),
        (24, 0.4, 900),
        (60, 0.4, 900),
    ]
    assert played(tmp_path, cloud, control={}).summary["operations"] > 4
    summary = played(tmp_path, cloud).summary
    assert (summary["operations"], summary["steps_outside"]) == (0, 0)


@pytest.mark.parametrize("batteries", [[], [{"bus": "mid", "kw": 500, "kwh": 1000}]])
def test_taps_that_were_raised_for_a_peak_make_no_overvoltage_as_it_passes(tmp_path, batteries):
    """No tap serves both the inn beside the regulators and the dairy at the end of a long lane."""
    lane = "new line.lane bus1=end bus2=far linecode=wire length=12 units=km\n"
    inn = "new load.inn bus1=out kv=12.47 kw=50\n"
    model = MODEL.replace("new load.dairy bus1=end", f"{lane}{inn}new load.dairy bus1=far")
    summary = played(
        tmp_path,
        [(0, 1.0, 0), (5, 1.3, 0), (8, 1.3, 0), (28, 1.0, 0)],
        model.replace("kva=3150 pmpp=3000", "kva=300 pmpp=300"),
        limits={"min_power_factor": 0},
        control=EVERYTHING | {"storage": bool(batteries)},
        battery=batteries,
    ).summary
    assert summary["steps_above"] == 0
    assert 10 < summary["steps_below"] < 20
    assert summary["operations"] < 20


def test_a_dearer_operation_is_made_only_for_a_limit(afternoon, tmp_path):
    summary = played(tmp_path, cost={"operation": 200}).summary
    assert summary["operations"] < afternoon.summary["operations"]
    assert summary["steps_outside"] == 0


def test_a_device_rests_for_its_dwell_time(afternoon, tmp_path):
    def shortest_rest_s(finished):
        return min(
            np.diff(times_s).min(initial=np.inf) for times_s, _ in commands(finished).values()
        )

    assert (
        shortest_rest_s(afternoon)
        < 600
        <= shortest_rest_s(played(tmp_path, limits={"dwell_s": 600}))
        < 3600
    )


def test_a_budget_holds_raises_an_alarm_and_outlasts_a_restart(tmp_path):
    limits = {"operations_per_day": 2}
    finished = played(tmp_path, limits=limits, record={"flush_s": 0.05})
    assert max(steps_of(name, x).sum() for name, (_, x) in commands(finished).items()) < 2.01
    assert "tap." in alarms(finished, "operations_exhausted")[0]
    assert finished.summary["exhausted_intervals"] > 0
    study = scenario(tmp_path, limits=limits)
    with closing(open_model(study.feeder_source())) as model:
        mark, controller = checkpoint.fingerprint(study, model), Dispatcher(study, model).controller
        controller.restore(checkpoint.unpack(finished.folder / checkpoint.LATEST, mark))
        used = controller.decide(replace(model.state, time_s=3600.0)).devices
        assert (used.operations[:4].tolist(), len(used.exhausted) >= 4) == ([2] * 4, True)
        assert controller.decide(replace(model.state, time_s=90000.0)).devices.operations.sum() < 8


def test_a_device_that_does_not_move_is_named_planned_around_and_taken_back(tmp_path):
    jams = [{"time": "00:01", "action": "ignore", "element": "tap.sub"}]
    jams += [{"time": "00:55", "action": "restore", "element": "sub"}]
    finished = played(
        tmp_path, [(0, 0.3, 1000), (10, 0.3, 1000), (40, 1.0, 0), (60, 1.0, 0)], event=jams
    )
    raised, cleared = alarms(finished, "control_stuck")
    assert ("alarm_raised" in raised, "controls=tap.sub" in raised) == (True, True)
    assert "time_s=3360" in cleared
    assert finished.summary["steps_outside"] <= 3
    assert np.abs(np.diff(measured(finished, "tap.sub")[1][1:])).max() == pytest.approx(STEP)


@pytest.mark.parametrize(
    "sensors", [{"delay_s": 120}, {"lost_setpoints": 0.2}, {"positions": False}]
)
def test_late_lost_or_missing_reports_are_no_jam(tmp_path, sensors):
    finished = played(tmp_path, sensors=sensors)
    summary = finished.summary
    assert (summary["stuck_intervals"], summary["operations"] > 5) == (0, True)
    assert finished.table("plant")["violation_pu"].to_numpy()[45:].max() < 0.001


def test_devices_go_back_to_local_control_when_the_agent_has_no_answer(tmp_path):
    sensors, safety = {"lost_measurements": 0.6, "seed": 2}, {"hold_s": 0, "stale_s": 30}
    cost, steady = {"generation": {"linear": 1.0}}, [(0, 0.5, 0), (20, 0.5, 0)]
    finished = played(tmp_path, steady, sensors=sensors, safety=safety, cost=cost)
    safe = np.array(finished.table("intervals")["fallback"].to_pylist()) == "safe"
    lowest = finished.table("plant")["v_min_pu"].to_numpy()
    assert lowest[~safe].max() < 0.957 < 0.96 < lowest[safe].min()
    assert np.isnan(commands(finished)["tap.sub"][1]).any()


def test_a_price_on_generation_lowers_the_voltage_and_the_comparison_shows_it(tmp_path):
    study = scenario(tmp_path, [(0, 0.5, 0), (10, 0.5, 0)], cost={"generation": {"linear": 1.0}})
    compared = compare_controllers(study, tmp_path / "out")
    own, agent = (compared.runs[name].summary for name in ("none", "agent"))
    assert (agent["source_kwh"] < 0.97 * own["source_kwh"], agent["steps_outside"]) == (True, 0)
    assert f"{agent['source_kwh']:,.1f}" in compared.to_text()
    page = (compared.folder / "report.html").read_text()
    assert ("Taps and capacitors" in page, "Source power and losses" in page) == (True, True)


def test_source_energy_is_the_loads_and_the_losses_less_the_sun(tmp_path):
    constant = MODEL.replace("model=2", "vmaxpu=1.3").replace("model=5", "")
    summary = played(tmp_path, [(0, 0.5, 400), (6, 0.5, 400)], constant).summary
    given = summary["available_kwh"] - summary["curtailed_kwh"]
    assert summary["losses_kwh"] > 0.1
    assert summary["source_kwh"] == pytest.approx(151 + summary["losses_kwh"] - given, abs=1e-3)


def test_an_infeasible_solve_says_which_positions_cure_it(tmp_path):
    dark = MODEL + "solve\nset controlmode=off loadmult=1.2\nedit pvsystem.farm irradiance=0\n"
    watched = solve_file(scenario(tmp_path, model=dark, control={}))
    cure = watched.data["curing_positions"]
    assert (watched.status, watched.data["positions"]) == ("infeasible", [])
    assert all(move["control"] in watched.to_text() for move in cure)
    commanded = solve_file(scenario(tmp_path, model=dark))
    assert commanded.status == "optimal"
    assert [row["control"] for row in commanded.data["positions"]] == NAMES

    for rows in (cure, commanded.data["positions"]):
        sets = [
            {"time": "00:00", "action": "set", "element": row["control"], "value": row["position"]}
            for row in rows
        ]
        replayed = played(tmp_path, [(0, 1.2, 0), (1, 1.2, 0)], dark, control={}, event=sets)
        assert 0.95 <= replayed.summary["v_min_pu"] < replayed.summary["v_max_pu"] <= 1.05


def test_names_are_checked_and_a_key_without_devices_is_noticed(tmp_path):
    with pytest.raises(InputError, match=r"control\.taps.*no tap 'regga'.*rega"):
        check(scenario(tmp_path, control={"taps": ["regga"]}))
    with pytest.raises(InputError, match="true, false or names"):
        scenario(tmp_path, control={"capacitors": 1})
    series = MODEL.replace("new capacitor.bank bus1=end", "new capacitor.bank bus1=end bus2=past")
    series += "new load.past bus1=past kv=12.47 kw=1\ncalcvoltagebases\ndisable capcontrol.bank\n"
    assert any(
        "control.capacitors" in text for text in check(scenario(tmp_path, model=series)).notices
    )


def test_init_writes_the_keys_and_they_work_once_uncommented(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "valley.dss").write_text(MODEL)
    path = write_scenario("valley.dss")
    assert solve_file(path).data["positions"] == []
    path.write_text(
        path.read_text().replace("# taps =", "taps =").replace("# capacitors =", "capacitors =")
    )
    assert len(solve_file(path).data["positions"]) == len(NAMES)


def test_the_built_in_scenario_cures_the_demos_evening(tmp_path):
    summary = run("taps_demo", tmp_path / "out", report=False, direct=True).summary
    assert (summary["steps_outside"], summary["infeasible_intervals"]) == (0, 0)
    assert summary["curtailed_kwh"] < 0.001 * summary["available_kwh"]
    assert 0 < summary["operations"] <= 30
