"""The broker, the plant and the agent as child processes, and the messages that they send."""

import contextlib
import json
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from typing import IO, Any, NamedTuple, Self

from .interrupts import shielded

ROLES = ("agent", "plant", "broker")  # the slowest to start comes first
STOP_S = 6.0  # how long they have to close their records before they are killed
ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Message(NamedTuple):
    role: str
    kind: str  # "ready", "progress", "log", "error" or "exit"
    content: list[Any]


class Children:
    """Starts the processes at once, so that they import while the launcher reads the scenario.

    They are programs of their own and not `multiprocessing`'s, which would run the caller's script
    again. Each leads a session, so that Ctrl-C reaches only the launcher.
    """

    def __init__(self) -> None:
        self._messages: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._readers: list[threading.Thread] = []
        self.last_words: dict[str, deque[str]] = {role: deque(maxlen=3) for role in ROLES}
        environment = dict.fromkeys(ONE_THREAD, "1") | dict(os.environ)
        for role in ROLES:
            process = self._processes[role] = subprocess.Popen(
                # -P: a user's own numpy.py or agent.py in this folder must not be imported.
                [sys.executable, "-P", "-m", f"{__package__}.child", role],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=environment,
                start_new_session=True,
            )
            for job, stream in ((self._read, process.stdout), (self._overhear, process.stderr)):
                self._readers.append(threading.Thread(target=job, args=(role, stream), daemon=True))
                self._readers[-1].start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def order(self, role: str, order: Any) -> None:
        stdin = self._processes[role].stdin
        assert stdin is not None
        with contextlib.suppress(OSError):  # its exit is reported as a message
            # Twice, so that the listening thread imports nothing.
            pickle.dump(pickle.dumps(order), stdin)
            stdin.flush()

    def next(self, timeout_s: float | None) -> Message | None:
        try:
            return self._messages.get(timeout=None if timeout_s is None else max(timeout_s, 0.0))
        except queue.Empty:
            return None

    def stop(self) -> None:
        """End every process: the federates first, so that they can still say goodbye."""
        with shielded():
            deadline = time.monotonic() + STOP_S
            for roles in (("agent", "plant"), ("broker",)):
                processes = [self._processes[role] for role in roles]
                for process in processes:
                    _close(process.stdin)
                for process in processes:
                    self._end(process, deadline)
                deadline = time.monotonic() + 0.5
            for reader in self._readers:
                reader.join(0.2)

    @staticmethod
    def _end(process: subprocess.Popen[bytes], deadline: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(max(deadline - time.monotonic(), 0.0))
        process.kill()
        process.wait()

    def _read(self, role: str, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                with contextlib.suppress(ValueError, TypeError):
                    kind, *content = json.loads(line)
                    self._messages.put(Message(role, kind, content))
        process = self._processes[role]
        code = process.wait()
        if hasattr(os, "killpg"):  # a simulator's worker must not outlive a process that was killed
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        self._messages.put(Message(role, "exit", [code]))

    def _overhear(self, role: str, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                if text := line.decode(errors="replace").strip():
                    self.last_words[role].append(text[:300])
                    logging.getLogger(f"voltpursuit.{role}").debug("%s", text)


def _close(stream: IO[bytes] | None) -> None:
    with contextlib.suppress(OSError):
        if stream is not None:
            stream.close()
