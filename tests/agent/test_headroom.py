"""Long intervals at dawn, judged by OpenDSS."""

import pytest
from running import FEEDER, write_scenario

from voltpursuit.agent import run


@pytest.mark.parametrize(("sun", "least_kw"), [(0.25, 324), (1.0, 300)])
def test_the_nights_limit_lets_through_what_the_voltage_allows(tmp_path, sun, least_kw):
    span = {"start": "04:00", "stop": "07:00", "step_s": 900, "interval_s": 3600}
    path = write_scenario(tmp_path, time=span, metrics={"enabled": False})
    path.write_text(path.read_text().replace("irradiance = 1000", ""))
    shape = [0.0] * 24 + [sun] * 72  # from 06:15
    more = f"New LoadShape.dawn npts=96 minterval=15 mult={shape}\nBatchEdit PVSystem..* daily=dawn"
    (tmp_path / "small.dss").write_text(f"{FEEDER}{more}\n")
    done = run(path, tmp_path / "out", report=False, direct=True)
    plant = done.table("plant").to_pydict()
    assert plant["pv_kw"][-4] == pytest.approx(0, abs=0.1)
    assert min(plant["pv_kw"][-3:]) > least_kw
    assert max(plant["v_max_pu"]) < 1.0501
