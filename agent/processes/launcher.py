"""A whole run: a broker, a plant and the agent, each in its own process, on loopback."""

import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...solver.errors import InputError, VoltpursuitError
from ..loop.repeats import Repeats, log_line
from .children import ROLES, Children, Message

if TYPE_CHECKING:
    from ..scenario import Scenario

START_UP_FACTOR = 10  # of federation.join_timeout_s, for reading the model and compiling the solver


def launch(
    children: Children,
    scenario: "Scenario",
    folder: Path,
    progress: Callable[[float], None],
    report: bool,
) -> None:
    """See the processes through a run, and end them. `report` says that one will follow."""
    with children:
        _Supervisor(children, scenario, progress, report).run(folder)


class _Supervisor:
    def __init__(
        self,
        children: Children,
        scenario: "Scenario",
        progress: Callable[[float], None],
        report: bool,
    ) -> None:
        self._children, self._scenario, self._progress = children, scenario, progress
        self._preload = report and not scenario.realtime.enabled
        self._log = log_line if scenario.realtime.enabled else Repeats().log
        self._ready: dict[str, Any] = {}
        self._done: set[str] = set()

    def run(self, folder: Path) -> None:
        children, federation = self._children, self._scenario.federation
        children.order("broker", federation)
        for role in ("plant", "agent"):
            children.order(role, (self._scenario, folder))
        allowed_s = START_UP_FACTOR * federation.join_timeout_s
        deadline = time.monotonic() + allowed_s
        while waiting := [role for role in ROLES if role not in self._ready]:
            if not self._handle(children.next(deadline - time.monotonic())):
                raise VoltpursuitError(
                    f"The {waiting[0]} did not start within {allowed_s:g} s."
                    " Raise federation.join_timeout_s."
                )
        for role in ("plant", "agent"):
            children.order(role, self._ready["broker"])
        if self._preload:
            threading.Thread(target=_preload_report, daemon=True).start()
        while not self._done >= {"plant", "agent"}:
            self._handle(children.next(None))

    def _handle(self, message: Message | None) -> bool:
        match message:
            case None:
                return False
            case (role, "ready", [address]):
                self._ready[role] = address
            case ("plant", "progress", [time_s]):
                self._progress(time_s)
            case (_, "log", [name, level, text]):
                self._log(name, level, text)
            case (role, "exit", [0]):
                self._done.add(role)
            case (_, "error" | "exit", _):
                raise self._first_cause(message)
        return True

    def _first_cause(self, message: Message) -> VoltpursuitError:
        """One failure makes the others lose their peer, and that may be heard of first."""
        deadline, heard = time.monotonic() + 1.5, message
        while message.content[0] == "PeerLeft" and (
            other := self._children.next(deadline - time.monotonic())
        ):
            if other.kind == "log":
                self._handle(other)
            elif other.role != heard.role and other.kind in ("error", "exit") and other.content[0]:
                message = other
        role, kind, (first, *rest) = message
        if kind == "error":
            return InputError(*rest) if first == "InputError" else VoltpursuitError(rest[0])
        how = f"ended with code {first}"
        if first < 0:
            how = f"was killed by {signal.Signals(-first).name}"
        elif first == 130:
            how = "was stopped by a signal"
        words = " ".join(self._children.last_words[role])
        return VoltpursuitError(f"The {role} {how}." + (f" It said: {words}" if words else ""))


def _preload_report() -> None:
    """The launcher has little to do while the run goes on."""
    from ..record.tables import SCHEMAS
    from ..report import preload

    preload()
    SCHEMAS["plant"].empty_table()  # pyarrow looks for pandas as it makes its first table
