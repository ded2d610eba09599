"""Slips that can be run are named, by `check` and by a run."""

import pytest
from running import FEEDER

from voltpursuit.agent import check_scenario, run

SLIPS = {
    "kva in MVA": (
        {"pv": [{"bus": "end", "pmpp_kw": 500, "kva": 0.55}]},
        "far below their panels' kW, and limits their output: pv_end (0.55 kVA, 500 kW)",
    ),
    "pmpp in MW": (
        {"pv": [{"bus": "end", "pmpp_kw": 0.5, "kva": 550}]},
        "far above their panels' kW: pv_end (550 kVA, 0.5 kW)",
    ),
    "pmpp in W": (
        {"pv": [{"bus": "mid", "pmpp_kw": 500_000}]},
        "The largest is pv_mid, at 500,000 kW",
    ),
    "kwh in MWh": (
        {"battery": [{"bus": "end", "kw": 300, "kwh": 0.9}]},
        "are empty within minutes: battery_end (0.9 kWh, 300 kW)",
    ),
    "kw in MW": (
        {"battery": [{"bus": "end", "kw": 0.3, "kwh": 900}]},
        "take over a week to fill: battery_end (900 kWh, 0.3 kW)",
    ),
    "late event": (
        {"event": [{"time": "13:00", "action": "trip", "element": "roof"}]},
        "The run stops at 12:02, so these events never happen: trip roof at 13:00.",
    ),
}


@pytest.fixture
def tables(tmp_path):
    (tmp_path / "small.dss").write_text(FEEDER)
    return {
        "feeder": {"model": tmp_path / "small.dss"},
        "time": {"start": "12:00", "stop": "12:02"},
        "profiles": {"irradiance": 0},
        "metrics": {"enabled": False},
    }


@pytest.mark.parametrize(("slip", "message"), SLIPS.values(), ids=SLIPS)
def test_a_slip_is_named(tables, tmp_path, slip, message):
    assert message in check_scenario(tables | slip).to_text()
    done = run(tables | slip, tmp_path / "out", report=False, direct=True)
    assert any(message in notice for notice in done.summary["notices"])


def test_an_oversized_array_that_raises_the_voltage_is_no_slip(tables):
    large = {"pv": [{"bus": "end", "pmpp_kw": 1500, "kva": 900}]}
    (notice,) = check_scenario(tables | large).notices
    assert "costs the most power" in notice
