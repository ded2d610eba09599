from contextlib import closing
from pathlib import Path

import pytest
from running import uncomment

from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.agent.scenario.template import write_scenario
from voltpursuit.agent.studies.cases import Grid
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
    uncomment(path)
    scenario = load_scenario(path)
    with closing(open_model(scenario.feeder_source())) as opened:
        inverters = opened.network.inverters
        assert (inverters.names[0], inverters.pmpp_kw.sum()) == ("pv_end", 200 + 0.5 * 400)
        assert scenario.problem(opened).ampacity
        sun = scenario.plant_settings(opened).irradiance
        assert (sun.at(3 * 3600), sun.at(12.5 * 3600)) == (0, 1000)
        assert scenario.storage_settings(opened).scheduled == (0,)
    assert [scenario.tariff().at(3600 * hour) for hour in (16.99, 17, 22)] == [0.1, 0.3, 0.1]
    assert len(list(Grid(scenario))) == 120


def test_a_sweep_that_is_still_a_comment_is_pointed_out(model):
    with pytest.raises(InputError, match=r"Remove the # from \[sweep\]"):
        Grid(load_scenario(write_scenario(model)))


def test_the_example_battery_is_at_the_end_of_the_main_line(model):
    beyond = (
        "New Line.tap phases=1 bus1=end.1 bus2=farm.1 length=5 units=km\n"
        "New Transformer.t buses=[end shop] kvs=[12.47 0.48] kvas=[75 75]\n"
        + "".join(f"New Line.d{k} bus1=shop bus2=y{k} length=0.1 units=km\n" for k in range(5))
        + "Set VoltageBases=[12.47 0.48]"
    )
    model.write_text(FEEDER.replace("Set VoltageBases=[12.47]", beyond))
    assert '# bus = "end"\n# kw = 40\n# kwh = 160\n' in write_scenario(model).read_text("utf-8")


def test_nothing_is_overwritten(model):
    Path("Master.toml").write_text("mine")
    Path("Master-2-synthetic-day.csv").write_text("mine")
    assert write_scenario(model) == Path("Master-3.toml")
    assert Path("Master.toml").read_text() == Path("Master-2-synthetic-day.csv").read_text()
    assert list(model.parent.iterdir()) == [model]


def test_a_broken_model_leaves_no_file(model):
    model.write_text(FEEDER + "Redirect absent.dss\n")
    with pytest.raises(InputError, match="absent"):
        write_scenario(model)
    with pytest.raises(InputError, match=r"Master\.dss"):
        write_scenario(model.with_name("Mastr.dss"))
    with pytest.raises(InputError, match="this is a folder"):
        write_scenario(model.parent)
    assert list(Path().iterdir()) == [model.parent.relative_to(Path.cwd())]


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
