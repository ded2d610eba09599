"""GLM files as people have them, and a GridLAB-D that fails."""

import datetime
import importlib.util
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import FeederSource, PlantSettings
from voltpursuit.federates.gridlabd import simulator
from voltpursuit.federates.gridlabd.glm import Document
from voltpursuit.federates.gridlabd.players import player_text
from voltpursuit.federates.gridlabd.worker import number
from voltpursuit.solver.errors import InputError

pytestmark = pytest.mark.usefixtures("gridlabd")

LINE = """\
module powerflow;
object line_configuration {
    name wire;
    z11 1+2j;
}
"""
FEEDER = """\
module powerflow { solver_method NR; }
object node { name source; bustype SWING; phases AN; nominal_voltage 2400; }
object overhead_line { phases AN; from source; to end; length 5280; configuration wire; }
object load {
    name end; phases AN; nominal_voltage 2400;
    constant_power_A 100000+0j;
}
"""
# The larger root of |V|^4 - (2400^2 - 2 R P) |V|^2 + |Z|^2 P^2, with Z = 1 + 2j and P = 100 kW.
END_PU = (2780000 + (2780000**2 - 5e10) ** 0.5) ** 0.5 / 2400


def read(folder, text, name="feeder.glm"):
    (folder / name).write_text(text)
    return open_model(FeederSource(folder / name))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def scratch(tmp_path_factory, monkeypatch):
    """The folder for temporary files. A test must leave it empty, and leave no process."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    before = set(psutil.Process().children(recursive=True))
    yield folder
    assert not list(folder.iterdir())
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_from_windows_reads_like_a_clean_one(tmp_path, encoding):
    folder = tmp_path / "My Études (old)"
    (folder / "Shared Data").mkdir(parents=True)
    player = 'object player { property constant_power_A; file "C:\\work\\shared data\\LOAD.CSV"; };'
    files = {
        "Main Feeder.GLM": '// © Énergie\nmodule tape;\n#include "shared data\\LINES.glm"\n'
        + FEEDER.replace("constant_power_A 100000+0j;", player),
        "Shared Data/Lines.glm": LINE,
        "Shared Data/load.csv": "1999-01-01 00:00:00,100000",
    }
    for name, text in files.items():
        (folder / name).write_text(text, encoding=encoding, newline="\r\n")
    model = open_model(FeederSource(folder / "Main Feeder.GLM"))
    assert model.state.voltage_pu[1] == pytest.approx(END_PU, abs=1e-5)


def test_macros_numbered_objects_and_ranges_are_followed(tmp_path):
    (tmp_path / "line.glm").write_text(LINE.replace("1+2j", "${Z}"))
    model = read(
        tmp_path,
        """
        #define HOMES=4
        #define NOTHING=
        #define FILE="line.glm"
        #ifdef HOMES
        #if HOMES > 10
        #include "absent.glm"
        #else
        #include using(Z=1+2j) "${FILE}";
        #endif
        #endif
        module powerflow;
        object node:1 { phases AN; nominal_voltage 2400; }
        object overhead_line { phases AN; from node:1; to node:2; length 1 mile;
            configuration wire${NOTHING}; }
        object node:2 { phases AN; nominal_voltage 2400; } // a brace in a comment: }
        object load:..${HOMES} { parent node:2; phases AN; nominal_voltage 2400;
            constant_power_A 25 kVA; }
        """,
    )
    assert model.network.probes.names == ("node_1.a", "node_2.a")
    assert len(model.network.loads.names) == 4
    assert model.state.voltage_pu[1] == pytest.approx(END_PU, abs=1e-5)


def test_nothing_is_written_among_the_users_files(tmp_path, scratch, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.csv").write_text("results of an earlier study")
    writers = f"""
        #set savefile={tmp_path}/saved.glm
        #set dumpfile={tmp_path}/dump.xml
        #system touch {tmp_path}/touched
        script on_init "touch {tmp_path}/scripted";
        module tape;
        module powerflow {{ NR_matrix_file {tmp_path}/y.txt; NR_matrix_output_interval ONCE; }}
        object recorder {{ parent end; property voltage_A; file {tmp_path}/kept.csv; interval 1; }}
        object group_recorder {{ group "class=load"; property voltage_A; file group.csv; }}
        object voltdump {{ filename {tmp_path}/volts.csv; }}
        object fault_check {{ check_mode ALL; output_filename {tmp_path}/faults.txt; }}
    """
    (tmp_path / "feeder.glm").write_text(LINE + FEEDER + writers)
    before = contents(tmp_path)
    plant = open_plant(FeederSource(Path("feeder.glm")), PlantSettings())
    assert plant.advance(60).voltage_pu[1] == pytest.approx(END_PU, abs=1e-5)
    plant.close()
    assert contents(tmp_path) == before
    told = " ".join(plant.model.notices)
    assert all(word in told for word in ("#system", "scripts", "group_recorder", "voltdump"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("constant_power_A", "constant_powr_A", r"line 7: .*constant_powr_A is not defined"),
        ("to end", "to edn", r"line 4: .*edn"),
        ("object load", "object lode", r"line 5: .*lode"),
        ("module powerflow", "module market;\nmodule powerflow", r"line 2: .*market"),
        ("100000+0j", "9000000+0j", r"GridLAB-D .*(converge|diverged)"),
        ("end; phases AN", "end; phases BN", r"GridLAB-D failed: .*phase"),
        ("2400;\n    const", "2400\n    const", r"line 6: this property does not end"),
        ("+0j;\n}", "+0j;", r"line 5: this load never ends"),
        ("name end", "name source", r"line 5: the name 'source' is already used"),
        ('"line.glm"', '"lines.glm"', r"line 1: there is no file 'lines.glm'. Did you mean 'line"),
        ("#include", "#ifndef A\n#include", r"line 1: this condition has no #endif"),
        ("#include", '#include using(A=1) "feeder.glm"\n#include', r"nested more than 50 deep"),
        ("object load", "object load:..99999999", r"line 5: the limits are 1,000,000 objects"),
        ("name end;", "name end; parent end;", r"line 5: load 'end' is its own ancestor"),
        (FEEDER, "", r"the model has no node"),
    ],
)
def test_a_faulty_model_gives_its_place_and_cause(tmp_path, scratch, old, new, message):
    (tmp_path / "line.glm").write_text(LINE)
    text = '#include "line.glm"\n' + FEEDER
    assert old in text
    with pytest.raises(InputError, match=f"feeder.glm.*{message}") as caught:
        read(tmp_path, text.replace(old, new))
    assert "model.glm" not in str(caught.value)  # our copy, which the user never had


def test_a_fault_in_an_included_file_is_placed_there(tmp_path):
    (tmp_path / "line.glm").write_text(LINE.replace("z11", "z44"))
    with pytest.raises(InputError, match=r"line\.glm, line 4: .*z44"):
        read(tmp_path, '#include "line.glm"\n' + FEEDER)


def test_without_the_extra_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "voltpursuit\[gridlabd\]"'):
        read(tmp_path, LINE + FEEDER)


def worker_of(process):
    (worker,) = [
        p for p in process.children(recursive=True) if p.cmdline()[-1].endswith("worker.py")
    ]
    return worker


@pytest.mark.parametrize(
    ("sent", "message"), [(signal.SIGSTOP, "gave no answer"), (signal.SIGKILL, "failed")]
)
def test_a_worker_that_hangs_or_dies_is_reported(tmp_path, scratch, monkeypatch, sent, message):
    (tmp_path / "feeder.glm").write_text(LINE + FEEDER)
    plant = open_plant(FeederSource(tmp_path / "feeder.glm"), PlantSettings())
    worker_of(psutil.Process(plant._session.simulator._guard.pid)).send_signal(sent)
    monkeypatch.setattr(simulator, "PATIENCE_S", 0.2 if sent == signal.SIGSTOP else 60)
    with pytest.raises(simulator.SimulatorError, match=f"GridLAB-D {message}"):
        plant.advance(0)


def test_a_hung_worker_does_not_outlive_a_killed_owner(tmp_path, scratch):
    (tmp_path / "feeder.glm").write_text(LINE + FEEDER)
    script = (
        "from pathlib import Path; from voltpursuit.federates.feeder import *\n"
        "from voltpursuit.agent.scenario.simulators import open_plant\n"
        "plant = open_plant(FeederSource(Path('feeder.glm')), PlantSettings())\n"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as owner:
        owner.stdout.readline()
        worker = worker_of(psutil.Process(owner.pid))
        worker.suspend()
        owner.kill()
    deadline = time.monotonic() + 30
    while list(scratch.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not worker.is_running()


def test_unnamed_objects_get_names_that_are_free(tmp_path):
    (tmp_path / "a.glm").write_text("object node:7 { }\nobject node { name node_7; }")
    assert [item.name for item in Document(tmp_path / "a.glm").objects] == ["node_7_", "node_7"]


@pytest.mark.parametrize(
    ("text", "value"),
    [("+2-1e-05j V", 2 - 1e-5j), ("+2-90d V", -2j), ("+1e+03+2i", 1000 + 2j), ("BLOWN", 0)],
)
def test_values_are_read_in_every_notation(text, value):
    assert number(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "date_format"),
    [
        ("# kW\n2024-06-01 13:30:00,1.5\n  \n+15m,OPEN", "ISO"),
        ("time;value\n2024/6/1 13:30;1,5;\n;;\n+15m;OPEN", "ISO"),
        ('"2024-06-01T13:30:00","1.5"\n"+15m","OPEN"', "ISO"),
        ("2024-06-01 13:30:00,\uff11.\uff15\n+15m,OPEN", "ISO"),
        ("06-01-2024 13:30:00\t1.5\n+15m\tOPEN", "US"),
        ("01.06.2024 13:30:00, 1.5\n+15m, OPEN", "EURO"),
    ],
)
def test_a_player_file_is_put_in_gridlabds_form(tmp_path, text, date_format):
    (tmp_path / "a.csv").write_text(text)
    assert player_text(tmp_path / "a.csv", date_format) == "2024-06-01 13:30:00,1.5\n+15m,OPEN\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("06/01/2024 13:30,1", "line 1: GridLAB-D would misread the time '06/01/2024 13:30'"),
        ("45444.5,1", "line 1: GridLAB-D would misread"),
        ("2024-06-02 00:00,1\n2024-06-01 00:00,1", "line 2: this time is before"),
        ("2024-06-01 00:00,1\n+1h,NaN", "line 2: the value 'NaN' is not a number"),
        ("2024-06-01 00:00,1\nTotal", "line 2: 'Total' is not a time and a value"),
        ('0,"1,000.5"', "would misread the value '1,000.5'"),
        ("0;1 000,5", "would misread the value '1 000,5'"),
        ("", "no rows"),
    ],
)
def test_a_player_file_that_would_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        player_text(tmp_path / "a.csv")


@pytest.mark.parametrize(("date", "kw"), [(None, [1, 2]), (datetime.date(2024, 3, 10), [3, 4])])
def test_the_day_played_is_the_scenarios_or_else_the_models(tmp_path, date, kw):
    """Daylight saving begins on 10 March 2024, so three hours after midnight it is 04:00."""
    rows = ("03-01 00:00,1000", "03-01 03:00,2000", "03-10 00:00,3000", "03-10 04:00 PDT,4000")
    (tmp_path / "load.csv").write_text("".join(f"2024-{row}\n" for row in rows))
    clock = "clock { timestamp '2024-03-01 0:00:00'; timezone PST+8PDT; }\nmodule tape;\n"
    player = "object player { parent end; property constant_power_A; file load.csv; }"
    (tmp_path / "feeder.glm").write_text(clock + LINE + FEEDER + player)
    plant = open_plant(FeederSource(tmp_path / "feeder.glm"), PlantSettings(date=date))
    played = [plant.advance(time_s).demand_kva[0] for time_s in (0, 10799, 10800)]
    plant.close()
    assert played == [kw[0], *kw]
