"""Runs every device's polling and commanding as tasks, on one thread beside the control loop."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

from .connection import Connection
from .device import Order, PositionRegister, SunSpecDevice

LOG = logging.getLogger("voltpursuit.field")
LEAVE_S = 4.0
MOST_PAUSE_S = 4.0  # before a device that cannot be read is tried again

Polled: TypeAlias = SunSpecDevice | PositionRegister
Result = TypeVar("Result")


class _Job:
    """Polling, or commanding, one device. Of what is asked while it works, the newest counts."""

    def __init__(self, device: Polled) -> None:
        self.device, self.done, self._asked = device, asyncio.Event(), asyncio.Event()
        self.late = False  # it outlasted the wait for it, the last time
        self._next: tuple[Callable[[], Awaitable[None]], float] | None = None

    @property
    def lost(self) -> bool:
        return bool({"silent", "garbled"} & self.device.troubles.keys())

    def ask(self, work: Callable[[], Awaitable[None]], until: float) -> None:
        self._next = work, until
        self.done.clear()
        self._asked.set()

    async def run(self) -> None:
        pause_s = 0.0
        while await self._asked.wait() and self._next is not None:
            self._asked.clear()
            work, until = self._next
            try:
                await work()
            except Exception as error:  # a fault of ours must not end the others, or pass unseen
                self.device.troubles = {"garbled": f"met an internal fault, {error!r}"}
                LOG.debug("Its traceback:", exc_info=True)
            self.late = time.monotonic() > until
            if not self._asked.is_set():
                self.done.set()
            if pause_s := min(2 * pause_s + 0.1, MOST_PAUSE_S) * self.lost:
                await asyncio.sleep(pause_s)


class Poller:
    """Each call waits a stated time at most, and not at all for those that were late last time."""

    def __init__(self, devices: Sequence[Polled], connections: Iterable[Connection]) -> None:
        self._polls, self._connections = [_Job(device) for device in devices], list(connections)
        self._devices = {k: one for k, one in enumerate(devices) if isinstance(one, SunSpecDevice)}
        self._commands = {place: _Job(device) for place, device in self._devices.items()}
        self._loop = asyncio.new_event_loop()
        jobs = *self._polls, *self._commands.values()
        self._running = [self._loop.create_task(job.run()) for job in jobs]
        self._thread = threading.Thread(target=self._loop.run_forever, name="field", daemon=True)
        self._thread.start()

    def poll(self, wait_s: float, for_all: bool = False) -> None:
        awaited = [job for job in self._polls if for_all or not (job.late or job.lost)]
        self._call(_run({job: job.device.poll for job in self._polls}, awaited, wait_s))

    def command(self, orders: Mapping[int, Order], wait_s: float) -> None:
        """`orders` go by the devices' places."""
        reached = {place: order for place, order in orders.items() if not self._polls[place].lost}
        work = {self._commands[k]: partial(self._devices[k].obey, reached[k]) for k in reached}
        prompt = (self._commands[place] for place in reached if not self.is_slow(place))
        self._call(_run(work, [job for job in prompt if not job.late], wait_s))

    def is_slow(self, place: int) -> bool:
        return self._polls[place].late

    def close(self) -> list[int]:
        """Send the safe state and disconnect. Returns the places of those that it did not reach."""
        unreached = self._call(self._leave())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        return unreached

    def _call(self, work: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _leave(self) -> list[int]:
        await _cancel(self._running)
        leaving = {k: asyncio.create_task(device.leave()) for k, device in self._devices.items()}
        if leaving:
            await asyncio.wait(leaving.values(), timeout=LEAVE_S)
        await _cancel([task for task in asyncio.all_tasks() if task is not asyncio.current_task()])
        for connection in self._connections:
            connection.close()
        await asyncio.sleep(0)  # the sockets close on the loop's next turn
        return [
            place
            for place, left in leaving.items()
            if left.cancelled() or left.exception() or not left.result()
        ]


async def _run(
    work: Mapping[_Job, Callable[[], Awaitable[None]]], awaited: Sequence[_Job], wait_s: float
) -> None:
    until = time.monotonic() + wait_s
    for job, task in work.items():
        job.ask(task, until)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            for job in awaited:
                await job.done.wait()
    for job in awaited:
        job.late = not job.done.is_set()


async def _cancel(tasks: Sequence[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
