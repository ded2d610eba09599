"""The command line. Each command imports what it needs, so that --help is quick."""

import contextlib
import gc
import json
import os
import sys
from collections.abc import Iterator
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from . import terminal
from .processes.imports import import_without_pandas
from .processes.interrupts import interruptible, shielded
from .terminal import show, tell

app = typer.Typer(
    help="Optimal PV setpoints for a distribution feeder, every interval, over HELICS."
    " Try `voltpursuit run`.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_SCENARIO = "A scenario file, a bare .dss or .glm model, or the name of a built-in scenario."
Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO)]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="The folder to write; by default a new one under runs/."),
]
Broker = Annotated[str, typer.Option(metavar="HOST:PORT", help="The HELICS broker to join.")]
MetricsPort = Annotated[
    int | None, typer.Option(metavar="N", help="The port of /metrics; 0 takes a free one.")
]
MetricsHost = Annotated[
    str | None, typer.Option(metavar="HOST", help="The address of /metrics; by default loopback.")
]
Speed = Annotated[
    float | None, typer.Option(metavar="X", help="Follow the wall clock, X times as fast.")
]
_OWN = "A controller of your own: a function or a class in a Python file."
Controllers = Annotated[
    list[str] | None, typer.Option(metavar="FILE.py:NAME", help=f"{_OWN} May be repeated.")
]


class Method(StrEnum):
    fast = "fast"
    paper = "paper"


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


@app.command()
def run(
    scenario: Annotated[
        str | None, typer.Argument(metavar="[SCENARIO]", help=f"{_SCENARIO} By default the demo.")
    ] = None,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
    speed: Speed = None,
    report: Annotated[bool, typer.Option(help="Write report.html at the end.")] = True,
    direct: Annotated[
        bool, typer.Option("--direct", help="In this one process, with no broker: faster.")
    ] = False,
    controller: Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help=_OWN)] = None,
) -> None:
    """Run a broker, the plant and the agent on this machine."""
    if direct:
        import_without_pandas()
    from .commands.run import run

    with _summarised() as folders, terminal.progress() as progress:
        done = run(
            scenario,
            out,
            metrics_port=metrics_port,
            metrics_host=metrics_host,
            speed=speed,
            report=report,
            progress=progress,
            direct=direct,
            controller=None if controller is None else _loaded([controller])[0],
        )
        folders.append(done.folder)


@app.command()
def agent(
    scenario: Scenario,
    broker: Broker,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
    speed: Speed = None,
    warm_from: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Start from the last state of this run.")
    ] = None,
    cold: Annotated[
        bool, typer.Option("--cold", help="Do not start from a run that was cut short.")
    ] = False,
) -> None:
    """Run the agent alone, in someone else's federation."""
    from .commands.alone import run_alone
    from .processes.federate import run_agent
    from .scenario.options import prepare

    loaded = prepare(scenario, metrics_port, metrics_host, speed)
    with _summarised() as folders, terminal.progress() as progress:
        loop = partial(run_agent, warm=warm_from or not cold)
        folders.append(run_alone("agent", loop, loaded, broker, out, progress))


@app.command()
def plant(
    scenario: Scenario,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The HELICS broker to join.")
    ] = None,
    out: Out = None,
    speed: Speed = None,
    sunspec: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="PORT", help="Serve SunSpec devices instead."),
    ] = None,
    host: Annotated[str, typer.Option(metavar="IP", help="Where to serve them.")] = "127.0.0.1",
    pilot_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Their scenario; by default pilot.toml in the folder."),
    ] = None,
) -> None:
    """Run the OpenDSS or GridLAB-D federate alone, or serve it as devices for a pilot."""
    if (broker is None) == (sunspec is None):
        raise typer.BadParameter("Give either --broker HOST:PORT or --sunspec PORT.")
    from .scenario.options import prepare

    loaded = prepare(scenario, speed=speed)
    with _summarised() as folders, terminal.progress() as progress:
        if broker is not None:
            from .commands.alone import run_alone
            from .processes.federate import run_plant

            folders.append(run_alone("plant", run_plant, loaded, broker, out, progress))
        elif sunspec is not None:
            from .commands.pilot import serve

            folders.append(serve(loaded, (host, sunspec), out, pilot_file, progress))


@app.command()
def pilot(
    scenario: Scenario,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
) -> None:
    """Run the agent on the SunSpec devices of [field], until it is stopped."""
    from .commands.pilot import pilot
    from .scenario.options import prepare

    loaded = prepare(scenario, metrics_port, metrics_host)
    with _summarised(), terminal.progress() as progress:
        pilot(loaded, out, progress)


@app.command()
def scan(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Its Modbus TCP address.")],
    unit: Annotated[int, typer.Option(min=0, max=255, metavar="N", help="Its unit ID.")] = 1,
) -> None:
    """Say what one SunSpec device is and can do. Writes nothing."""
    from .commands.scan import scan

    show(scan(address, unit).to_text())


