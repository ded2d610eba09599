"""A HELICS value federate whose every wait has a deadline and can be interrupted.

HELICS blocks for ever on a peer that is stuck, and ignores signals meanwhile. Its blocking calls
therefore run on a thread of their own, while the caller sleeps on a queue: no polling.
"""

import contextlib
import queue
import socket
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any

import helics
from helics.capi import ffi, lib

from ..link import FederationError, PeerLeft
from ..settings import Federation
from .addresses import await_broker, claim_ports, split_address
from .sources import END_S, Sources, answer, departed
from .values import Kind, Publication, Subscription

LEAVE_S = 2.0  # the longest that one step of disconnecting may take
_LOOK_S = 1.0  # a wait longer than this makes us look whether the peers are still there


def core_options(federation: Federation, broker: bool = False) -> str:
    """Options for a core, or for a broker."""
    # One that stays silent for a tick is pinged, and given up after the timeout.
    silence_ms = int(1000 * federation.heartbeat_timeout_s)
    unit = "s" if broker else "ms"  # HELICS 3.6's brokers take its seconds for milliseconds
    options = f"--tick={min(1000, silence_ms // 3)}ms --timeout={silence_ms}{unit}"
    if federation.core_type.startswith("tcp"):
        options += " --maxsize=4000000 --reuse_address"  # its default stalls on long vectors
    return options


