"""The command line: the list of commands, and the process around them."""

import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

from .console import preparing, running, studying
from .processes import terminal
from .processes.children import ONE_THREAD
from .processes.interrupts import interruptible, shielded
from .processes.terminal import show, tell

app = typer.Typer(
    help="Optimal PV setpoints for a distribution feeder, every interval, over HELICS."
    " Try `voltpursuit run`.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    *(preparing.init, preparing.check, running.run, preparing.solve),
    *(studying.compare, studying.sweep, studying.report, studying.replay),
    *(running.pilot, preparing.scan),
    *(running.agent, running.plant, running.broker, preparing.export),
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        show(f"voltpursuit {version('voltpursuit')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> NoReturn:
    # Our matrices are small: more threads only add waiting. This must precede numpy's import.
    for variable in ONE_THREAD:
        os.environ.setdefault(variable, "1")
    # Imports make many objects and no garbage; the default of 700 searches them again and again.
    gc.set_threshold(20_000)
    terminal.start_logging()
    code: object = 0
    with shielded():
        try:
            with interruptible():
                app(prog_name="voltpursuit")
        except SystemExit as stop:
            code = stop.code
            if code == terminal.INTERRUPTED:
                tell("Interrupted.")
        except (Exception, KeyboardInterrupt) as error:
            code = terminal.explain(error)
        if "helics" in sys.modules:
            # Everything is closed, and after a fault HELICS's threads can hang a normal exit.
            os._exit(code if isinstance(code, int) else 0)
    gc.freeze()  # spares the interpreter a last search for garbage
    sys.exit(code if isinstance(code, int) else 0)
