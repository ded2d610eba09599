import os

import numpy as np
import pytest
from opendss_circuits import BASES, HEAD, error_pu, read

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.solver.errors import InputError

TOP = HEAD.format(pu=1.0)
PARTS = """New Transformer.t phases=1 windings=3 buses=[a.1 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50]
New Transformer.u buses=[a shop] kvs=[12.47 0.48] ! größer, 20 °C
New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=20
New Load.shop bus1=shop kv=0.48 kw=300
"""
CLEAN = TOP + PARTS + BASES + "Solve\n"


def model_of(folder, content, name="master.dss"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_model(FeederSource(path))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return model_of(tmp_path_factory.mktemp("clean"), CLEAN).state.voltage_pu


REPORTS = """Show Voltages LN Nodes
sho powers
Plot Circuit Power max=2000
Export Voltages out.csv
Save Circuit dir=saved
Dump Line.trunk
DOScmd touch made
FileEdit master.dss
Set Editor=(notepad++.exe) DemandInterval=true TraceControl=yes
New EnergyMeter.m Line.trunk 1
New LoadShape.s npts=2 mult=[1 2] action=dblsave
New Generator.g bus1=a kw=0 kvar=0 debugtrace=yes
BusCoords missing.csv
CloseDI
Solve
"""
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper(),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "tight continuation": CLEAN.replace("~ ", "~"),
    "comments": "/* New Load.x\nbus1=a */\n// remark\n" + CLEAN.replace("\n", " // it's (so\n"),
    "no solve": TOP + PARTS + BASES,
    "no calcvoltagebases": CLEAN.replace("CalcVoltageBases\n", ""),
    "no voltage bases": TOP + PARTS,
    "buses after the bases": TOP + BASES + PARTS,
    "reports": CLEAN + REPORTS,
    "fault study": CLEAN + "Solve mode=faultstudy\nShow Faults\n",
    "harmonics": CLEAN + "Set mode=harmonics\nSolve\n",
    "defined twice": CLEAN.replace("kw=300", "kw=5\nNew Load.shop kw=300"),
    "another machine's folder": 'Set DataPath="C:\\Users\\A B\\study"\n' + CLEAN,
}


@pytest.mark.parametrize("variant", SAME)
def test_messy_files_give_the_same_and_write_nothing(tmp_path, monkeypatch, clean, variant):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model").mkdir()
    model = model_of(tmp_path / "model", SAME[variant])
    # Bases taken from the ratings are 0.12 kV to ground, not 0.208 kV over the root of three.
    tolerance = 1e-3 if variant == "no voltage bases" else 1e-7
    assert model.state.voltage_pu == pytest.approx(clean, abs=tolerance)
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "master.dss"]
    assert os.getcwd() == str(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        r'Redirect "My Parts (2)\Loads.DSS"',
        r"redirect my parts (2)\loads.dss  ! no quotes",
        r"Redirect [.\MY PARTS (2)\LOADS.DSS]",
        r"Redirect 'My Parts (2)/loads'",
        r'Compile "C:\Users\Zoë\study\My Parts (2)\loads.dss"',
        'cd "My Parts (2)"\nRedirect file=loads.dss',
        'var @parts="My Parts (2)/loads.dss"\nRedirect @parts',
    ],
)
def test_windows_paths_letter_case_and_spaces(tmp_path, clean, line):
    folder = tmp_path / "étude 1"
    (folder / "My Parts (2)").mkdir(parents=True)
    (folder / "My Parts (2)" / "loads.dss").write_text(PARTS, encoding="utf-8")
    assert model_of(folder, f"{TOP}{line}\n{BASES}").state.voltage_pu == pytest.approx(clean)


