"""The scout in a process with other threads, where a fork can die or hang of its own accord."""

import gc
import os
import signal
import sys
import threading
import time

import pytest
from opendss_circuits import error_pu, read

from voltpursuit.federates.opendss import scout, script
from voltpursuit.solver.errors import InputError

LOADS = "New Load.l bus1=a kv=12.47 kw=400\nNew Load.m bus1=a kv=12.47 kw=100"


@pytest.fixture
def _other_thread():
    done = threading.Event()
    thread = threading.Thread(target=done.wait)
    thread.start()
    yield
    done.set()
    thread.join()


def in_a_fork(monkeypatch, mishap):
    """Let it happen at the second load, when we have taken some steps ourselves."""
    parent, slip = os.getpid(), script.slip

    def checked(line):
        if os.getpid() != parent and "Load.m" in line:
            mishap()
        return slip(line)

    monkeypatch.setattr(script, "slip", checked)
    monkeypatch.setattr(scout, "HEAD_START_S", 0.0)


@pytest.mark.usefixtures("_other_thread")
@pytest.mark.parametrize("mishap", [os.abort, lambda: time.sleep(600)], ids=["dies", "hangs"])
def test_a_fork_that_fails_beside_a_thread_is_no_fault_of_the_model(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(scout, "FORK_PATIENCE_S", 0.3)
    in_a_fork(monkeypatch, mishap)
    model = read(tmp_path, LOADS)
    assert model.state.demand_kva.real == pytest.approx([400, 100])
    assert error_pu(model) < 1e-7


def test_a_fork_that_is_killed_is_no_crash(tmp_path, monkeypatch):
    monkeypatch.setattr(scout, "_has_one_thread", lambda: True)
    in_a_fork(monkeypatch, lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert read(tmp_path, LOADS).network.loads.names == ("l", "m")


@pytest.mark.usefixtures("_other_thread")
def test_a_true_crash_beside_a_thread_is_named(tmp_path):
    with pytest.raises(InputError, match="line 6: OpenDSS crashes"):
        read(tmp_path, f"{LOADS}\nNew Line.x bus1=a bus2=x phases=1e9")


@pytest.mark.usefixtures("_other_thread")
@pytest.mark.parametrize("python", ["false", "no-such-python"])
def test_a_crash_that_cannot_be_confirmed_is_not_claimed(tmp_path, monkeypatch, python):
    in_a_fork(monkeypatch, os.abort)
    monkeypatch.setattr(sys, "executable", python)
    with pytest.raises(InputError, match="Python cannot be started"):
        read(tmp_path, LOADS)


def test_a_fork_leaves_its_parents_garbage_and_pipes_alone(tmp_path, monkeypatch):
    ours, theirs = os.pipe()

    def meddle():
        os.write(theirs, b"fork")
        (tmp_path / "collects").write_text(str(gc.isenabled()))

    in_a_fork(monkeypatch, meddle)
    read(tmp_path, LOADS)
    os.close(theirs)
    with open(ours, "rb") as pipe:
        assert pipe.read() == b""
    assert (tmp_path / "collects").read_text() == "False"


def test_a_step_that_never_ends_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(scout, "PATIENCE_S", 1.0)
    monkeypatch.setattr(scout, "FORK_PATIENCE_S", 0.2)
    with pytest.raises(InputError, match="line 7: OpenDSS does not finish"):
        read(tmp_path, "", end="Solve MinIterations=2000000000 MaxIterations=2000000000")
