"""pandas in and out, and results that show themselves."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import FEEDER

from voltpursuit.agent import InputError, load_scenario, run
from voltpursuit.agent.studies.cases import Grid

HOURS = pd.date_range("2025-03-09 00:00", periods=5, freq="h", tz="America/Denver")  # 02:00 is lost
SUN = [0.0, 200, 400, 600, 800]


@pytest.fixture
def tables(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "small.dss").write_text(FEEDER)
    time = {"start": "2025-03-09 00:00", "stop": "05:00", "timezone": "America/Denver"}
    return {"feeder": {"model": tmp_path / "small.dss"}, "time": time | {"step_s": 3600}}


@pytest.mark.parametrize(
    "sun",
    [
        pd.Series(SUN, HOURS),
        pd.Series(SUN, HOURS.tz_convert("UTC"), name="ghi").iloc[::-1],
        pd.Series(SUN, HOURS - HOURS[0], dtype="Float64"),
        pd.Series(SUN, pd.Index(range(0, 18000, 3600), name="time_s"), name=7),
        pd.DataFrame({"when": HOURS, "ghi": SUN}, index=range(10, 15)),
        {"data": pd.DataFrame({"a": 1, "b": SUN}, HOURS), "column": "b"},
        {"data": pd.Series(SUN) / 8, "step_s": 3600, "peak": 800},
    ],
)
def test_a_series_or_a_frame_plays_as_a_profile(tables, sun):
    scenario = load_scenario(tables | {"profiles": {"irradiance": sun}})
    played = load_scenario(scenario.resolved()).plant_settings().irradiance
    assert [played.at(3600 * hour) for hour in range(4)] == pytest.approx(SUN[:4])


def test_results_come_back_with_timestamps_through_a_change_of_the_clock(tables, tmp_path):
    suns = pd.DataFrame({"roof": SUN, "field": 100.0}, HOURS)
    tables |= {"profiles": {"inverters": suns}, "record": {"voltages": True}, "name": "<b>=x"}
    done = run(tables, tmp_path / "out", report=False, direct=True)
    available = done.frame("inverters").pivot(columns="inverter", values="available_kw")
    assert list(available.index) == list(HOURS[:4])
    assert available.to_numpy() == pytest.approx(
        suns[["field", "roof"]][:4].to_numpy() * [0.9, 0.4]
    )
    voltages, plant = done.frame("voltages"), done.frame("plant")
    assert list(voltages) == [f"{bus}.{it}" for bus in ("head", "mid", "end") for it in "abc"]
    assert np.array_equal(voltages.filter(regex="mid|end").min(axis=1), plant["v_min_pu"])
    assert done.frame("slacks").index.tz is not None
    assert "<td>&lt;b&gt;=x" in done._repr_html_()


def test_without_a_date_the_index_is_the_time_since_midnight(tables, tmp_path):
    done = run(
        tables | {"time": {"start": "12:00", "stop": "12:01"}}, tmp_path / "out", direct=True
    )
    assert list(done.frame("plant").index) == [pd.Timedelta(hours=12)]
    assert done.frame("voltages").empty
    assert 'srcdoc="&lt;!doctype html' in done._repr_html_()


def test_series_can_be_swept_and_can_be_the_list(tables):
    suns = [pd.Series(SUN, HOURS) * share for share in (1, 0.5)]
    lists = {"profiles.irradiance": suns, "fleet.seed": pd.Series([4])}
    grid = Grid(load_scenario(tables | {"sweep": lists}))
    cases = [grid.scenario(case) for case in grid]
    assert [one.plant_settings().irradiance.at(3600) for one in cases] == [200, 100]
    assert cases[0].fleet.seed == 4


def test_errors_name_the_key_or_the_argument(tables):
    with pytest.raises(InputError, match=r"profiles\.load: this Series cannot be read"):
        load_scenario(tables | {"profiles": {"load": pd.Series([1, "n/a"], HOURS[:2])}})
    with pytest.raises(InputError, match=r"^`speed`: 0 cannot be used"):
        run(tables, speed=0, direct=True)


def test_a_full_cache_drops_what_has_long_been_unused(tables, monkeypatch):
    def stored(peak):
        sun = pd.Series(SUN, HOURS).clip(upper=peak)
        scenario = load_scenario(tables | {"profiles": {"irradiance": sun}})
        return Path(scenario.profiles.irradiance.file)

    old, used_again, recent = map(stored, (100, 200, 300))
    for file in (old, used_again):
        os.utime(file, (0, 0))
    assert stored(200) == used_again
    kept = {used_again, recent, stored(400)}
    assert old.exists()  # there is room
    monkeypatch.setattr("voltpursuit.agent.scenario.frames.KEPT_BYTES", 0)
    kept.add(stored(500))
    assert set(old.parent.iterdir()) == kept
