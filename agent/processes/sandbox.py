"""A child process that answers calls, so that a crash in one ends nothing but that process.

The child takes a pickled function, then an argument for each call. It ends when its standard input
closes, so a parent that is killed leaves no orphan.
"""

import contextlib
import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, Any

from ...solver.errors import VoltpursuitError
from .children import ONE_THREAD


class Crash(VoltpursuitError):
    """The child ended before it answered."""


class Sandbox:
    """Starts at once. `function` is a file that holds the pickle; `scratch` takes all litter."""

    def __init__(self, function: Path, scratch: Path) -> None:
        self.calls, self._log = 0, scratch / "output.txt"
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, function],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=dict.fromkeys(ONE_THREAD, "1") | dict(os.environ) | {"TMPDIR": str(scratch)},
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )

    def call(self, argument: Any) -> Any:
        """The function's result. After a `Crash` the sandbox is of no more use."""
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(pickle.dumps(argument), process.stdin)
            process.stdin.flush()
            result = pickle.load(process.stdout)
            os.truncate(self._log, 0)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise Crash(self._last_words()) from None
        self.calls += 1
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                if stream is not None:
                    stream.close()

    def _last_words(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5.0)
        self.close()
        code, words = self._process.returncode, ""
        how = (
            f"was killed by {signal.Signals(-code).name}" if code < 0 else f"ended with code {code}"
        )
        with contextlib.suppress(OSError):
            words = self._log.read_bytes().strip().rpartition(b"\n")[2].decode(errors="replace")
        return f"The simulator's process {how}." + (f" It said: {words[:300]}" if words else "")


def _listen(stream: IO[bytes], calls: "queue.SimpleQueue[bytes]") -> None:
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            calls.put(pickle.load(stream))
    os._exit(0)


def _serve(path: Path) -> None:
    # Whatever a simulator or a user's function prints or reads must not touch the messages.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    logging.disable(logging.WARNING)  # or an alarm would pass for the last words before a crash
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(questions, calls), daemon=True).start()
    gc.disable()  # imports make many objects and no garbage
    function = pickle.loads(path.read_bytes())
    gc.freeze()
    gc.enable()
    while True:
        pickle.dump(function(pickle.loads(calls.get())), answers)
        answers.flush()


if __name__ == "__main__":
    try:
        _serve(Path(sys.argv[1]))
    except Exception as error:  # at once: the listening thread holds a lock that an exit waits for
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
        os._exit(1)
