"""Runs every device as a task of its own, on one thread beside the control loop."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from .connection import Connection
from .device import Order, PositionRegister, SunSpecDevice

LOG = logging.getLogger("voltpursuit.field")
LEAVE_S = 4.0
MOST_PAUSE_S = 4.0  # before a device that cannot be read is tried again
Result = TypeVar("Result")


class _Job:
    """Polling, or commanding, one device."""

    def __init__(self) -> None:
        self.done = asyncio.Event()
        self.late = False  # it outlasted the wait for it, the last time
        self._until: float | None = None

    def ask(self, until: float) -> None:
        self._until = until if self._until is None else self._until
        self.done.clear()

    def finish(self) -> None:
        self.late = self._until is not None and time.monotonic() > self._until
        self._until = None
        self.done.set()


class _Task:
    """A device does one thing at a time. Of what is asked meanwhile, only the newest counts."""

    def __init__(self, device: SunSpecDevice | PositionRegister) -> None:
        self.device = device
        self.order: Order | None = None
        self.poll_due = False
        self.polling, self.commanding = _Job(), _Job()
        self.wake = asyncio.Event()
        self._pause_s = self._resume_at = 0.0

    @property
    def lost(self) -> bool:
        return bool({"silent", "garbled"} & self.device.troubles.keys())

    async def run(self) -> None:
        while True:
            await self.wake.wait()
            self.wake.clear()
            try:
                await self._work()
            except Exception as error:  # a fault of ours must not end the others, or pass unseen
                self.device.troubles = {"garbled": f"met an internal fault, {error!r}"}
                LOG.debug("Its traceback:", exc_info=True)

    async def _work(self) -> None:
        if self.order is not None and isinstance(self.device, SunSpecDevice):
            order, self.order = self.order, None
            await self.device.obey(order)
            self.commanding.finish()
        if self.poll_due:
            self.poll_due = False
            if time.monotonic() >= self._resume_at:
                await self.device.poll()
                self._pause_s = min(2 * self._pause_s + 0.1, MOST_PAUSE_S) * self.lost
                self._resume_at = time.monotonic() + self._pause_s
            self.polling.finish()


class Poller:
    """Each call waits a stated time at most, and not at all for those that were late last time."""

    def __init__(
        self, devices: Sequence[SunSpecDevice | PositionRegister], connections: Iterable[Connection]
    ) -> None:
        self._tasks, self._connections = [_Task(device) for device in devices], list(connections)
        self._loop = asyncio.new_event_loop()
        self._running = [self._loop.create_task(task.run()) for task in self._tasks]
        self._thread = threading.Thread(target=self._loop.run_forever, name="field", daemon=True)
        self._thread.start()

    def poll(self, wait_s: float, for_all: bool = False) -> None:
        async def poll() -> None:
            for task in self._tasks:
                task.poll_due = True
            await _run({task: task.polling for task in self._tasks}, wait_s, for_all)

        self._call(poll())

    def command(self, orders: Mapping[int, Order], wait_s: float) -> None:
        """`orders` go by the devices' places."""

        async def command() -> None:
            for place, order in orders.items():
                self._tasks[place].order = order
            tasks = (self._tasks[place] for place in orders)
            await _run({task: task.commanding for task in tasks}, wait_s)

        self._call(command())

    def is_slow(self, place: int) -> bool:
        return self._tasks[place].polling.late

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
        for running in self._running:
            running.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
        leaving = {
            place: asyncio.create_task(task.device.leave())
            for place, task in enumerate(self._tasks)
            if isinstance(task.device, SunSpecDevice)
        }
        if leaving:
            await asyncio.wait(leaving.values(), timeout=LEAVE_S)
        rest = asyncio.all_tasks() - {asyncio.current_task()}
        for unfinished in rest:
            unfinished.cancel()
        await asyncio.gather(*rest, return_exceptions=True)
        for connection in self._connections:
            connection.close()
        await asyncio.sleep(0)  # the sockets close on the loop's next turn
        return [
            place
            for place, left in leaving.items()
            if left.cancelled() or left.exception() or not left.result()
        ]


async def _run(jobs: Mapping[_Task, _Job], wait_s: float, for_all: bool = False) -> None:
    until = time.monotonic() + wait_s
    for task, job in jobs.items():
        job.ask(until)
        task.wake.set()
    awaited = [
        job
        for task, job in jobs.items()
        if for_all or not (job.late or task.polling.late or task.lost)
    ]
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            for job in awaited:
                await job.done.wait()
    for job in awaited:
        job.late = not job.done.is_set()
