import contextlib
import gc
import os
import subprocess
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dss import DSSException
from opendss_circuits import read, write

from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import FeederSource, PlantSettings
from voltpursuit.federates.opendss import reuse
from voltpursuit.solver.errors import InputError, VoltpursuitError

BODY = """New WireData.w gmr=0.03 diam=0.9 rac=0.19 runits=mi gmrunits=ft radunits=in
New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=28 units=ft
New Line.spur bus1=a.1 bus2=b.1 geometry=g length=2 units=mi
New Load.l bus1=b.1 phases=1 kv=7.2 kw=400 daily=default
"""
EARLIER = {
    "options": """Set DefaultBaseFrequency=50
New Circuit.other basekv=11
New Load.l bus1=sourcebus kv=11
Edit LoadShape.default npts=2 mult=[3 4]
var @left=1
Set EarthModel=Carson LoadMult=3 Year=4 DaisySize=3 SeasonRating=yes EventLogDefault=yes
Set NumAllocIterations=7 ShowExp=yes ShowRep=no Algorithm=Newton LongLineCorrection=yes
Solve mode=daily
""",
    "a season signal": "New Circuit.other\nNew XYCurve.s npts=1\nSet SeasonSignal=s\n",
    "no circuit": "Set DefaultBaseFrequency=50\nNew WireData.w rac=9\nvar @left=1\n",
    "an error": "Set DefaultBaseFrequency=50\nNew Circuit.other\nNew Line.x r1=0 x1=0 r0=0 x0=0\n",
}


@pytest.fixture(autouse=True)
def _no_idle_engine(monkeypatch):
    gc.collect(1)
    monkeypatch.setattr(reuse, "_idle", deque())


@pytest.fixture
def forks(monkeypatch):
    made, fork = [], os.fork
    monkeypatch.setattr(os, "fork", lambda: made.append(1) or fork())
    return made


def everything_in(model):
    dss, found = model.dss, {"voltages": model.node_voltages().tolist(), "said": model.notices}
    options = [dss.Executive.Option(k + 1) for k in range(dss.Executive.NumOptions())]
    for command in ("var", "? loadshape.default.mult", *(f"get {name}" for name in options)):
        with contextlib.suppress(DSSException):
            dss.Text.Command(command)
            found[command] = dss.Text.Result()
    assert not os.path.exists(found.pop("get Datapath"))  # its own scratch folder
    return {key: value for key, value in found.items() if not key.endswith("Time")}


@pytest.mark.parametrize("earlier", EARLIER)
def test_nothing_of_an_earlier_model_survives(tmp_path, earlier):
    new = read(tmp_path, BODY)
    (tmp_path / "earlier.dss").write_text(f'Set DataPath="{tmp_path}"\n{EARLIER[earlier]}')
    with contextlib.suppress(InputError):
        open_model(FeederSource(tmp_path / "earlier.dss")).close()
    assert reuse._idle or earlier == "a season signal"
    assert everything_in(read(tmp_path, BODY)) == everything_in(new)


def test_a_closed_or_dropped_model_gives_up_its_engine(tmp_path):
    first = read(tmp_path, BODY)
    engine = first.dss
    first.close()
    second = read(tmp_path, BODY)
    first.close()
    assert second.dss is engine
    assert engine.Circuit.Name() == "small"
    with pytest.raises(VoltpursuitError, match="is closed"):
        _ = first.dss
    del second
    assert any(idle is engine for idle in reuse._idle)


def test_a_model_is_scouted_once_and_again_when_a_file_changes(tmp_path, forks):
    (tmp_path / "part.dss").write_text(BODY)
    source = FeederSource(write(tmp_path, "Redirect part.dss"))
    for _ in range(2):
        open_model(source).close()
        open_plant(source, PlantSettings()).close()
    assert len(forks) == 1
    (tmp_path / "part.dss").write_text("New Line.x bus1=a bus2=x phases=1e9")
    with pytest.raises(InputError, match="OpenDSS crashes"):
        open_model(source)


def test_plants_in_threads_give_what_they_give_alone(tmp_path):
    def day(path):
        with contextlib.closing(open_plant(FeederSource(path), PlantSettings())) as plant:
            return [plant.advance(3600.0 * hour).voltage_pu for hour in range(24)]

    paths = [write(tmp_path, BODY, 1 + k / 100, name=f"{k}.dss") for k in range(4)] * 3
    with ThreadPoolExecutor(3) as threads:
        together = list(threads.map(day, paths))
    assert np.array_equal(together, [day(path) for path in paths])


def test_a_thread_may_use_opendss_after_the_environment_has_grown():
    script = """
import os, threading
os.environ["BEFORE"] = "1"
from voltpursuit.federates.opendss import reuse
for number in range(2000):
    os.environ[f"AFTER_{number}"] = "1"
thread = threading.Thread(target=reuse.take_engine)
thread.start()
thread.join()
"""
    poisoned = os.environ | {"MALLOC_PERTURB_": "165"}  # so that a read of freed memory crashes
    assert subprocess.run([sys.executable, "-c", script], env=poisoned).returncode == 0
