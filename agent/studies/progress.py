"""Shows how far a sweep is, and the time that is left."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int], None]  # the cases that have ended, and all of them

LINE_S = 10.0  # between lines, where there is no terminal to draw a bar on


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
    if not sys.stderr.isatty():
        yield _lines(estimate)
        return
    from rich.console import Console
    from rich.progress import BarColumn
    from rich.progress import Progress as Bar

    console = Console(stderr=True, soft_wrap=True, highlight=False)
    with Bar(BarColumn(), "{task.description}", console=console, transient=True) as bar:
        task = bar.add_task("Checking the cases", total=None)
        yield lambda done, total: bar.update(
            task, completed=done, total=total, description=estimate.text(done, total)
        )


def _lines(estimate: Estimate) -> Progress:
    next_line, pause_s = 0.0, LINE_S

    def update(done: int, total: int) -> None:
        nonlocal next_line, pause_s
        text = estimate.text(done, total)
        if time.monotonic() >= next_line:
            next_line, pause_s = time.monotonic() + pause_s, min(1.2 * pause_s, 600.0)
            with contextlib.suppress(OSError, ValueError):
                print(text, file=sys.stderr, flush=True)

    return update
