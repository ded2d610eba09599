"""Shows how far a sweep is, and the time that is left."""

import contextlib
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TypeAlias

from ..processes import terminal

Progress: TypeAlias = Callable[[int, int], None]  # the cases that have ended, and all of them


class Estimate:
    """The pace is taken from the first case to end, so that start-up and a resume do not count."""

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None
        self._at_start: int | None = None

    def text(self, done: int, total: int) -> str:
        now, text = time.monotonic(), f"{done:,} of {total:,} cases"
        if self._at_start is None:
            self._at_start = done
        elif self._first is None:
            self._first = done, now
        elif self._first[0] < done < total:
            left_s = (total - done) * (now - self._first[1]) / (done - self._first[0])
            text += f", {timedelta(seconds=round(left_s))} left"
        return text


@contextlib.contextmanager
def shown() -> Iterator[Progress]:
    estimate = Estimate()
    with terminal.progress("Checking the cases") as update:
        yield lambda done, total: update(estimate.text(done, total), done / max(total, 1))
