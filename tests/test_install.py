"""The product as it is installed: from a wheel and from a git URL, each in a new environment.

The new environments borrow this one's dependencies, so that nothing is downloaded.
"""

import re
import shlex
import shutil
import signal
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest
from regulated import MODEL
from running import PATIENCE_S, Command, recorded, uncomment, until

from voltpursuit.agent import read_run

ROOT = Path(__file__).resolve().parents[1]
PARTS = ("agent", "configs", "federates", "solver")
BORROWED = [folder for folder in sys.path if folder.endswith("-packages")]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def files_under(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for part in PARTS
        for path in (folder / part).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


def install(what, folder):
    """Returns the new environment's folder of packages."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(BORROWED))
    options = "--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"
    call(folder / "bin" / "python", "-m", "pip", "install", *options, what)
    return packages


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, because a build leaves files behind and packs those of an earlier one."""
    copy = tmp_path_factory.mktemp("source")
    for part in PARTS:
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    """Built from the source archive, so that a file missing there is missed here too."""
    out = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", out, source, cwd=out)
    return next(out.glob("*.whl"))


def test_the_wheel_holds_every_module_and_data_file_and_nothing_else(source, wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert names == {f"voltpursuit/{name}" for name in files_under(source)}


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """The command, and the folder of packages."""
    folder = tmp_path_factory.mktemp("installed") / "new env"
    return folder / "bin" / "voltpursuit", install(wheel, folder)


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)


@pytest.mark.usefixtures("environment")
def test_the_demo_runs_from_a_wheel_in_another_folder(installed, tmp_path):
    command, packages = installed
    (work := tmp_path / "my study").mkdir()
    first = call(command, "run", "--metrics-port", "0", cwd=work)
    assert "demo: finished after 720 intervals" in first.stdout
    assert len(list(work.glob("runs/demo-*/report.html"))) == 1
    assert first.stderr.count("Compiling the solver") == 1
    assert list(packages.glob("voltpursuit/solver/__pycache__/*.nbc"))
    assert "Compiling" not in call(command, "solve", "demo", cwd=work).stderr


@pytest.mark.usefixtures("environment")
def test_the_readmes_four_things_work_from_a_wheel(installed, tmp_path):
    """The blocks to turn on and the commands are read from it. Only the sizes are cut down."""
    (tmp_path / "feeder").mkdir()
    (tmp_path / "feeder/Master.dss").write_text(MODEL)
    scenario = tmp_path / "Master.toml"
    section = (ROOT / "README.md").read_text().split("## Four things to try")[1].split("\n## ")[0]
    init, taps, battery, sweep, pilot = re.split(r"\*\*\d\.", section)

    def commands(step):
        if headings := re.findall(r'"([A-Z][\w ,]+)"', step):
            uncomment(scenario, *headings)
        lines = re.findall(r"(?m)^voltpursuit (.*)", step)
        return [shlex.split(line.replace("1502", "0"), comments=True) for line in lines]

    def follow(step):
        return [call(installed[0], *words, cwd=tmp_path).stdout for words in commands(step)][-1]

    def edit(old, new):
        text, count = re.subn(old, new, scenario.read_text())
        assert count
        scenario.write_text(text)

    follow(init)
    edit("_s = 60 ", "_s = 3600 ")
    assert re.search(r"every step within .* tap or capacitor steps", follow(taps), re.DOTALL)
    follow(battery)
    (day,) = tmp_path.glob("runs/*-compare-*/agent")
    storage = read_run(day).frame("storage")
    assert storage["p_kw"].iloc[17:22].sum() > 0 > storage["p_kw"].iloc[:17].sum()

    edit(r"\[0\.1, .*3\.0\]", "[0.1, 3.0]")
    edit(r"\[0, 1, 2, 3, 4\]", "[0]")
    assert re.search(r"(?s)6 of 6 cases finished.*\nnone .*\nagent ", follow(sweep))

    edit('start = "00:00"', 'start = "11:00"')
    edit("_s = 3600 ", "_s = 60 ")
    serve, control = commands(pilot)
    options = {"cwd": tmp_path, "program": [installed[0]]}
    with Command(*serve, "--out", "plant", **options) as plant:
        until((tmp_path / "pilot.toml").exists)
        with Command(*control, "--out", "pilot", **options) as agent:
            until(lambda: recorded(tmp_path / "pilot") >= 3)
            for side in (plant, agent):
                side.process.send_signal(signal.SIGINT)
                assert side.finish() == 130
    assert read_run(tmp_path / "plant").frame("inverters")["pv_kvar"].abs().max() > 1


def test_a_git_url_installs_the_same_files(source, program, tmp_path):
    git = program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    call(*git, "init")
    call(*git, "add", ".")
    call(*git, "commit", "--no-gpg-sign", "--no-verify", "--message", "All")
    packages = install(f"git+{source.as_uri()}", tmp_path / "env")
    assert files_under(packages / "voltpursuit") == files_under(source)
    assert call(tmp_path / "env/bin/voltpursuit", "--version").stdout.startswith("voltpursuit ")
