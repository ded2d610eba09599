"""The product as it is installed: from a wheel and from a git URL, each in a new environment.

The new environments borrow this one's dependencies, so that nothing is downloaded.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from running import PATIENCE_S

ROOT = Path(__file__).resolve().parents[1]
PARTS = ("agent", "configs", "federates", "solver")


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
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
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


def test_the_demo_runs_from_a_wheel_in_another_folder(wheel, tmp_path):
    packages = install(wheel, tmp_path / "new env")
    (work := tmp_path / "my study").mkdir()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    command = tmp_path / "new env" / "bin" / "voltpursuit"
    first = call(command, "run", "--metrics-port", "0", cwd=work, env=environment)
    assert "demo: finished after 720 intervals" in first.stdout
    assert len(list(work.glob("runs/demo-*/report.html"))) == 1
    assert first.stderr.count("Compiling the solver") == 1
    assert list(packages.glob("voltpursuit/solver/__pycache__/*.nbc"))
    assert "Compiling" not in call(command, "solve", "demo", cwd=work, env=environment).stderr


def test_a_git_url_installs_the_same_files(source, program, tmp_path):
    git = program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    call(*git, "init")
    call(*git, "add", ".")
    call(*git, "commit", "--no-gpg-sign", "--no-verify", "--message", "All")
    packages = install(f"git+{source.as_uri()}", tmp_path / "env")
    assert files_under(packages / "voltpursuit") == files_under(source)
    assert call(tmp_path / "env/bin/voltpursuit", "--version").stdout.startswith("voltpursuit ")
