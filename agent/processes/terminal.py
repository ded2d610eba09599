"""What a command shows on standard error: log lines, progress, and the error that ends it."""

import contextlib
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator

from ...solver.errors import InputError, VoltpursuitError

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED = 1, 2, 3, 130
PLAIN_PROGRESS_S = 10.0  # between lines, where there is no terminal to draw a bar on
# Errors name the API's arguments, in backticks. On the command line they are these options.
_OPTIONS = {"until": "--at", "source": "--scenario", "controllers": "--controller"}
_ARGUMENT = re.compile(
    "`(bound|controllers?|metrics_host|metrics_port|out|scheduler|source|speed|until|workers)`"
)


class _Lines(logging.Handler):
    """Looks up sys.stderr each time, because the progress bar stands in for it while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self._notes: set[str] = set()  # each run of a comparison has the same ones

    def emit(self, record: logging.LogRecord) -> None:
        if (line := self.format(record)) not in self._notes:
            tell(line)
        if line.startswith("Note: "):
            self._notes.add(line)


def tell(text: str) -> None:
    """A line on standard error. A terminal that has gone must not end a run."""
    with contextlib.suppress(OSError, ValueError):
        print(_printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """A result on standard output."""
    print(_printable(text.rstrip("\n")), flush=True)


def start_logging() -> None:
    logger = logging.getLogger("voltpursuit")
    logger.handlers = [_Lines()]
    logger.propagate = False
    logger.setLevel(logging.DEBUG if os.environ.get("VOLTPURSUIT_DEBUG") else logging.INFO)
    for stream in (sys.stdout, sys.stderr):  # a bus name must print in any locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def explain(error: BaseException) -> int:
    """Say what ended a command. Returns its exit code."""
    logging.getLogger("voltpursuit").debug("Traceback:", exc_info=error)
    if isinstance(error, BrokenPipeError):  # as in `voltpursuit solve ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return FAILED
    if isinstance(error, KeyboardInterrupt):
        tell("Interrupted.")
    elif isinstance(error, VoltpursuitError):
        tell(f"Error: {_ARGUMENT.sub(_option, str(error))}")
    elif isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        tell(f"Error: {place}{error.strerror or error}.")
    else:
        tell(f"Error: an internal fault, {type(error).__name__}: {error}")
        tell("Set VOLTPURSUIT_DEBUG=1 to see where.")
    for note in getattr(error, "__notes__", ()):
        tell(note)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def _option(argument: re.Match[str]) -> str:
    return _OPTIONS.get(argument[1]) or "--" + argument[1].replace("_", "-")


@contextlib.contextmanager
def run_progress() -> Iterator[Callable[[float, float | None], None]]:
    """Gives a function to call with the simulated time and the share of the run that is done."""

    def at(time_s: float, share: float | None) -> None:
        from ...federates.link import clock_time  # no sooner: a run's processes would start late

        update(f"At {clock_time(time_s)}", share)

    with progress("Starting", time_left=True) as update:
        yield at


@contextlib.contextmanager
def progress(first: str, time_left: bool = False) -> Iterator[Callable[[str, float | None], None]]:
    """A bar, or lines where there is no terminal. Call it with a text and the share done."""
    if not sys.stderr.isatty():
        yield _plain_progress()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = "{task.description}", bars.BarColumn(), bars.TaskProgressColumn()
    with bars.Progress(
        *columns,
        *[bars.TimeRemainingColumn()] * time_left,
        console=Console(stderr=True, soft_wrap=True, highlight=False),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(first, total=None)
        yield lambda text, share: bar.update(
            task, description=text, completed=share or 0, total=None if share is None else 1
        )


def _plain_progress() -> Callable[[str, float | None], None]:
    next_line, pause_s = 0.0, PLAIN_PROGRESS_S

    def update(text: str, share: float | None) -> None:
        nonlocal next_line, pause_s
        if time.monotonic() >= next_line:
            next_line, pause_s = time.monotonic() + pause_s, min(1.5 * pause_s, 3600.0)
            tell(text if share is None else f"{text}, {share:.0%} done")

    return update


def _printable(text: str) -> str:
    """Names come from users' files and peers, and must not steer the terminal."""
    return text.translate(_CONTROLS)


_CONTROLS = {code: "?" for code in (*range(32), *range(127, 160)) if chr(code) not in "\n\t"}
