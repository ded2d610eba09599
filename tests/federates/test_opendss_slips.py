"""Files that OpenDSS crashes on, or reads in silence as something else."""

import pytest
from opendss_circuits import HEAD, limited, read, write
from opendss_judge import Judge

from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import AddedPV, FeederSource, PlantSettings
from voltpursuit.federates.opendss import datafiles
from voltpursuit.solver.errors import InputError

TOP = HEAD.format(pu=1.0)
SPUR = "New Line.spur bus1=a.3 bus2=b.3 phases=1\nNew Load.b bus1=b.3 phases=1 kv=7.2 kw=20\n"


def model_of(folder, text):
    (folder / "master.dss").write_text(text)
    return open_model(FeederSource(folder / "master.dss"))


@pytest.mark.parametrize("line", ["spur", "trunk"])
@pytest.mark.parametrize(
    ("action", "closed"),
    [
        (" action=close", 1),
        ("\n~ Action = Open", 0),
        ("\nFuse.f.act=o", 0),
        ("\nEdit Fuse.f action='c'", 1),
    ],
)
def test_a_fuses_action_is_read(tmp_path, line, action, closed):
    model = read(tmp_path, f"{SPUR}New Fuse.f MonitoredObj=Line.{line} RatedCurrent=99{action}")
    assert model.state.positions.tolist() == [closed]
    assert (("b", "c") in limited(model.network, model.state.voltage_pu)) == closed


@pytest.mark.parametrize(
    "late",
    [
        "Set DefaultBaseFrequency=50",
        "Set BaseFreq=50",
        "Solve freq=50",
        "Vsource.source.frequency=50",
    ],
)
def test_a_frequency_that_silences_the_source_is_named(tmp_path, late):
    with pytest.raises(InputError, match=r"line 4: .*50 Hz.* before 'New Circuit'"):
        model_of(tmp_path, f"{TOP}{late}\nNew Load.l bus1=a basefreq=50\n")


@pytest.mark.parametrize(
    "text",
    [
        f"Set DefaultBaseFrequency=50\n{TOP}",
        f"{TOP}Set DefaultBaseFrequency=50\nEdit Vsource.source frequency=50\n",
    ],
)
def test_a_frequency_that_the_source_shares_is_read(tmp_path, text):
    model = model_of(tmp_path, f"{text}New Load.l bus1=a basefreq=50\n~ kw=70\n")
    assert model.state.voltage_pu == pytest.approx(1, abs=0.01)
    assert model.state.demand_kva.real == pytest.approx([70])


@pytest.mark.parametrize(
    ("end", "base_kv"),
    [
        ("CalcVoltageBases", [13.2, 0.44, 0.46]),
        ("", [13.2, 0.44, 0.46]),
        ("Set VoltageBases=[12.47 0.48]\nCalcVoltageBases", [12.47, 0.48, 0.48]),
    ],
)
def test_unstated_bases_are_the_windings(tmp_path, end, base_kv):
    model = model_of(
        tmp_path,
        "New Circuit.c bus1=a basekv=13.2 pu=1.04\n"
        "New Transformer.t buses=[a b] kvs=[13.2 0.44]\n"
        f"New Transformer.u buses=[a c] kvs=[13.2 0.46]\n{end}",
    )
    assert model.network.probes.base_kv[::3] == pytest.approx(base_kv)
    assert any("voltage bases" in notice for notice in model.notices) != ("Set" in end)


@pytest.mark.parametrize(
    ("bus", "phases", "problem"),
    [
        ("lost", "", "bus lost is dead"),
        ("far", "abc", "bus far is dead"),
        ("b", "a", "dead phases, a"),
    ],
)
def test_pv_cannot_be_added_where_no_source_reaches(tmp_path, bus, phases, problem):
    body = SPUR + "New Load.x bus1=lost.1 phases=1\nNew Line.y bus1=off bus2=far\n"
    body += "New Load.z bus1=b.1 phases=1"
    with pytest.raises(InputError, match=problem):
        read(tmp_path, body, added=[AddedPV("p", bus, 5, 5, phases)])


def test_pv_behind_an_open_switch_gives_nothing(tmp_path):
    model = read(tmp_path, SPUR + "Open Line.spur", added=[AddedPV("p", "b", 5, 5)])
    assert model.state.pv_kw == [0]
    assert "These PV systems are on dead buses, and give nothing: p." in model.notices


@pytest.fixture(params=["small", "bulk"])
def _either_parser(request, monkeypatch):
    if request.param == "bulk":
        monkeypatch.setattr(datafiles, "BULK_BYTES", 0)


def played(folder, shape, data=""):
    """The demand of a load of 10 kW and 10 kvar at hours 1 to 3, and the model's notices."""
    (folder / "s.csv").write_text(data)
    body = f"New LoadShape.s {shape}\nNew Load.l bus1=a kw=10 kvar=10 daily=s"
    plant = open_plant(FeederSource(write(folder, body)), PlantSettings())
    return [plant.advance(3600 * hour).demand_kva[0] for hour in (1, 2, 3)], plant.model.notices


