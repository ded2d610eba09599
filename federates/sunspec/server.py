"""Serves simulated devices over Modbus TCP, from a thread of its own."""

import asyncio
import socket
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ...solver.errors import InputError
from .settings import Address
from .twin import BASE, Twin

UNITS = 247  # on one port
READ, WRITES = 3, (6, 16)


class Server:
    """Units count from 1, and go on at the next port when one is full. Port 0 takes free ones."""

    def __init__(self, twins: Sequence[Twin], host: str, port: int) -> None:
        self.asked = threading.Event()  # a client has made a request
        self.places: list[tuple[Address, int]] = []  # of each twin, with its unit
        self._servers: list[ModbusTcpServer] = []
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="devices", daemon=True)
        self._thread.start()
        try:
            for number, first in enumerate(range(0, len(twins), UNITS)):
                opening = self._open(twins[first : first + UNITS], host, port and port + number)
                asyncio.run_coroutine_threadsafe(opening, self._loop).result()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for server in self._servers:
            asyncio.run_coroutine_threadsafe(server.shutdown(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _open(self, twins: Sequence[Twin], host: str, port: int) -> None:
        try:  # pymodbus would keep the cause to itself
            with socket.create_server((host, port)) as trial:
                host_ip, port = trial.getsockname()
        except (OSError, OverflowError, UnicodeError) as error:
            problem = f"{host}:{port} cannot be served ({getattr(error, 'strerror', '') or error})"
            raise InputError("--sunspec", "", problem, "Choose another, or 0 for any.") from None
        devices = [
            SimDevice(
                unit,
                SimData(BASE, count=twin.size, values=0, datatype=DataType.REGISTERS),
                action=partial(self._answer, twin),
            )
            for unit, twin in enumerate(twins, 1)
        ]
        self._servers.append(server := ModbusTcpServer(devices, address=(host_ip, port)))
        await server.serve_forever(background=True)
        self.places += [(Address(host, port), device.id) for device in devices]

    async def _answer(
        self, twin: Twin, code: int, base: int, at: int, count: int, words: list[int], new: Any
    ) -> ExcCodes | None:
        self.asked.set()
        if code not in (READ, *WRITES):
            return ExcCodes.ILLEGAL_FUNCTION
        if new:
            return None if twin.write(at, new) else ExcCodes.ILLEGAL_VALUE
        words[at - base : at - base + count] = twin.read(at, count)
        return None
