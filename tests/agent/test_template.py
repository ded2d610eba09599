import re
from contextlib import closing
from pathlib import Path

import pytest

from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.agent.scenario.template import write_scenario
from voltpursuit.solver.errors import InputError

FEEDER = """
New Circuit.t basekv=12.47 bus1=head
New Line.a bus1=head bus2=mid length=1 units=km
New Line.b bus1=mid bus2=end length=1 units=km
New Load.a bus1=mid kv=12.47 kw=300
New Load.b bus1=end kv=12.47 kw=100
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "Süd {2} #1" / "Master.dss"
    path.parent.mkdir()
    path.write_text(FEEDER)
    return path


def test_it_runs_as_written(model):
    path = write_scenario(model)
    assert 'model = "Süd {2} #1/Master.dss"' in path.read_text(encoding="utf-8")
    scenario = load_scenario(path)
    with closing(open_plant(scenario.plant_source(), scenario.plant_settings())) as plant:
        assert plant.advance(0.0).demand_kva.real.tolist() == pytest.approx([300, 100])


def test_every_commented_key_works(model):
    path = write_scenario(model)
    text = re.sub(r"(?m)^# (\w+ = |\[\[)", r"\1", path.read_text(encoding="utf-8"))
    path.write_text(text, encoding="utf-8")
    Path("sun.csv").write_text("00:00,0\n12:00,900\n")
    Path("load.csv").write_text("00:00,0.2\n12:00,0.9\n")
    scenario = load_scenario(path)
    with closing(open_model(scenario.feeder_source())) as opened:
        assert opened.network.inverters.bus == ("end",)
        assert scenario.problem(opened).ampacity
        assert scenario.plant_settings(opened).irradiance.at(6 * 3600) == 450


def test_nothing_is_overwritten(model):
    Path("Master.toml").write_text("mine")
    assert write_scenario(model) == Path("Master-2.toml")
    assert Path("Master.toml").read_text() == "mine"
    assert list(model.parent.iterdir()) == [model]


def test_a_broken_model_leaves_no_file(model):
    model.write_text(FEEDER + "Redirect absent.dss\n")
    with pytest.raises(InputError, match="absent"):
        write_scenario(model)
    with pytest.raises(InputError, match=r"Master\.dss"):
        write_scenario(model.with_name("Mastr.dss"))
    with pytest.raises(InputError, match="this is a folder"):
        write_scenario(model.parent)
    assert not list(Path().glob("*.toml"))


def test_the_example_pv_suits_its_own_bus(tmp_path, monkeypatch):
    (tmp_path / "two.dss").write_text(
        "new circuit.two basekv=4.16 bus1=head\n"
        "new line.drop bus1=head bus2=house length=1 units=km\n"
        "new load.mill bus1=head kv=4.16 kw=3000\n"
        "new load.house bus1=house kv=4.16 kw=4\n"
        "set voltagebases=[4.16]\ncalcvoltagebases\n"
    )
    monkeypatch.chdir(tmp_path)
    assert '# bus = "house"\n# pmpp_kw = 8\n' in write_scenario("two.dss").read_text()
