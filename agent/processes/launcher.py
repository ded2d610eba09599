"""A whole run: a broker, a plant and the agent, each in its own process, on loopback."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ...solver.errors import InputError, VoltpursuitError
from ..record.folder import Run, claim_folder, concluded, read_run, write_summary
from .children import ROLES, Children, Message
from .repeats import Repeats

if TYPE_CHECKING:
    from ..scenario import Scenario
    from ..scenario.loading import Source

Progress: TypeAlias = Callable[[float, float | None], None]
START_UP_FACTOR = 10  # of federation.join_timeout_s, for reading the model and compiling the solver


def prepare(
    source: "Source",
    metrics_port: int | None = None,
    metrics_host: str | None = None,
    speed: float | None = None,
) -> "Scenario":
    """Load a scenario, and lay the caller's options over it."""
    from pydantic import ValidationError

    from ..scenario import load_scenario

    scenario = load_scenario(source)
    options = (
        ("--metrics-port", metrics_port, "metrics", {"enabled": True, "port": metrics_port}),
        ("--metrics-host", metrics_host, "metrics", {"enabled": True, "host": metrics_host}),
        ("--speed", speed, "realtime", {"enabled": True, "speed": speed}),
    )
    for flag, value, name, changes in options:
        if value is not None:
            table = getattr(scenario, name)
            try:
                table = table.model_validate(table.model_dump() | changes)
            except ValidationError as error:
                cure = f"{error.errors()[0]['msg']}."
                raise InputError(flag, "", f"{value!r} cannot be used", cure) from None
            scenario = scenario.model_copy(update={name: table})
    return scenario


def launch(
    source: "Source" = None,
    out: str | os.PathLike[str] | None = None,
    *,
    metrics_port: int | None = None,
    metrics_host: str | None = None,
    speed: float | None = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Run:
    """Run a scenario to its end, as `voltpursuit run` does. No scenario means the demo.

    `progress` is told the simulated time and, if the run has an end, the share that is done.
    """
    with Children() as children:
        scenario = prepare(source, metrics_port, metrics_host, speed)
        if scenario.topics.foreign:
            problem = "these topics belong to another program, and `run` starts our own plant"
            cure = "Use `voltpursuit agent` with that program's broker, or leave out [topics]."
            raise InputError(scenario.path, "topics", problem, cure)
        folder = claim_folder(out, scenario.name)
        with concluded(folder), children:
            _Supervisor(children, scenario, progress, report).run(folder)
    write_summary(folder)
    if report:
        from ..report import write_report

        write_report(folder)
    return read_run(folder)


def share_done(scenario: "Scenario", progress: Progress | None) -> Callable[[float], None]:
    """Turns the simulated time into what `progress` is told."""
    start_s, stop_s = scenario.time.start_s, scenario.time.stop_s

    def update(time_s: float) -> None:
        if progress is not None:
            progress(time_s, None if stop_s is None else (time_s - start_s) / (stop_s - start_s))

    return update


class _Supervisor:
    def __init__(
        self, children: Children, scenario: "Scenario", progress: Progress | None, report: bool
    ) -> None:
        self._children, self._scenario = children, scenario
        self._progress = share_done(scenario, progress)
        self._preload = report and not scenario.realtime.enabled
        self._repeats = None if scenario.realtime.enabled else Repeats()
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
            case (_, "log", [name, level, text]) if self._repeats:
                self._repeats.log(name, level, text)
            case (_, "log", [name, level, text]):
                logging.getLogger(name).log(level, "%s", text)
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
    from ..report import preload

    preload()