class Federate:
    """Connects as it is made. Register topics, then `initialize`, `execute` and `request` times.

    With `sees_present`, a time is granted only after the peers have published their values for it.
    `peer` names the other side in messages.
    """

    def __init__(
        self,
        name: str,
        broker: str,
        federation: Federation,
        *,
        sees_present: bool = False,
        peer: str = "a peer",
    ) -> None:
        self.name, self._broker, self._federation, self._peer = name, broker, federation, peer
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[Any, Exception | None]] = queue.SimpleQueue()
        self._pending = False
        self._claim: socket.socket | None = None
        self._handle: Any = None
        self._executing = False
        self._slowest_s = 0.0  # the longest wait for a time so far
        self._look_at = 0.0  # on the clock of time.monotonic
        self._abandoned = False
        info = self._describe(sees_present)
        threading.Thread(target=self._serve, name=f"helics-{name}", daemon=True).start()
        try:
            self._handle = self._call(
                lambda: helics.helicsCreateValueFederate(name, info),
                federation.join_timeout_s,
                f"The broker at {broker} did not admit {name}",
                "Check that it is a HELICS broker of the same core type, that it can reach this"
                " host, and that no other federate has this name.",
            )
            self._core = helics.helicsFederateGetCore(self._handle)
        except BaseException:
            self._release()
            raise

    def publication(self, key: str, kind: Kind, unit: str = "") -> Publication:
        return Publication(self._handle, key, kind, unit)

    def subscription(self, key: str, unit: str = "") -> Subscription:
        return Subscription(self._handle, key, unit)

    def initialize(self) -> None:
        """Wait until every federate has joined and registered its topics."""
        self._call(
            lambda: helics.helicsFederateEnterInitializingMode(self._handle),
            self._federation.join_timeout_s,
            f"{self._peer.capitalize()} did not join the federation at {self._broker}",
            "Start every federate that the broker expects, or raise federation.join_timeout_s.",
        )
        self.sources = Sources(self.name, self.query)

    def execute(self) -> None:
        """Wait for time 0."""
        self._call(
            lambda: helics.helicsFederateEnterExecutingMode(self._handle),
            self._federation.join_timeout_s,
            f"{self._peer.capitalize()} joined the federation but did not start",
            "Look at its log, or raise federation.join_timeout_s.",
        )
        self._executing = True

    def request(self, time_s: float, grace_s: float = 0.0) -> float:
        """Wait for a HELICS time. `grace_s` adds to the timeout, for peers paced by a clock."""
        self.ask(time_s)
        timeout_s = self._federation.timeout_s + grace_s
        granted = self.granted(timeout_s)
        if granted is None:
            raise self.stuck(time_s, timeout_s)
        return granted

    def ask(self, time_s: float) -> None:
        """Request a time without waiting. Topics are out of bounds until it is `granted`."""
        self._look_at = time.monotonic() + _LOOK_S
        self._start(lambda: self._request(time_s))

    def granted(self, timeout_s: float) -> float | None:
        """The time that was asked for, or None if it has not come within the timeout."""
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                granted = float(self._finish(min(deadline - time.monotonic(), _LOOK_S)))
                break
            except TimeoutError:
                self._look_for_sources()
                if time.monotonic() >= deadline:
                    return None
            except helics.HelicsException as error:
                raise self._broken(str(error)) from None
        if granted >= END_S:
            raise self._broken("it was halted")
        return granted

    def stuck(self, time_s: float, waited_s: float) -> FederationError:
        """The error for a time that never came."""
        return FederationError(
            f"{self._peer.capitalize()} is stuck or gone: HELICS time {time_s:g} s was not"
            f" granted within {waited_s:g} s. Look at its log, or raise federation.timeout_s."
        )

    def query(self, target: str, what: str) -> Any:
        """The parsed answer to a HELICS query, such as ("root", "publications")."""
        return self._call(
            lambda: answer(helics.helicsQueryExecute, self._handle, target, what),
            self._federation.timeout_s,
            f"The broker at {self._broker} did not answer",
            "Check that it is still running.",
        )

    def free_to_publish(self, patience_s: float, time_s: float | None = None) -> bool:
        """Get ready for a last message, at `time_s` or else as soon as can be. Never raises.

        Nothing can be published while a time is asked for, and a request cannot be withdrawn. The
        wait for it allows `patience_s` beyond the pace that the peers have kept so far.
        """
        wait_s = min(patience_s and patience_s + 2 * self._slowest_s, self._federation.timeout_s)
        if self._executing and time_s is not None and not self._pending:
            self.ask(time_s)
        if self._executing:
            self._settle(wait_s)
        return self._executing and not self._pending

    def leave(self) -> None:
        """Disconnect, in any state and within a few seconds. Never raises."""
        if self._handle is None:
            return
        self._settle(0.2)  # a call that is about to return allows an orderly leave
        if self._pending:  # were the core just to leave, the peers would wait for us for ever
            lib.helicsCoreSendCommand(self._core.handle, self.name.encode(), b"terminate", ffi.NULL)
            self._settle(0.5)
        handle, core, pending = self._handle, self._core, self._pending
        self._handle = None

        def disconnect() -> None:
            with contextlib.suppress(helics.HelicsException):
                if pending:  # only the core's leaving frees a call that is blocked
                    helics.helicsCoreDisconnect(core)
                helics.helicsFederateDisconnect(handle)
                helics.helicsCoreWaitForDisconnect(core, int(500 * LEAVE_S))

        leaving = threading.Thread(target=disconnect, daemon=True)
        leaving.start()
        leaving.join(LEAVE_S)
        self._release()

    def _settle(self, timeout_s: float) -> None:
        """Wait for the call under way, if there is one, whatever comes of it."""
        if self._pending:
            with contextlib.suppress(TimeoutError, helics.HelicsException):
                self._finish(timeout_s)

    def _request(self, time_s: float) -> float:
        began, granted = time.monotonic(), END_S
        try:
            granted = float(helics.helicsFederateRequestTime(self._handle, time_s))
        finally:
            self._executing = granted < END_S  # publishing after that would crash HELICS
        self._slowest_s = max(self._slowest_s, time.monotonic() - began)
        return granted

    def _look_for_sources(self) -> None:
        """A peer that fails, or leaves in mid-request, can leave our request open for ever."""
        if time.monotonic() < self._look_at:
            return
        if self._abandoned:
            raise PeerLeft(self._peer)
        # A broker pings its cores only while it hears nothing: asking often would hide a death.
        quiet_s = self._federation.heartbeat_timeout_s + 3.0

        def look() -> None:
            with contextlib.suppress(helics.HelicsException):
                state = answer(helics.helicsQueryCoreExecute, self._core, "root", "current_state")
                self._abandoned = bool(self.sources.all) and self.sources.all <= departed(state)
            self._look_at = time.monotonic() + (_LOOK_S / 2 if self._abandoned else quiet_s)

        self._look_at = float("inf")
        threading.Thread(target=look, daemon=True).start()

    def _describe(self, sees_present: bool) -> Any:
        federation = self._federation
        broker_ip, own_ip = await_broker(self._broker, federation.join_timeout_s)
        interface = federation.interface or own_ip
        options = (
            f"--federates=1 --broker_address={broker_ip}"
            f" --brokerport={split_address(self._broker)[1]} --local_interface={interface}"
            f" --loglevel=no_print {core_options(federation)}"
        )
        if not federation.core_type.endswith("_ss"):  # single-socket cores do not listen
            port, self._claim = claim_ports(interface)
            options += f" --localport={port}"
        info = helics.helicsCreateFederateInfo()
        helics.helicsFederateInfoSetCoreTypeFromString(info, federation.core_type)
        helics.helicsFederateInfoSetCoreName(info, f"core_{uuid.uuid4().hex[:12]}")
        helics.helicsFederateInfoSetCoreInitString(info, options)
        helics.helicsFederateInfoSetIntegerProperty(
            info, helics.HELICS_PROPERTY_INT_LOG_LEVEL, helics.HELICS_LOG_LEVEL_NO_PRINT
        )
        helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
        helics.helicsFederateInfoSetFlagOption(
            info, helics.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, sees_present
        )
        return info

    def _broken(self, cause: str) -> FederationError:
        cure = " If it only stalled, raise federation.heartbeat_timeout_s." * ("lost co" in cause)
        return FederationError(
            f"The federation at {self._broker} broke up: {self._peer} or the broker is gone"
            f" (HELICS: {cause}).{cure}"
        )

    def _call(self, call: Callable[[], Any], timeout_s: float, problem: str, cure: str) -> Any:
        self._start(call)
        try:
            return self._finish(timeout_s)
        except TimeoutError:
            raise FederationError(f"{problem} within {timeout_s:g} s. {cure}") from None
        except helics.HelicsException as error:
            raise FederationError(f"{problem} (HELICS: {error}). {cure}") from None

    def _start(self, call: Callable[[], Any]) -> None:
        self._pending = True
        self._calls.put(call)

    def _finish(self, timeout_s: float) -> Any:
        try:
            result, error = self._results.get(timeout=min(max(timeout_s, 0.0), 1e6))
        except queue.Empty:
            raise TimeoutError from None
        self._pending = False
        if error is not None:
            raise error
        return result

    def _serve(self) -> None:
        for call in iter(self._calls.get, None):
            try:
                self._results.put((call(), None))
            except Exception as error:
                self._results.put((None, error))

    def _release(self) -> None:
        self._calls.put(None)
        if self._claim is not None:
            self._claim.close()