@app.command()
def broker(
    federates: Annotated[int, typer.Option(min=1, metavar="N", help="How many will join.")] = 2,
    host: Annotated[str, typer.Option(metavar="IP", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65534, metavar="N", help="It and the next; 0 for any.")
    ] = 23404,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this scenario's [federation] table.")
    ] = None,
) -> None:
    """Run a HELICS broker until its federates have left."""
    from ..federates.helics.broker import Broker

    federation = None
    if scenario is not None:
        from .scenario import load_scenario

        federation = load_scenario(scenario).federation
    with contextlib.closing(Broker(federates, host, port, federation)) as running:
        show(running.address)
        running.wait()
        running.check()


@app.command()
def solve(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A scenario, .dss, .glm or MATPOWER .m file.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    method: Annotated[
        Method | None, typer.Option(help="Ours, the default, or the paper's.")
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Add the semidefinite relaxation's lower bound.")
    ] = False,
) -> None:
    """Solve one operating point, as the file stands."""
    from .commands.solve.point import solve_file

    result = solve_file(file, method=method and method.value, bound=bound)
    text = result.to_json() if as_json else result.to_text()
    show(text if isinstance(text, str) else json.dumps(text))
    raise typer.Exit(
        {"infeasible": terminal.INFEASIBLE, "failed": terminal.FAILED}.get(result.status, 0)
    )


@app.command()
def check(
    scenario: Scenario,
    signs: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Step the Q of a pilot's inverters, to find its sign."),
    ] = None,
) -> None:
    """Validate all inputs, and hold our model against the simulator and a pilot's devices."""
    if signs is not None:
        from .commands.field_check import check_signs
        from .scenario import load_scenario

        for verdict in check_signs(load_scenario(scenario), signs):
            show(verdict)
        return
    from .commands.check import check

    show(check(scenario).to_text())


@app.command()
def init(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A .dss or .glm model.")],
) -> None:
    """Write a commented scenario for your own feeder."""
    from .scenario.template import day_file, write_scenario

    path = write_scenario(model)
    show(str(path))
    tell(
        "Edit it, then give it to `voltpursuit check` and `voltpursuit run`. Its comments set up"
        f" PV, taps, batteries, a pilot and a sweep. {day_file(path)} has sun and load to try."
    )


@app.command()
def compare(scenario: Scenario, out: Out = None, controller: Controllers = None) -> None:
    """Run with no control, with volt-var and with the agent."""
    from .commands.compare import compare

    with terminal.progress() as progress:
        comparison = compare(scenario, out, progress=progress, controllers=_loaded(controller))
    show(comparison.to_text())


@app.command()
def sweep(
    scenario: Scenario,
    out: Out = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many run here; by default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="Use this Dask scheduler.")
    ] = None,
    controller: Controllers = None,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Keep each case's whole folder.")
    ] = False,
) -> None:
    """Run every case of [sweep], and find the hosting capacity."""
    from .commands.sweep import sweep

    done = sweep(
        scenario,
        out,
        workers=workers,
        scheduler=scheduler,
        controllers=_loaded(controller),
        keep_runs=keep_runs,
        progress=True,
    )
    show(done.to_text())
    raise typer.Exit(0 if done.summary["finished"] else terminal.FAILED)


@app.command()
def report(folder: Folder) -> None:
    """Write DIR/report.html."""
    from .commands.report import write_report

    show(str(write_report(folder)))


@app.command()
def replay(
    folder: Folder,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop at this interval, and print it.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="In place of the recorded scenario.")
    ] = None,
) -> None:
    """Solve a run's recorded inputs again, and compare the setpoints."""
    from .commands.replay import replay

    result = replay(folder, at, scenario)
    show(result.to_text(detail=at is not None))
    raise typer.Exit(0 if result.same else terminal.FAILED)


@app.command()
def export(
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="One for each feeder.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("federation"),
    broker: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the broker is to listen.")
    ] = "127.0.0.1:23404",
) -> None:
    """Write the files that `helics run` or a peer needs."""
    from .commands.export import export_federation
    from .scenario import load_scenario

    show(str(export_federation([load_scenario(one) for one in scenarios], out, broker)))


def _loaded(references: list[str] | None) -> list[Any]:
    if not references:
        return []
    from .studies.controller import load_controller

    return [load_controller(reference) for reference in references]


@contextlib.contextmanager
def _summarised() -> Iterator[list[Path]]:
    """Prints the summary of the folder that the body adds, or of the run that was interrupted."""
    from .record.folder import Interrupted

    folders: list[Path] = []
    state = "finished"
    try:
        yield folders
    except Interrupted as stop:
        state = "interrupted"
        folders += [stop.folder] if stop.folder.exists() else []
        raise
    finally:
        for folder in folders:
            from .record.folder import read_run
            from .record.summary import describe

            run = read_run(folder)
            if run.summary["state"] == "running":  # only the other side, which shares the folder
                run.summary["state"] = state
            show(describe(run))


def main() -> NoReturn:
    # Our matrices are small: more threads only add waiting. This must precede numpy's import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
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