@pytest.mark.parametrize(
    ("shape", "kw", "notice"),
    [
        ("mult=[0.1 0.2 0.3]", [10, 10, 10], "plays as a constant: loadshape.s."),
        ("csvfile=s.csv", [10, 10, 10], "plays as a constant: loadshape.s."),
        ("npts=3 mult=[0.1 0.2]", [1, 2, 0], "lists 2 values; the rest play as 0."),
        ("npts=2\n~ mult=(.1, .2, .3)", [1, 2, 1], "lists 3 values; the rest are not played."),
    ],
)
def test_a_shape_with_the_wrong_count_gets_a_notice(tmp_path, shape, kw, notice):
    demand, notices = played(tmp_path, shape, "0.1\n0.2\n0.3\n")
    assert [kva.real for kva in demand] == pytest.approx(kw)
    assert notices[-1].endswith(notice)


@pytest.mark.parametrize(
    ("shape", "data"),
    [
        ("npts=3 mult=(file=s.csv)", "0.5\n2e-1\n1\ntotal\n"),
        ("npts=9 mult=(file=s.csv) action=normalize", "4\n2\n1.0\n"),
        (
            "npts=3 mult=(file=s.csv, col=3, header=yes)",
            "t,p\n1/1 1:00,.5\n1/1 2:00,.2\n1/1 3:00,1\n",
        ),
        ("npts=3 mult=[file=s.csv col=3]", '"a b",,"0.5"\nc,,0.2\nd,7,1\n'),
        ("npts=3 mult=(file=s.csv column=1) qmult=(file=s.csv column=2)", "1,2\n3,4\n5,6\n"),
        ("npts=3 csvfile=s.csv", "0.5, 9\n0.2, 9\n1, 9\n"),
        ("npts=3 interval=0\n~ csvfile=s.csv", "0,1\n2,3\n4,2\n"),
        ("npts=3 pqcsvfile=s.csv useactual=yes", "5\t1\n2\t-1\n10\t3\n"),
        ("npts=3 interval=0 pqcsvfile=s.csv", "0,1,.1\n2,3,.5\n4,2,.2\n"),
    ],
)
@pytest.mark.usefixtures("_either_parser")
def test_csv_shapes_play_as_in_opendss(tmp_path, shape, data):
    demand, _ = played(tmp_path, shape, data)
    judge = Judge(tmp_path / "small.dss", "set mode=daily")
    theirs = [-judge.run(f"set hour={hour}").powers("load")["l"] for hour in (1, 2, 3)]
    assert demand == pytest.approx(theirs, abs=1e-4)
    assert len(set(demand)) > 1


@pytest.mark.parametrize(
    ("shape", "data", "message"),
    [
        ("mult=(file=s.csv)", "1\n0,5\n0,25\n", "s.csv, line 2: 0,5 seems to have a decimal comma"),
        ("csvfile=s.csv", "0,5\n0,25\n1\n", "s.csv, line 1: 0,5 seems to have a decimal comma"),
        ("mult=(file=s.csv)", "\n1\n\n2\n3\n", "s.csv, line 3: column 1 is empty"),
        ("mult=(file=s.csv col=2)", "1\n2\n3\n", "s.csv, line 1: column 2 is empty"),
        ("mult=(file=s.csv)", "kW\n1\n2\n3\n", "line 1: 'kW' is not a number.*header=yes"),
        ("mult=(file=s.csv)", "1\nNaN\n3\n", "line 2: 'NaN' is not a number"),
        ("pqcsvfile=s.csv", "1;2\n3;4\n5;6\n", "line 1: .*semicolons between columns"),
        ("mult=(file=s.csv)", "950.5\n1 200.5\n3\n", "line 2: .* a separator of thousands"),
        ("mult=(file=s.csv col=2)", "1/1 1:00,5\n", "line 1: '1:00' .* a space also starts"),
        ("mult=[1 2 3] qmult=(file=s.csv)", "1\n2\n", "it has 2 values, and the shape has 3"),
        ("", "", "loadshape.s: it has no values"),
    ],
)
@pytest.mark.usefixtures("_either_parser")
def test_a_shape_that_would_be_misread_is_refused(tmp_path, shape, data, message):
    with pytest.raises(InputError, match=message):
        played(tmp_path, f"npts=3 {shape}", data)


def test_a_shape_may_come_before_the_circuit(tmp_path):
    (tmp_path / "s.csv").write_text("0.5\n0.25\n")
    shapes = "New LoadShape.s npts=2 mult=(file=s.csv)\n"
    text = TOP.replace("Clear\n", shapes) + "New Load.l bus1=a kw=8 daily=s\nSet mode=daily hour=2"
    assert model_of(tmp_path, text).state.demand_kva.real == pytest.approx([2])


def test_a_library_for_dynamics_is_not_loaded(tmp_path):
    model = read(tmp_path, 'New Storage.b bus1=a kwrated=50 kw=20\n~ DynaDLL="C:\\own model.dll"')
    assert model.state.demand_kva.real == pytest.approx([-20])
