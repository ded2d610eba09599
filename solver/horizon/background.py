"""Makes schedules in a process of its own, so that no decision waits for one or for its lock."""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress

from ..errors import VoltpursuitError
from .outlook import Outlook, Schedule
from .plan import plan

NICENESS = 10


def plan_now(outlook: Outlook) -> "Future[Schedule]":
    future: Future[Schedule] = Future()
    try:
        future.set_result(plan(outlook))
    except Exception as error:
        future.set_exception(error)
    return future


class Background:
    """One schedule at a time. The process ends with this one, and starts again if it is lost."""

    def __init__(self) -> None:
        self._process = self._start()

    def plan(self, outlook: Outlook) -> "Future[Schedule]":
        future: Future[Schedule] = Future()
        threading.Thread(target=self._ask, args=(outlook, future), daemon=True).start()
        return future

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                assert pipe is not None
                pipe.close()

    def _ask(self, outlook: Outlook, future: "Future[Schedule]") -> None:
        try:
            if self._process.poll() is not None:
                self.close()
                self._process = self._start()
            process = self._process
            assert process.stdin is not None
            assert process.stdout is not None
            pickle.dump(outlook, process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.PickleError):
            answer = "The process that makes the schedules has ended."
        if isinstance(answer, Schedule):
            future.set_result(answer)
        else:
            future.set_exception(VoltpursuitError(answer))

    @staticmethod
    def _start() -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)


def serve() -> None:
    """Answer each outlook on standard input, until that closes."""
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the answers
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            made = plan_now(pickle.load(sys.stdin.buffer))
            pickle.dump(str(made.exception()) if made.exception() else made.result(), answers)
            answers.flush()