@pytest.mark.parametrize(
    "source",
    [
        r"mult=(file=shapes\DAY.csv)",
        r'mult=[file="Shapes\day.csv" col=1]',
        r"csvfile=Shapes\day.csv",
        r"mult=(sngfile=shapes\day.sng)",
        r"memorymapping=yes mult=(file=shapes/day.csv)",
    ],
)
def test_data_files_are_found_and_decoded(tmp_path, source):
    (tmp_path / "Shapes").mkdir()
    (tmp_path / "Shapes" / "day.csv").write_bytes("0.5\r\n0.25\r\n1\r\n".encode("utf-16"))
    (tmp_path / "Shapes" / "day.sng").write_bytes(np.array([0.5, 0.25, 1], "f4").tobytes())
    body = f"New LoadShape.s npts=3 interval=1 {source}\nNew Load.l bus1=a kw=100 daily=s"
    model = read(tmp_path, body, end="Set mode=daily number=1 stepsize=1h hour=1\nSolve")
    assert model.state.demand_kva.real == pytest.approx([25])
    assert error_pu(model) < 1e-7


def test_of_a_time_series_only_the_last_step_is_solved(tmp_path):
    body = "New LoadShape.s npts=3 interval=1 mult=[1 2 3]\nNew Load.l bus1=a kw=100 yearly=s"
    model = read(tmp_path, body, end="Solve mode=yearly number=87600002")
    assert model.state.demand_kva.real == pytest.approx([200])
    assert "line 8: of this time series" in model.notices[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Load.x bus1=a kww=3", r"kww.*Did you mean 'kW'"),
        ("New Lode.x bus1=a", "Did you mean 'Load'"),
        ("Nwe Load.x", "'nwe' is not an OpenDSS command. Did you mean 'new'"),
        ("Set LoadMlut=2", "Did you mean 'Loadmult'"),
        ("New Line.x bus1=a bus2=b linecode=none_such", "none_such"),
        ("New Load.x bus1=a kw=lots", "lots"),
        ("Redirect partz.dss", "there is no file .*partz.dss. Did you mean 'parts.dss'"),
        ("Redirect master.dss", "master.dss includes itself"),
        ("New LoadShape.s mult=(file=gone.csv)", "there is no file .*gone.csv"),
        ("New Generator.g bus1=a model=6 usermodel=mine.dll", "'mine.dll' cannot be modelled"),
    ],
)
def test_errors_name_the_file_and_line(tmp_path, line, message):
    (tmp_path / "parts.dss").write_text(f"! parts\n\n{line}\n")
    with pytest.raises(InputError, match=message) as caught:
        model_of(tmp_path, TOP + "Redirect parts.dss\n")
    assert (caught.value.file, caught.value.place) == (str(tmp_path / "parts.dss"), "line 3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "defines no circuit"),
        (PARTS, "Name the master file"),
        ("Solve", "Name the master file"),
        (b"\x89PNG\x00\x01\x02", "not a text file"),
        (TOP + "New Line.x bus1=a bus2=b r1=0 x1=0 r0=0 x0=0", 'Line "x"'),
        (TOP + "New Load.x bus1=a kv=0", "(?i)load.x"),
        (TOP + "New Transformer.x buses=[a b] kvas=[0 0]", "(?i)transformer.x"),
        (TOP + "New PVSystem.x bus1=a kva=-1", "pvsystem.x: kva is not above zero"),
        (TOP + PARTS + "New RegControl.x transformer=u ctprim=0", "x: ctprim is not above zero"),
        (TOP + PARTS + "New RegControl.x transformer=u winding=0", "line 9: winding is 0"),
        (TOP + "New XYCurve.x npts=0 xarray=[1] yarray=[1]", "line 4: npts is 0"),
        (TOP + "New LoadShape.x npts=2 interval=0 mult=[1 2]", "x: its points have no times"),
        (TOP + "Set VoltageBases=[0]", "a voltage base is not above zero"),
        (TOP + "Disable Vsource.source", "no voltage source"),
    ],
)
def test_what_is_no_circuit_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        model_of(tmp_path, content)


@pytest.mark.parametrize("script", ["34Bus/Run_IEEE34Mod1.dss", "123Bus/Run_IEEE123Bus.DSS"])
def test_published_run_scripts(shared, script):
    path = shared / "data" / "opendss" / script
    before = sorted(os.listdir(path.parent))
    model = open_model(FeederSource(path))
    assert model.network.regulators.names == ()  # the scripts end by fixing the taps
    assert error_pu(model) < 1e-5
    assert sorted(os.listdir(path.parent)) == before
