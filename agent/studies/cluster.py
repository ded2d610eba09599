"""Sends cases to Dask, on local workers or on a running scheduler, and gathers their outcomes."""

import contextlib
import logging
import pickle
import queue
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

import dask
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from ...federates.helics.addresses import LOOPBACK
from ...solver.errors import InputError, VoltpursuitError
from ..processes.interrupts import shielded
from .cases import Case
from .runner import Outcome
from .worker import Outpost, Recall, run_case

LOG = logging.getLogger("voltpursuit.sweep")
CONNECT_S = 10.0
LOOK_S = 2.0  # between counts of the workers, who may come and go
QUEUED_PER_THREAD = 3  # no more are sent ahead, so that no process grows with the sweep
# Dask's watch on itself would take 7% of a core from the cases, and nobody looks at it here.
_LOCAL = {
    "distributed.admin.low-level-log-length": 10,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.tick.limit": "1000h",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.worker.profile.enabled": False,
}


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None, cases: int) -> Iterator[Any]:
    """A client. Local workers are threads here, since each runs its cases in a sandbox."""
    stack = contextlib.ExitStack()
    try:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL))
            address = stack.enter_context(_local_cluster(min(workers or CPU_COUNT, cases)))
            yield stack.enter_context(Client(address, set_as_default=False))
        else:
            yield stack.enter_context(_remote_client(scheduler))
    finally:
        with shielded():
            stack.close()


def _local_cluster(workers: int) -> Any:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},  # its status page is always served
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _remote_client(address: str) -> Any:
    try:
        return Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        problem = f"no Dask scheduler answers at {address} ({error})"
        cure = "Give the address that `dask scheduler` prints, or leave it out to use this machine."
        raise InputError("`scheduler`", "", problem, cure) from None


def outcomes(
    client: Any, outpost: Outpost, cases: Sequence[Case]
) -> Iterator[tuple[Case, Outcome]]:
    """Each case as it ends. Dask runs again what a lost worker had begun."""
    name = f"voltpursuit-{uuid.uuid4().hex}"
    _install(client, outpost, name)
    waiting, running = enumerate(cases), dict[Any, Case]()
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threads, look_at, left = -1, 0.0, len(cases)
    while left:
        if time.monotonic() >= look_at:
            threads, look_at = _count_threads(client, threads), time.monotonic() + LOOK_S
        for number, case in islice(waiting, max(QUEUED_PER_THREAD * threads - len(running), 0)):
            with _scheduler_needed(client):
                future = client.submit(run_case, name, pickle.dumps(case), key=(name, number))
            running[future] = case
            future.add_done_callback(ended.put)
        with contextlib.suppress(queue.Empty):
            future = ended.get(timeout=LOOK_S)
            yield running.pop(future), _outcome(client, future)
            future.release()
            left -= 1


def _install(client: Any, outpost: Outpost, name: str) -> None:
    try:
        client.register_plugin(Recall(name, client.id), name=name)
        client.register_plugin(outpost, name=name)
    except Exception as error:
        raise VoltpursuitError(
            f"The cluster cannot take the sweep ({type(error).__name__}: {error})."
            " Install this version of Voltpursuit for the scheduler and every worker."
        ) from error


def _count_threads(client: Any, before: int) -> int:
    with _scheduler_needed(client):
        threads = sum(client.nthreads().values())
    if not threads and before:
        LOG.warning("The scheduler has no worker. Waiting for one: `dask worker ADDRESS`.")
    return int(threads)


def _outcome(client: Any, future: Any) -> Outcome:
    try:
        with _scheduler_needed(client):
            outcome: Outcome = future.result()
    except VoltpursuitError:
        raise
    except KilledWorker:
        return Outcome.failed("Several Dask workers died while they held this case.")
    except Exception as error:
        return Outcome.failed(f"A Dask worker could not run it: {type(error).__name__}: {error}")
    return outcome


@contextlib.contextmanager
def _scheduler_needed(client: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise VoltpursuitError("The Dask scheduler was lost.") from error
