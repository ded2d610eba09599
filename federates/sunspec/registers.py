"""Reads and writes one unit's registers, in whatever way that unit puts up with."""

import asyncio
from collections.abc import Sequence

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from .connection import Connection, DeviceError, Garbled, Silent

READ_SIZES = (125, 50, 16)  # what Modbus allows, and what lesser devices do
BUSY_WAITS_S = (0.02, 0.05, 0.1, 0.3, 1.0)
REGISTERS = 0x10000
_BUSY = (ExcCodes.ACKNOWLEDGE, ExcCodes.DEVICE_BUSY)
_NO_SUCH_UNIT = (ExcCodes.GATEWAY_PATH_UNAVIABLE, ExcCodes.GATEWAY_NO_RESPONSE)
_REASONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}


class Refused(DeviceError):
    """A Modbus exception response."""

    def __init__(self, code: int, what: str) -> None:
        super().__init__(f"refused {what} ({_REASONS.get(code, f'exception {code}')})")
        self.absent = code in (ExcCodes.ILLEGAL_ADDRESS, ExcCodes.ILLEGAL_VALUE)


class Registers:
    """Unless it is `writable`, no write can leave it."""

    def __init__(self, connection: Connection, unit: int, writable: bool = False) -> None:
        self._connection, self.unit, self.writable = connection, unit, writable
        self.read_size = READ_SIZES[0]
        self._by_function_6 = self._takes_several = False

    @property
    def singly(self) -> bool:
        """Whether a value of two registers would have to go in two writes."""
        return self._by_function_6 and not self._takes_several

    async def read(self, at: int, count: int, table: str = "holding") -> list[int]:
        if at + count > REGISTERS:
            raise Refused(ExcCodes.ILLEGAL_ADDRESS, f"register {at + count - 1}")
        sizes = [size for size in READ_SIZES if size < min(count, self.read_size)]
        size = self.read_size
        while True:
            try:
                words: list[int] = []
                for start in range(at, at + count, size):
                    words += await self._read(start, min(size, at + count - start), table)
            except Refused:
                if not sizes:
                    raise
                size = sizes.pop(0)
            else:
                self.read_size = size
                return words

    async def write(self, at: int, words: Sequence[int]) -> None:
        """Never the first request of a connection: the device may have restarted unseen."""
        if not self.writable:
            raise PermissionError("These registers may only be read.")
        if not self._connection.is_open:
            raise Silent("closed the connection")
        if len(words) > 1 and self._takes_several:
            return await self._write(at, words, singly=False)
        try:
            await self._write(at, words, self._by_function_6)
        except Refused:
            await self._write(at, words, not self._by_function_6)
            self._by_function_6 = not self._by_function_6
        self._takes_several |= len(words) > 1 and not self._by_function_6
        return None

    async def _read(self, at: int, count: int, table: str) -> list[int]:
        kind = ReadHoldingRegistersRequest if table == "holding" else ReadInputRegistersRequest
        reply = await self._ask(kind(address=at, count=count, dev_id=self.unit), "a read")
        if len(reply.registers) != count:
            raise Garbled(f"sent {len(reply.registers)} registers for {count}")
        return list(reply.registers)

    async def _write(self, at: int, words: Sequence[int], singly: bool) -> None:
        kind = WriteSingleRegisterRequest if singly else WriteMultipleRegistersRequest
        for offset, part in enumerate([[word] for word in words] if singly else [list(words)]):
            request = kind(address=at + offset, registers=part, dev_id=self.unit)
            if (await self._ask(request, "a write")).address != request.address:
                raise Garbled("confirmed a write to another register")

    async def _ask(self, request: ModbusPDU, what: str) -> ModbusPDU:
        for wait_s in BUSY_WAITS_S:
            reply = await self._connection.ask(request)
            if not isinstance(reply, ExceptionResponse):
                return reply
            if reply.exception_code in _NO_SUCH_UNIT:
                raise Silent("does not answer behind its gateway")
            if reply.exception_code not in _BUSY:
                raise Refused(reply.exception_code, f"{what} of register {request.address}")
            await asyncio.sleep(wait_s)
        raise Silent("stays busy")
