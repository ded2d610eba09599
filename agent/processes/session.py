"""How a run ends, however it ends: its record closed, and its summary true."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from ...solver.errors import VoltpursuitError
from ..record.folder import Interrupted, claim_folder, write_summary
from .interrupts import shielded

if TYPE_CHECKING:
    from ...federates.link import PeerLeft
    from ..record.recorder import Recorder
    from ..scenario import Scenario

Progress: TypeAlias = Callable[[float, float | None], None]
PROGRESS_S = 0.1


@contextlib.contextmanager
def claimed(
    out: str | os.PathLike[str] | None, name: str, side: str | None = None
) -> Iterator[Path]:
    """A folder for a run. If the body fails or is interrupted, the summary says so.

    A run that recorded nothing gives up its folder, so that the same --out works again.
    """
    claim = claim_folder(out, name, side)
    try:
        yield claim.folder
    except BaseException as error:
        stopped = isinstance(error, KeyboardInterrupt)
        with shielded(), contextlib.suppress(OSError):
            if claim.used:
                if not stopped:
                    error.add_note(f"The record so far is in {claim.folder}")
                state, cause = ("interrupted", None) if stopped else ("failed", str(error))
                write_summary(claim.folder, state=state, error=cause)
            else:
                claim.release()
        if stopped:
            raise Interrupted(claim.folder) from None
        raise


@contextlib.contextmanager
def recorded(
    recorder: "Recorder[Any]",
    scenario: "Scenario",
    leave: Callable[[str | None], None] = lambda error: None,
) -> Iterator[None]:
    """However the body ends, leave the link and close the record, saying how it ended."""
    state, error = "finished", None
    try:
        yield
    except KeyboardInterrupt:
        state = "interrupted"
        raise
    except BaseException as failure:
        if is_the_end(failure, scenario):
            recorder.give_notice((failure.notice,))
            return
        named = isinstance(failure, VoltpursuitError)
        state, error = "failed", str(failure) if named else repr(failure)
        raise
    finally:
        with shielded():
            leave(error)
            recorder.close(state, error)
        if state == "finished" and recorder.trouble:
            raise VoltpursuitError(
                f"The run reached its end, but its record is incomplete: {recorder.trouble}."
            )


def lasting(scenario: "Scenario") -> "Scenario":
    """With another program for a plant and no `time.stop`, the run lasts as long as that does."""
    from ..scenario.timing import OPEN_ENDED

    span = scenario.time
    if not scenario.topics.foreign or "stop" in span.model_fields_set:
        return scenario
    return scenario.model_copy(update={"time": span.model_copy(update={"stop": OPEN_ENDED})})


def is_the_end(failure: BaseException, scenario: "Scenario") -> TypeGuard["PeerLeft"]:
    """A peer's leaving ends a run that has no end of its own."""
    from ...federates.link import PeerLeft

    return isinstance(failure, PeerLeft) and scenario.time.stop_s is None


def share_done(scenario: "Scenario", progress: Progress | None) -> Callable[[float], None]:
    """Turns the simulated time into what `progress` is told, a few times a second."""
    start_s, stop_s = scenario.time.start_s, lasting(scenario).time.stop_s

    def tell(time_s: float) -> None:
        if progress is not None:
            progress(time_s, None if stop_s is None else (time_s - start_s) / (stop_s - start_s))

    return throttled(tell, PROGRESS_S)


def throttled(tell: Callable[[float], None], every_s: float) -> Callable[[float], None]:
    """Passes the simulated time on, at most once in `every_s` of wall time."""
    tell_at = 0.0

    def update(time_s: float) -> None:
        nonlocal tell_at
        if (now := time.monotonic()) >= tell_at:
            tell_at = now + every_s
            tell(time_s)

    return update
