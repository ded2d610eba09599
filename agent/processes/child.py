"""One process of `voltpursuit run`: the broker, the plant or the agent.

It reads its orders from standard input, and ends when that closes, so a launcher that is killed
leaves no orphan. It answers with a line of JSON for each message on standard output.
"""

import contextlib
import gc
import importlib
import json
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import time
from functools import partial
from typing import Any

from ...solver.errors import InputError, VoltpursuitError
from .imports import import_without_pandas
from .interrupts import interruptible, shielded

ORPHAN_S = 7.0  # how long an orphan may take to close its record
PROGRESS_S = 0.2


class _Channel(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        # Whatever a simulator prints must not land among the messages.
        self._out = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)
        self._in = os.fdopen(os.dup(0), "rb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self._orders: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()
        # On a thread, so that a launcher that is suspended cannot hold up control.
        self._teller = threading.Thread(target=self._tell, daemon=True)
        self._teller.start()

    def order(self) -> Any:
        return pickle.loads(self._orders.get())

    def send(self, *message: Any) -> None:
        self._messages.put(json.dumps(message).encode() + b"\n")

    def finish(self) -> None:
        self._messages.put(b"")
        self._teller.join(1.0)

    def emit(self, record: logging.LogRecord) -> None:
        self.send("log", record.name, record.levelno, self.format(record))

    def broker(self) -> str:
        self.send("ready", None)
        return str(self.order())

    def _tell(self) -> None:
        with contextlib.suppress(OSError):
            for line in iter(self._messages.get, b""):
                self._out.write(line)

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                self._orders.put(pickle.load(self._in))
        signal.raise_signal(signal.SIGTERM) if os.name == "nt" else _terminate_main_thread()
        time.sleep(ORPHAN_S)
        os._exit(1)


def _terminate_main_thread() -> None:
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _serve(role: str, channel: _Channel) -> None:
    # Imports make many objects and no garbage, so a search for it would only cost time.
    gc.disable()
    if role == "broker":
        from ...federates.helics.broker import Broker

        gc.enable()
        with contextlib.closing(Broker(2, federation=channel.order())) as broker:
            channel.send("ready", broker.address)
            broker.wait()
        return
    import_without_pandas()
    importlib.import_module(f"..loop.{role}", __package__)  # while the launcher reads the scenario
    importlib.import_module(f"...federates.helics.{role}_link", __package__)
    from .federate import Host, run_agent, run_plant
    from .session import throttled

    scenario, folder = channel.order()
    gc.freeze()
    gc.enable()
    progress = throttled(partial(channel.send, "progress"), PROGRESS_S)
    host = Host(channel.broker, progress, alone=False)
    (run_agent if role == "agent" else run_plant)(scenario, folder, host)


def main(role: str) -> None:
    channel = _Channel()
    logger = logging.getLogger("voltpursuit")
    logger.addHandler(channel)
    logger.setLevel(logging.DEBUG)
    code = 1
    with shielded():
        try:
            with interruptible():
                _serve(role, channel)
            code = 0
        except KeyboardInterrupt:
            code = 130
        except InputError as error:
            channel.send("error", "InputError", *error.args)
        except VoltpursuitError as error:
            channel.send("error", type(error).__name__, str(error))
        except Exception as error:
            logger.debug("The %s's traceback:", role, exc_info=True)
            channel.send("error", "", f"The {role} failed: {type(error).__name__}: {error}")
        channel.finish()
        os._exit(code)  # everything is closed, and HELICS's threads can hang the interpreter's exit


if __name__ == "__main__":
    main(sys.argv[1])
