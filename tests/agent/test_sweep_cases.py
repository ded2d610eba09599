"""What a sweep settles before any case runs, and how it judges hosting capacity."""

import socket

import pytest
from sweep_rig import write_sweep

from voltpursuit.agent import InputError, check_scenario, load_scenario, sweep
from voltpursuit.agent.studies.cases import Grid
from voltpursuit.agent.studies.progress import Estimate
from voltpursuit.agent.studies.results import cells, hosting_capacity, hosting_table
from voltpursuit.agent.studies.study import Study

TWO_PV = '[[pv]]\nbus = "far"\npmpp_kw = 10\n[[pv]]\nbus = "near"\npmpp_kw = 20\n'


def scenarios(folder, lists, more=""):
    grid = Grid(load_scenario(write_sweep(folder, lists, more)))
    return [grid.scenario(case) for case in grid]


def test_a_case_is_the_scenario_with_its_values_written_in(tmp_path):
    lists = {"time.step_s": [600, 900], "profiles.irradiance.peak": [800], "pv[2].pmpp_kw": [5]}
    found = scenarios(tmp_path, lists | {"pv.kva": [30]}, TWO_PV)
    assert [one.time.interval_s for one in found] == [600, 900]  # it follows the step, as in a file
    assert [(pv.pmpp_kw, pv.kva) for pv in found[0].pv] == [(10, 30), (5, 30)]
    sun = found[0].profiles.irradiance
    assert (sun.file, sun.peak, found[0].profiles.load.value) == ("sun.csv", 800, 0.3)


@pytest.mark.parametrize(
    ("lists", "words"),
    [
        ({"limits.v_maks": [1.05]}, r"line 14 \(sweep.limits.v_maks\).* Did you mean 'v_max'"),
        ({"fleet.seed": [0], "limits.v_max": [1.05, 105]}, r"line 15 .*not in per unit"),
        ({"limits.v_max": [1.05, 0.9]}, r"line 14 .*v_min = 0.95 is not below"),
        ({"controller": ["voltvar"]}, r"line 14 .*Did you mean 'volt_var'"),
        ({"fleet.seed": 3}, r"line 14 .*no list of values"),
        ({"fleet.penetration": [1, 1.0]}, "listed twice"),
        ({"pv.1.pmpp_kw": [1]}, "no such table"),
        ({"hosting.max_curtailed_share": [0.1]}, "cannot be swept"),
        ({"time.stop": ["never"]}, "a sweep needs an end"),
        ({"feeder.model": ["rural.dss", "rurel.dss"]}, "Did you mean 'rural.dss'"),
        ({"profiles.irradiance.column": ["ghi", "dni"]}, r"sun\.csv.*column = dni"),
        ({"sensors.metered_buses": [["far"], ["farr"]]}, "no bus 'farr'"),
        ({key: list(range(100)) for key in "abcd"}, "100,000,000 cases, and the limit is 100,000"),
        ({}, "nothing to sweep"),
    ],
)
def test_a_bad_case_refuses_the_sweep_before_any_runs(tmp_path, lists, words):
    with pytest.raises(InputError, match=words):
        sweep(write_sweep(tmp_path, lists), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_check_covers_every_case(tmp_path):
    with pytest.raises(InputError, match="not in per unit"):
        check_scenario(write_sweep(tmp_path, {"limits.v_max": [1.05, 105]}))
    checked = check_scenario(write_sweep(tmp_path, {"controller": ["none", "droop"]}))
    assert "needs a controller of your own named 'droop'" in checked.to_text()


def test_errors_name_arguments(tmp_path, monkeypatch):
    scenario = write_sweep(tmp_path, {"fleet.seed": [0]})
    with pytest.raises(InputError, match="`workers`: 0 cannot"):
        sweep(scenario, workers=0)
    with pytest.raises(InputError, match="Leave out `workers` or `scheduler`"):
        sweep(scenario, workers=1, scheduler="tcp://127.0.0.1:1")
    monkeypatch.setattr("voltpursuit.agent.studies.cluster.CONNECT_S", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="`scheduler`: no Dask scheduler answers"):
            sweep(scenario, tmp_path / "out", scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_a_violation_that_the_feeder_has_anyway_counts_only_if_it_gets_worse(tmp_path):
    def added(more):
        lists = {"fleet.penetration": [0.1], "controller": ["none"]}
        scenario = load_scenario(write_sweep(tmp_path, lists, f"[fleet]\nshare = 1\n{more}"))
        runner = Study(scenario, {}, keep_runs=False).runner
        row = runner(next(iter(runner.grid))).row
        return row["steps_outside"], row["added_violation_steps"], row["limiting_bus"]

    assert added("[limits]\nv_min = 1.029") == (4, 0, None)  # PV relieves an undervoltage
    assert added("[limits]\nv_max = 1.0") == (4, 4, "far")


def test_capacity_stops_at_the_first_failure_and_says_what_is_unknown():
    def case(seed, penetration, steps=0, curtailed=0.0, state="finished"):
        keys = {"fleet.seed": seed, "controller": "agent", "fleet.penetration": penetration}
        results = {"added_violation_steps": steps, "curtailed_share": curtailed, "state": state}
        results |= {"steps": 4, "steps_unsolved": 0}
        return keys | results | {"fleet_kw": 100 * penetration, "limiting_bus": f"b{penetration}"}

    lists = {"fleet.penetration": [3, 1, 2], "fleet.seed": [0, 1, 2], "controller": ["agent"]}
    rows = [case(0, 3), case(0, 1), case(0, 2, steps=1), case(1, 1, curtailed=0.2)]
    rows += [case(2, 1), case(2, 2, curtailed=0.1), case(2, 3, state="failed")]
    found = hosting_capacity(rows, lists, 0.1)
    assert [(one["penetration"], one["limit"], one["limiting_bus"]) for one in found] == [
        (1, "voltage", "b2"),
        (0, "curtailment", "b1"),
        (2, "failed", "b3"),
    ]
    (row,) = hosting_table(found, lists).rows
    assert row[:5] == ["agent", "100 to 200%", "100", "under 100%", "200% or more"]


def test_a_column_holds_its_list_whatever_the_values():
    assert cells([1, 2.5]) == [1.0, 2.5]
    assert cells([True, ["reg*"], "=x"]) == ["true", '["reg*"]', "=x"]


def test_the_time_left_follows_the_pace_since_the_first_case(monkeypatch):
    estimate, texts = Estimate(), []
    for now, done in ((0, 50), (30, 51), (34, 53)):
        monkeypatch.setattr("time.monotonic", lambda now=now: now)
        texts.append(estimate.text(done, 100))
    assert texts[1:] == ["51 of 100 cases", "53 of 100 cases, 0:01:34 left"]
