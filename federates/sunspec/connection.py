"""One Modbus TCP connection, shared by every unit at an address.

pymodbus builds and reads the frames. Its client would make each unit wait out the timeout of a
silent one, so the turns are kept here: one request is out at a time, until its reply is overdue by
the measure of the other replies. The next then goes ahead, and a late reply is still matched.
"""

import asyncio
import contextlib
import heapq
import os
import time
from collections import deque
from itertools import count

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

from ...solver.errors import VoltpursuitError
from .settings import Address

HEADER_BYTES, MOST_BODY_BYTES = 6, 254
LEAST_PATIENCE_S, FIRST_PATIENCE_S, PATIENCE = 0.02, 0.25, 4.0  # the last in quickest replies
RETRY_S = 0.5  # between attempts to connect
MOST_SETTLE_S = 2.0


class DeviceError(VoltpursuitError):
    """A device cannot be used just now. The message completes "it ..."."""


class Silent(DeviceError):
    """No connection, or no reply in time."""


class Garbled(DeviceError):
    """A reply that is not Modbus, or does not fit its request."""


class Connection(asyncio.Protocol):
    """Connects at the first request, and again after a loss. Lives in one event loop.

    `at_once` is the number of turns, for a server that takes several requests together.
    """

    def __init__(self, address: Address, timeout_s: float, at_once: int = 1) -> None:
        self.address, self._timeout_s, self._at_once = address, timeout_s, at_once
        self._framer = FramerSocket(DecodePDU(False))
        self._transport: asyncio.Transport | None = None
        self._opening, self._retry_at, self._refusal = asyncio.Lock(), 0.0, ""
        self._settle_s = 0.0  # some devices drop a client that speaks at once
        self._buffer, self._numbers = b"", count()
        self._waiting: list[tuple[bool, int, ModbusPDU, asyncio.Future[ModbusPDU]]] = []
        self._sent: dict[int, tuple[ModbusPDU, asyncio.Future[ModbusPDU], float]] = {}
        self._turns: dict[int, asyncio.TimerHandle] = {}  # of the requests that are not overdue
        self._replies_s: deque[float] = deque(maxlen=16)
        self._heard = False  # since connecting
        self._units: set[int] = set()
        self._lagging: set[int] = set()  # these give way to the others
        self._unanswered: set[int] = set()  # since anything was last heard

    @property
    def wants_pause(self) -> bool:
        """Whether the last connection was taken and then never answered on."""
        return self._settle_s > 0 and not self._heard and not self._refusal

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    async def ask(self, request: ModbusPDU) -> ModbusPDU:
        """The reply, which may be an exception response. Raises `Silent` or `Garbled`."""
        if self._transport is None:
            await self._open()
        reply: asyncio.Future[ModbusPDU] = asyncio.get_running_loop().create_future()
        self._units.add(request.dev_id)
        place = request.dev_id in self._lagging, next(self._numbers)
        heapq.heappush(self._waiting, (*place, request, reply))
        self._send_next()
        return await reply

    def close(self, error: DeviceError | None = None) -> None:
        """Drop the connection, and fail every request that is open."""
        if self._transport is None:
            return
        self._transport.abort()
        self._transport, self._buffer = None, b""
        if not self._heard:
            self._settle_s = min(max(2 * self._settle_s, RETRY_S), MOST_SETTLE_S)
        replies = [entry[1] for entry in self._sent.values()] + [e[3] for e in self._waiting]
        self._sent, self._waiting = {}, []
        self._unanswered.clear()
        for number in list(self._turns):
            self._end_turn(number)
        for reply in replies:
            _fail(reply, error or Silent("closed the connection"))

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while len(self._buffer) >= HEADER_BYTES:
            protocol, size = self._buffer[2:4], int.from_bytes(self._buffer[4:6])
            if protocol != b"\0\0" or not 3 <= size <= MOST_BODY_BYTES:
                return self.close(Garbled("does not speak Modbus TCP"))
            if len(self._buffer) < (end := HEADER_BYTES + size):
                return None
            frame, self._buffer = self._buffer[:end], self._buffer[end:]
            self._take(frame)
        return None

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport is not None and self._transport.is_closing():
            self.close()

    async def _open(self) -> None:
        async with self._opening:
            if self._transport is not None:
                return
            if time.monotonic() < self._retry_at:
                raise Silent(self._refusal or "closed the connection")
            try:
                async with asyncio.timeout(self._timeout_s):
                    loop = asyncio.get_running_loop()
                    transport, _ = await loop.create_connection(lambda: self, *self.address)
            except OSError as error:
                code = error.errno or 0
                cause = os.strerror(code) if code > 0 else error.strerror
                self._refusal = f"takes no connection ({cause or 'no answer'})"
                raise Silent(self._refusal) from None
            finally:
                self._retry_at = time.monotonic() + RETRY_S
            self._refusal, self._heard = "", False
            with contextlib.ExitStack() as unless_kept:
                unless_kept.callback(transport.abort)
                await asyncio.sleep(self._settle_s)
                if transport.is_closing():
                    raise Silent("closed the connection")
                unless_kept.pop_all()
            self._transport, self._buffer = transport, b""

    def _send_next(self) -> None:
        while len(self._turns) < self._at_once and self._waiting and self._transport is not None:
            if self._transport.is_closing():
                return  # `connection_lost` is on its way
            _, order, request, reply = heapq.heappop(self._waiting)
            if reply.done():  # it was cancelled
                continue
            number = request.transaction_id = order % 0xFFFF + 1
            self._sent[number] = request, reply, time.monotonic()
            self._transport.write(self._framer.buildFrame(request))
            quickest_s = min(self._replies_s, default=FIRST_PATIENCE_S / PATIENCE)
            patience_s = min(max(PATIENCE * quickest_s, LEAST_PATIENCE_S), self._timeout_s)
            loop = asyncio.get_running_loop()
            self._turns[number] = loop.call_later(patience_s, self._overdue, number, patience_s)

    def _overdue(self, number: int, waited_s: float) -> None:
        request, reply, _ = self._sent[number]
        self._lagging.add(request.dev_id)
        left_s = self._timeout_s - waited_s
        asyncio.get_running_loop().call_later(left_s, self._give_up, number, reply)
        self._end_turn(number)

    def _give_up(self, number: int, reply: asyncio.Future[ModbusPDU]) -> None:
        if number not in self._sent or self._sent[number][1] is not reply:
            return
        silent = Silent(f"gave no reply in {self._timeout_s:g} s")
        self._unanswered.add(self._sent.pop(number)[0].dev_id)
        _fail(reply, silent)
        if self._unanswered >= self._units:  # the connection itself may be dead
            self.close(silent)

    def _take(self, frame: bytes) -> None:
        _, unit, number, body = self._framer.decode(frame)
        if number not in self._sent:
            return  # too late, or never asked for
        request, reply, sent_at = self._sent.pop(number)
        self._heard = True
        self._unanswered.clear()
        self._replies_s.append(time.monotonic() - sent_at)
        answer = None
        if unit == request.dev_id and body[0] & 0x7F == request.function_code:
            with contextlib.suppress(ModbusException):
                answer = self._framer.decoder.decode(body)
        if answer is None:
            _fail(reply, Garbled("sent a reply that does not fit the request"))
        elif not reply.done():
            reply.set_result(answer)
        if number in self._turns:
            self._lagging.discard(unit)
            self._end_turn(number)

    def _end_turn(self, number: int) -> None:
        self._turns.pop(number).cancel()
        self._send_next()


def _fail(reply: asyncio.Future[ModbusPDU], error: DeviceError) -> None:
    if not reply.done():
        reply.set_exception(type(error)(*error.args))
